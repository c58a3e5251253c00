"""Three properties of every task: test rows decide nothing, and keys do what they say."""

import dataclasses
import logging

import numpy as np
import pytest

import tst_jax
from tests import support
from tests.support import TINY, assert_trees_close, plan_of
from tst_jax import jobs
from tst_jax.config import checked, flatten
from tst_jax.config.keys import KEYS, TASKS
from tst_jax.core import saved
from tst_jax.run.plan import make_plan
from tst_jax.run.sources import read_sources

X, Y = support.labelled()
TABLE = support.sensors()
SAMPLES = {"classification": (X, Y), "pretraining": (X,)}
BRIEF = {
    "classification": support.FOLDS,
    "regression": support.REGRESSOR,
    "imputation": support.IMPUTER,
    "forecasting": support.FORECASTER,
    "pretraining": support.ENCODER,
}
every_task = pytest.mark.parametrize("task", TASKS)


@pytest.fixture
def scored_model(monkeypatch):
    """Trains, and gives the saved form of the model that is scored on the test data."""
    models = []
    for job in map(jobs.find, TASKS):
        monkeypatch.setitem(vars(job), "score", lambda model, _: models.append(model) or ({}, {}))

    def train(settings, *data, **more):
        tst_jax.train(settings | {"train.epochs": 1}, *data, **more)
        return saved.to_record(models[-1])

    return train


def assert_same_model(first, second):
    assert_trees_close(first[0], second[0])
    assert first[1] == second[1]


@pytest.mark.slow
@every_task
def test_a_test_file_changes_nothing_in_the_model_that_is_scored_on_it(task, scored_model):
    tests = TABLE[:99], TABLE.assign(heat=-TABLE.heat, rain=7)
    if task in SAMPLES:  # the second is longer than any training sample
        tests = [
            (x, y)[: len(SAMPLES[task])] for x, y in ((X, Y), (np.tile(-X, (1, 2, 1)), Y[::-1]))
        ]
        tests = [test if len(test) == 2 else test[0] for test in tests]
    data = SAMPLES.get(task, (TABLE,))
    assert_same_model(*(scored_model(BRIEF[task], *data, test=test) for test in tests))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("task", "more"),
    [(task, {}) for task in TASKS]
    + [(task, {"validation.fraction": 0}) for task in ("imputation", "forecasting")],
)
def test_test_rows_in_the_training_file_change_nothing_in_the_scored_model(
    task, more, scored_model
):
    settings = BRIEF[task] | {"data.test_fraction": 0.2} | more
    if task in SAMPLES:
        x, labels = np.pad(X, ((0, 0), (0, 3), (0, 0)), constant_values=np.nan), SAMPLES[task][1:]
        changed = x.copy()
        changed[plan_of(settings, x, *labels).test.spans.sample] = -5  # which makes them longer too
    else:
        x, labels, tested = TABLE.assign(rain=0.0), (), TABLE.index % 400 >= 320
        changed = x.assign(heat=x.heat.mask(tested, 90 - x.heat), rain=tested * x.pressure % 3)
        changed = changed.fillna({"rain": 0})
    assert_same_model(scored_model(settings, x, *labels), scored_model(settings, changed, *labels))


def cases():
    rng = np.random.default_rng(0)
    few = np.where(np.arange(45) < 15, Y, None)
    shape = 100 * rng.normal(size=(20, 1)) + rng.normal(size=(40, 20, 1))
    return {
        "classification": ({}, X, Y),
        "classification/few labels": ({}, X, few),
        "classification/pre-trained": ({"pretrain.epochs": 2}, X, few),
        "classification/too few for folds": ({}, X[:6], Y[:6]),
        "classification/hold-out": ({"validation.fraction": 0.3}, X, Y),
        "classification/by step": ({"data.scaling": "step"}, shape, np.arange(40) % 2),
        "classification/quick": ({"effort": "quick"}, X, Y),
        "regression": ({}, X, np.arange(45.0)),
        "regression/a stem": ({"model.input": "pyramid"}, X, np.arange(45.0)),
        "regression/steps": ({"data.target_column": "heat"}, TABLE),
        "imputation": ({}, TABLE),
        "imputation/plain": ({"model.fill": "interpolation"}, TABLE),
        "forecasting": ({"model.network": True}, TABLE),  # which would otherwise follow the epochs
        "forecasting/many": ({"model.network": True}, rng.normal(size=(12, 60, 1))),
        "forecasting/direct": ({"model.shared_channels": False}, TABLE),
        "pretraining": ({}, X),
    }


@pytest.fixture
def plan(monkeypatch):
    """Plans on data that is read once, and without the linear fits, which no key is about."""
    for job in map(jobs.find, TASKS):
        monkeypatch.setitem(vars(job), "closed_form", lambda *_: {})

    def planner(case):
        settings, *data = cases()[case]
        settings = settings | {"task": case.partition("/")[0]}
        sources = read_sources(checked(settings), *data)
        return lambda changes={}: make_plan(checked(settings, changes), sources)

    return planner


@pytest.mark.slow
@pytest.mark.parametrize("case", cases())
def test_setting_keys_to_what_sizing_chose_changes_nothing(case, plan):
    with_keys = plan(case)
    usual = with_keys()
    chosen = {
        key: x for key, x in flatten(usual.config).items() if key in usual.sized and x is not None
    }
    rng = np.random.default_rng(0)
    halves = [[key for key in chosen if rng.random() < 0.5] for _ in range(3)]
    for keys in [*([key] for key in chosen), *halves]:
        assert flatten(with_keys({key: chosen[key] for key in keys}).config) == flatten(
            usual.config
        ), keys


def another(key, value):
    """A value that differs from this one."""
    kind, special = KEYS[key].kind, {"data.kinds": "0=angle", "train.decay_at": 0.5}
    special |= {"model.dtype": "bfloat16", "model.pretrained": "nowhere"}
    special["train.batch_size"] = 5  # twice the whole set would be no other batch
    if key in special or isinstance(kind, list):
        return special.get(key, "0")
    if kind is bool:
        return not value
    if kind is int:
        return 2 * value if value else 3
    return 0.7 * (value or 0.4) if kind is float else next(word for word in kind if word != value)


def what_runs(plan):
    """All that a run goes by, but for the config itself."""

    def stage(stage):
        plain = dataclasses.replace(stage, examples=len(stage.examples), validation=None)
        return repr(
            plain
            if stage.validation
            else dataclasses.replace(plain, tolerance=0, patience=0, every=0)
        )

    model = plan.model
    blends = model.schema.supervised and plan.config.model.closed_form
    stages = map(stage, plan.stages.values())
    return repr((*stages, model.scaler, model.state, blends, len(plan.test or ())))


@pytest.mark.parametrize("case", [*TASKS, "classification/quick"])
def test_a_key_takes_effect_or_is_named(case, plan, caplog):
    with_keys, sections = (
        plan(case),
        ("validation", "model", "mask", "augment", "pretrain", "train"),
    )
    keys = [key for key in KEYS if key.startswith(sections) and key != "pretrain.init_from"]
    keys += [f"data.{name}" for name in ("kinds", "window", "horizon", "scaling")]
    keys += ["data.scale_targets", "data.root_targets"]
    usual = with_keys()
    assert not [record for record in caplog.records if "No effect" in record.message]
    for key in keys:
        caplog.clear()
        try:
            changed = with_keys({key: another(key, usual.config[key])})
        except tst_jax.InputError:
            continue
        finishes = not usual.stages and key in (
            "train.class_weight",
            "train.folds",
            "validation.fraction",
            "validation.split",
        )
        finishes |= key == "model.features" and usual.config.model.closed_form
        assert what_runs(changed) != what_runs(usual) or finishes or key in caplog.text, key


@pytest.mark.parametrize(
    ("case", "given"),
    [
        ("imputation", {"mask.rate": 0.4, "mask.mean_length": 9, "model.head": "flat"}),
        ("forecasting", {"mask.kind": "bernoulli", "augment.warp": 0.2, "pretrain.fraction": 0.5}),
        (
            "pretraining",
            {"mask.mean_length": 9, "augment.scale": 0.3, "train.class_weight": "balanced"},
        ),
        ("classification", {"train.huber_delta": 2, "mask.shared": True, "data.decimal": ","}),
        ("classification/pre-trained", {"train.weight_decay": 0.5}),
        ("classification/quick", {"train.epochs": 9, "model.d_model": 8}),
        ("regression", {"augment.rate": 0.1, "train.label_smoothing": 0.3, "model.calendar": True}),
    ],
)
def test_keys_that_reach_a_setting_which_nothing_reads_are_named(case, given, plan, caplog):
    plan(case)(given)
    warnings = " ".join(each.message for each in caplog.records if each.levelno == logging.WARNING)
    assert [key for key in given if key not in warnings] == []


@every_task
def test_neither_the_papers_recipe_nor_a_runs_own_config_is_warned_of(task, plan, caplog):
    with_keys = plan(task)
    with_keys(flatten(with_keys(TINY).config))
    with_keys({k: x for k, x in flatten(tst_jax.default_config("paper")).items() if x is not None})
    assert "No effect" not in caplog.text
