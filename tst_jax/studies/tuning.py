"""Tuning as in the paper: search on validation data, refit the best, and test it once."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

import optuna
from ml_collections import ConfigDict
from optuna import distributions

from tst_jax import jobs
from tst_jax.config import checked, convert, lookup
from tst_jax.errors import InputError, Interrupted, TrainingStopped
from tst_jax.studies.study import Run, Study

log = logging.getLogger(__name__)

SPACE = {
    "train.learning_rate": ["3e-4..1e-2"],
    "model.dropout": ["0..0.4"],
    "model.d_model": ["32", "64", "128"],
    "model.num_blocks": ["1..3"],
}
NO_REFIT = {"train.refit": False, "train.catch_up": False, "train.ensemble": 1}
RANDOM_TRIALS = 5  # before the sampler starts to follow the scores


def tune(study: Study, base: ConfigDict, space: Mapping[str, Sequence[str]], trials: int) -> Run:
    """Searches for the settings with the best validation score, and tests those once.

    The sampler is seeded, so that replaying the recorded scores resumes the search.

    Args:
        study: The folder that takes the runs.
        base: The config to vary. Trial 1 is this as it is, and wins any tie.
        space: Each key's values, or its one LOW..HIGH. If it is empty, `SPACE` is searched.
        trials: How many settings are tried.

    Returns:
        The run of the best settings, which has been carried out.
    """
    space = space or SPACE
    ranges = {key: _distribution(key, values) for key, values in space.items()}
    plan = study.plan(base)
    if not plan.validation:
        raise InputError("Tuning needs validation data. Set validation.fraction above 0.")
    study.claim(f"tune {dict(space)} from seed {base.seed}", base)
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
    return final


def _distribution(key: str, values: Sequence[str]) -> distributions.BaseDistribution:
    """Returns what a key's values are drawn from.

    `a,b,c` is a choice. `low..high` is a range, which is logarithmic if it spans a factor of ten.
    """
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
