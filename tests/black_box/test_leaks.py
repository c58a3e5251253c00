"""Changing the test rows changes nothing in the model that is scored on them."""

import numpy as np
import pandas as pd
import pytest

import tst_jax
from tests.black_box.data import noise, room

pytestmark = pytest.mark.slow

ROWS, TESTED = 400, 80
NETWORK = {"model.d_model": 8, "model.d_ff": 16, "model.num_blocks": 1, "train.epochs": 2}
TARGET = {"data.target_column": "target"}
# Per task: its settings, and the method that gives its answer.
TASKS = {
    "classification": (TARGET, "predict_proba"),
    "regression": (TARGET, "predict"),
    "imputation": ({}, "impute"),
    "forecasting": ({"data.horizon": 4}, "forecast"),
    "pretraining": ({"data.window": 24}, "embed"),
}
# What may happen to the test rows of a channel. Each could sway a verdict on the earlier ones.
CHANGES = {
    "stormy": lambda x, rng: x + 40 * rng.normal(size=len(x)),
    "vast": lambda x, rng: 2000 * rng.normal(size=len(x)),
    "peaks": lambda x, rng: np.where(rng.random(len(x)) < 0.1, 90 + x, x),
    "codes": lambda x, rng: rng.choice([-999, 999, 20], len(x)),
    "flat": lambda x, rng: 0 * x,
}


def dirty(task, seed):
    """With wild readings, a peak that both channels share, codes and gaps in its training part."""
    rng, table = np.random.default_rng(seed), room(ROWS, seed)
    columns = ["air", "wall"]
    if task == "regression":
        table["target"], columns = table.air + noise(ROWS, 9), [*columns, "target"]
    elif task == "classification":
        table["target"] = np.where(table.air > 18, "warm", "cool")
    for name in columns:
        rows = rng.choice(ROWS - TESTED - 1, 8, replace=False)
        table.loc[rows, name] = 90, 90_000, -999, -999, 999, np.nan, np.nan, np.nan
    table.loc[150, columns] *= 4
    table.loc[ROWS - TESTED - 1, "air"] = 120  # which the next row could speak for
    return table, columns


def scored_model(task, settings, table, probe, workdir):
    """What can be seen of it. Without catching up, it is the one that is saved."""
    more, method = TASKS[task]
    settings = settings | more | {"data.test_fraction": TESTED / ROWS, "train.catch_up": False}
    model = tst_jax.train(settings, table, task=task, workdir=workdir)
    bands = {"quantiles": [0.1, 0.9]} if method in ("impute", "forecast") else {}
    answer = getattr(model, method)(probe, **bands)
    answer = answer.drop(columns="time") if method == "impute" else answer
    losses = pd.read_csv(workdir / "history.csv").drop(columns="seconds")
    validation = pd.read_json(workdir / "metrics.json", typ="series").validation
    return np.asarray(answer), losses.to_csv(), validation, model.config.to_dict()


@pytest.mark.parametrize(
    ("task", "settings"),
    [
        *(pytest.param(task, {"effort": "quick"}, id=f"{task}-quick") for task in list(TASKS)[:4]),
        *(pytest.param(task, NETWORK, id=task, marks=pytest.mark.slow) for task in TASKS),
    ],
)
def test_test_rows_change_nothing_in_the_model(task, settings, tmp_path):
    seed, probe = list(TASKS).index(task), room(96, 99)
    probe.loc[30:33, "air"] = np.nan
    table, columns = dirty(task, seed)
    expected = scored_model(task, settings, table, probe, tmp_path / "as it is")
    assert np.isfinite(expected[0]).all() and expected[2]

    rng = np.random.default_rng(seed)
    for name, change in CHANGES.items():
        changed = table.copy()
        for column in columns:
            changed.loc[ROWS - TESTED :, column] = change(table[column][-TESTED:].to_numpy(), rng)
        found = scored_model(task, settings, changed, probe, tmp_path / name)
        np.testing.assert_array_equal(found[0], expected[0], name)
        assert found[1:] == expected[1:], name


@pytest.mark.parametrize(("task", "keys"), [("imputation", {}), ("forecasting", {"horizon": 4})])
def test_test_rows_change_no_validation_score_of_a_model_that_catches_up(user, task, keys):
    table = room(ROWS)[["time", "air"]]
    table.loc[120, "air"] = 70
    expected = user.train(task, table, **keys).metrics["validation"]
    table.loc[ROWS - 60 :, "air"] += 25 * noise(60)
    assert user.train(task, table, **keys).metrics["validation"] == expected
