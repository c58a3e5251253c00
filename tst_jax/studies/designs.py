"""Which runs each study is made of, and the other methods that a benchmark scores.

Each public function is named after its study. It takes the `Study`, and returns the runs.
"""

import importlib.util
import itertools
import logging
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from tst_jax import jobs
from tst_jax.config import checked, convert, default_config, flatten, lookup, named_configs
from tst_jax.config.keys import RECIPES, task_for
from tst_jax.core.job import Metrics
from tst_jax.core.network import interpolate
from tst_jax.errors import InputError, Interrupted, TrainingStopped, suggestion
from tst_jax.run.plan import Plan
from tst_jax.run.workdir import load_config
from tst_jax.series.labels import real_numbers
from tst_jax.series.windows import Windows
from tst_jax.studies import Run, Study

log = logging.getLogger(__name__)

RIVALS = {"rocket": "numba", "xgboost": "xgboost", "ridge": "sklearn"}  # and what each needs
METHODS = (*RECIPES, "default", *RIVALS)
ROCKET_KERNELS = 10_000
ROCKET_SHORTEST = 11  # its longest kernel
# The keys that say what is learnt from which data, as opposed to how.
PROBLEM_KEYS = ("task", "data.", "validation.split", "validation.fraction")

TEST_FRACTION = 0.2
LABELS_ALONE = {"pretrain.epochs": 0, "train.self_training": False}
# The keys that say how samples without a label are learnt from.
UNLABELLED_KEYS = (
    "pretrain.epochs", "pretrain.objective", "pretrain.optimizer", "pretrain.dropout",
    "train.self_training", "train.batch_size",
)  # fmt: skip

SPACE = {
    "train.learning_rate": ["3e-4..1e-2"],
    "model.dropout": ["0..0.4"],
    "model.d_model": ["32", "64", "128"],
    "model.num_blocks": ["1..3"],
}
NO_REFIT = {"train.refit": False, "train.catch_up": False, "train.ensemble": 1}
RANDOM_TRIALS = 5  # before the sampler starts to follow the scores


def sweep(study: Study, choices: Mapping[str, Sequence[str]]) -> list[Run]:
    """Returns a run for every combination of some keys' values.

    Args:
        study: Its base is varied.
        choices: The values, by key.
    """
    for key in choices.keys() & {"seed", "task"}:
        remedy = "Use --seeds." if key == "seed" else "Make a study for each."
        raise InputError(f"A sweep cannot vary {key}. {remedy}")
    runs = []
    for values in itertools.product(*choices.values()):
        config = checked(study.base, dict(zip(choices, values, strict=True)))
        runs.append(Run(", ".join(choices), ", ".join(values), config))
    return runs


def tune(study: Study, space: Mapping[str, Sequence[str]], trials: int) -> list[Run]:
    """Searches for the settings with the best validation score, and tests those once.

    The sampler is seeded, so that replaying the recorded scores resumes the search.

    Args:
        study: Trial 1 is its base as it is, and wins any tie.
        space: Each key's values, or its one LOW..HIGH. If it is empty, `SPACE` is searched.
        trials: How many settings are tried.

    Returns:
        Only the run of the best settings. It has been carried out, as the trials have.
    """
    import optuna  # slow to import

    base = study.base
    space = space or SPACE
    ranges = {key: _distribution(key, values) for key, values in space.items()}
    plan = study.plan(base)
    if not plan.validation:
        raise InputError("Tuning needs validation data. Set validation.fraction above 0.")
    study.kind = f"tune {dict(space)} from seed {base.seed}"
    study.claim()
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    sampler = optuna.samplers.TPESampler(seed=base.seed, n_startup_trials=RANDOM_TRIALS)
    search = optuna.create_study(sampler=sampler)

    # Trials leave out the refit, which follows validation, and are otherwise the final run.
    shortcuts = NO_REFIT if "refit" in plan.stages else {}

    def error(number: int, changes: dict[str, Any]) -> float:
        """Returns a trial's validation score, signed so that lower is better."""
        config = checked(base, {"train.folds": plan.config.train.folds} | changes | shortcuts)
        row = study.result(Run(f"trial {number}", _described(changes), config, tested=False))
        assert row.validation is not None
        return -row.validation if jobs.metrics()[row.metric].higher_is_better else row.validation

    best: dict[str, Any] = {}
    lowest = error(1, best)
    for number in range(2, trials + 1):
        trial = search.ask(ranges)
        changes = {
            key: float(f"{value:.3g}") if isinstance(value, float) else value
            for key, value in trial.params.items()
        }
        try:
            trial_error = error(number, changes)
        except Interrupted:
            raise
        except (InputError, TrainingStopped) as failure:
            if isinstance(failure.__cause__, OSError):
                raise
            log.warning("Trial %d (%s) failed: %s", number, _described(changes), failure)
            search.tell(trial, state=optuna.trial.TrialState.FAIL)
            continue
        search.tell(trial, trial_error)
        if trial_error < lowest:
            best = changes
            lowest = trial_error
    final = Run(f"best of {trials}", _described(best), checked(base, best))
    study.result(final)
    return [final]


def _distribution(key: str, values: Sequence[str]) -> Any:
    """Returns what a key's values are drawn from.

    `a,b,c` is a choice. `low..high` is a range, which is logarithmic if it spans a factor of ten.
    """
    from optuna import distributions

    if key.startswith("validation.") or key in ("seed", "task", "data.test_fraction"):
        raise InputError(f"{key} changes what is scored, so it cannot be tuned. Leave it out.")
    kind = lookup(key).kind
    if len(values) > 1 or ".." not in values[0] or kind not in (int, float):
        for value in values:
            convert(key, value)
        return distributions.CategoricalDistribution(values)
    low, high = (convert(key, end) for end in values[0].split("..", 1))
    if None in (low, high) or low > high:
        raise InputError(f"{values[0]} is no range for {key}. Write it as LOW..HIGH.")
    spread = distributions.IntDistribution if kind is int else distributions.FloatDistribution
    return spread(low, high, log=0 < 10 * low <= high)


def _described(changes: Mapping[str, Any]) -> str:
    return " ".join(f"{key}={value}" for key, value in changes.items()) or "unchanged"


def labels(study: Study, shares: Sequence[float]) -> list[Run]:
    """Returns runs with fewer labels, from scratch and pre-trained: the paper's Q1.

    Each seed pre-trains once, on all training samples, for all shares.

    Args:
        study: Its base has all the labels.
        shares: Of the labels.
    """
    base, pretraining = _with_test_and_pretraining(study)
    parent = Run(_percent(1), "pre-trained", _with_pretraining(base, pretraining))
    runs = []
    for share in sorted(shares, reverse=True):
        config = checked(_fewer_labels(base, share), LABELS_ALONE)
        runs.append(Run(_percent(share), "from scratch", config))
        config = _with_pretraining(config, pretraining | {"pretrain.epochs": 0})
        child = Run(_percent(share), "pre-trained", config, parent=parent)
        runs.append(parent if share == 1 else child)
    return runs


def unlabelled(study: Study, shares: Sequence[float], label_shares: Sequence[float]) -> list[Run]:
    """Returns runs that pre-train on fewer samples, for equally many steps: the paper's Q2.

    Args:
        study: Its base has all the samples and labels.
        shares: Of the samples that are pre-trained on.
        label_shares: Of the labels.
    """
    base, pretraining = _with_test_and_pretraining(study)
    runs = []
    for labelled, share in itertools.product(label_shares, shares):
        config = checked(_fewer_labels(base, labelled), LABELS_ALONE)
        if share:
            epochs = round(pretraining["pretrain.epochs"] / share)
            changes = {"pretrain.fraction": share, "pretrain.epochs": epochs}
            config = _with_pretraining(config, pretraining | changes)
        runs.append(Run(_percent(share), f"{_percent(labelled)} of labels", config))
    return runs


def _percent(share: float) -> str:
    return f"{100 * share:g}%"


def _fewer_labels(base: ConfigDict, share: float) -> ConfigDict:
    """Returns a config with a share of the labels, and as many steps, so nothing else differs."""
    config = checked(base, {"data.label_fraction": share})
    epochs = config.train.epochs
    return checked(config, {"train.epochs": epochs and round(epochs / share)})


def _with_pretraining(config: ConfigDict, keys: dict[str, Any]) -> ConfigDict:
    """Returns a config with these keys. Self-training needs samples that have no label."""
    if config.data.label_fraction == 1 and not config.data.unlabelled:
        keys = {key: value for key, value in keys.items() if key != "train.self_training"}
    return checked(config, keys)


def _with_test_and_pretraining(study: Study) -> tuple[ConfigDict, dict[str, Any]]:
    """Returns the base with test data, and the keys that `pretrain.always` would give a run.

    Validation data would not do for scores, since its labels are thinned too.
    """
    base = study.base
    if base.pretrain.init_from or base.data.label_fraction < 1 or base.pretrain.fraction < 1:
        raise InputError(
            "This study sets pretrain.init_from, pretrain.fraction and data.label_fraction itself. "
            "Leave them out, and use its flags."
        )
    plan = study.plan(base)
    if not plan.sources.schema.supervised:
        raise InputError(
            f"This study is about labels, and {plan.config.task} has none. "
            f"Use --task={task_for('classes')} or {task_for('numbers')}."
        )
    base = base if plan.test else checked(base, {"data.test_fraction": TEST_FRACTION})
    with_few_labels = checked(_fewer_labels(base, 0.5), {"pretrain.always": True})
    usual = flatten(study.plan(with_few_labels).config)
    keys = {key: usual[key] for key in UNLABELLED_KEYS}
    return base, keys | {"pretrain.epochs": keys["pretrain.epochs"] or plan.config.train.epochs}


def benchmark(
    study: Study, data_sets: Sequence[str], methods: Sequence[str], changes: Mapping[str, Any]
) -> list[Run]:
    """Returns a run for each data set and method.

    Args:
        study: It has no base, since each data set brings its own.
        data_sets: Configs, or else the names of data sets.
        methods: Some of `METHODS`.
        changes: To every config.
    """
    for method in methods:
        if method not in METHODS:
            raise InputError(f"There is no method {method!r}. {suggestion(method, METHODS)}")
        package = RIVALS.get(method)
        if package and not importlib.util.find_spec(package):
            raise InputError(f"The method {method} needs {package}. Install tst-jax[rivals].")
    runs = []
    for name, method in itertools.product(data_sets, methods):
        config = checked(_method_config(name, method), changes)
        rival = partial(score_rival, method) if method in RIVALS else None
        runs.append(Run(config.data.name or Path(name).stem, method, config, rival=rival))
    if len({run.place for run in runs}) < len(runs):
        raise InputError(
            "A benchmark has one row per data set and one column per method, and one of them is "
            "named twice. To compare settings on the same data, use `tst-jax study sweep`."
        )
    return runs


def _method_config(name: str, method: str) -> ConfigDict:
    """Returns a data set's config in a recipe. Other methods take only its data and split."""
    if name not in named_configs() and Path(name).suffix not in (".py", ".json"):
        recipe = method if method in RECIPES else "tuned"
        return checked(default_config(recipe), {"data.name": name})
    if method in RECIPES[1:]:
        if name.endswith(".json"):
            raise InputError(f"{name} has no recipe {method!r}. Name a config file in Python.")
        return load_config(f"{name}:{method}")
    config = load_config(name)
    if method == "tuned":
        return config
    return checked({key: x for key, x in flatten(config).items() if key.startswith(PROBLEM_KEYS)})


def score_rival(name: str, plan: Plan) -> Metrics:
    """Fits another method on a run's training examples, and scores it on its test examples.

    Inputs are scaled and interpolated as for the network, with zeros for padding.

    Args:
        name: One of `RIVALS`.
        plan: The run.

    Returns:
        The accuracy for classes, and the RMSE for numbers.
    """
    train = plan.parts.whole
    test = plan.test
    schema = plan.sources.schema
    if not (schema.supervised and test):
        raise InputError(
            f"ROCKET and XGBoost need labels and test data, which {plan.sources.train.name} lacks. "
            "Leave them out of --methods."
        )
    classifies = schema.needs.labels == "classes"

    def inputs(windows: Windows) -> np.ndarray:
        x, valid, _ = plan.model.inputs(windows)
        filled = np.asarray(interpolate(x, ~np.isnan(x))) * valid[..., None]
        if name == "rocket":
            filled = np.pad(filled, ((0, 0), (0, max(0, ROCKET_SHORTEST - x.shape[1])), (0, 0)))
        panel = filled.swapaxes(1, 2)
        return panel if name == "rocket" else panel.reshape(len(x), -1)

    seen, unseen = map(inputs, (train, test))
    estimator = _estimator(name, classifies, plan.config.seed)
    if classifies:
        known, truth = (plan.job.targets(plan.model, windows) for windows in (train, test))
        return {"accuracy": float(np.mean(estimator.fit(seen, known).predict(unseen) == truth))}
    known, truth = (real_numbers(np.asarray(w.targets), w.series.name) for w in (train, test))
    estimates = []
    for target in known.T:
        rows = ~np.isnan(target)
        mean = target[rows].mean()
        spread = target[rows].std() or 1
        estimator.fit(seen[rows], (target[rows] - mean) / spread)
        estimates.append(mean + spread * estimator.predict(unseen))
    return {"rmse": float(np.sqrt(np.nanmean((np.transpose(estimates) - truth) ** 2)))}


def _estimator(name: str, classifies: bool, seed: int) -> Any:
    """Returns a rival as it is usually set. Its library is slow to import, and may be absent."""
    if name == "rocket":
        from sktime.classification.kernel_based import RocketClassifier
        from sktime.regression.kernel_based import RocketRegressor

        kind = RocketClassifier if classifies else RocketRegressor
        return kind(ROCKET_KERNELS, random_state=seed)
    if name == "xgboost":
        import xgboost

        kind = xgboost.XGBClassifier if classifies else xgboost.XGBRegressor
        return kind(n_estimators=500, learning_rate=0.1, random_state=seed)
    from sklearn import linear_model, pipeline, preprocessing

    kind = linear_model.RidgeClassifierCV if classifies else linear_model.RidgeCV
    return pipeline.make_pipeline(preprocessing.StandardScaler(), kind(np.logspace(-3, 5, 17)))
