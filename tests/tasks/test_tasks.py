"""Every task, through train, save, load, evaluate and report."""

import dataclasses
import json
import re

import numpy as np
import pytest

import tst_jax
from tests import support
from tst_jax import tasks
from tst_jax.config import checked, flatten
from tst_jax.config.tasks import TASKS, Entry
from tst_jax.experiment import sizing
from tst_jax.report import summary
from tst_jax.tasks.sizing import Description

# A new task needs its fixture in conftest.py, and the pictures of its report.
RUNS = {
    "classification": ("classifier_run", ["Predictions", "Imputation"]),
    "regression": ("regressor_run", ["Predictions"]),
    "imputation": ("imputer_run", ["Imputation"]),
    "forecasting": ("forecaster_run", ["Forecast"]),
}
every_task = pytest.mark.parametrize("task", TASKS)


@pytest.fixture
def run(request, task):
    return request.getfixturevalue(RUNS[task][0])


@every_task
def test_a_task_has_the_whole_protocol(task):
    wanted = {*tasks.Task.__annotations__, *(name for name in vars(tasks.Task) if name[0] != "_")}
    assert wanted <= set(vars(tasks.find(task)))


@every_task
def test_a_loaded_model_scores_what_its_run_did_and_beats_the_baseline(task, run):
    model, metrics = tst_jax.load(run), json.loads((run / "metrics.json").read_text())
    again = model.evaluate(model.config.data.test)
    assert again == {"test": metrics["test"], "baseline": metrics["baseline"]}
    metric = summary.main_metric(metrics["test"])
    assert (again["test"][metric] > again["baseline"][metric]) == summary.higher_is_better(metric)
    assert (model.task, model.config) == (task, tst_jax.load_config(str(run / "config.json")))


@every_task
def test_the_report_draws_every_picture_below_the_result(task, run):
    page = (run / "report.html").read_text()
    expected = ["Learning curves", *RUNS[task][1], "Embeddings", "Attention"]
    assert re.findall(r'<img alt="([^"]*)"', page) == expected
    assert page.index('class="result">Test ') < page.index("<img")


@every_task
@pytest.mark.parametrize("series", [1, 40, 5000])
def test_sizing_is_pure_complete_and_final(task, series):
    data = Description(series, 3, 300, 300, 300, labels_steps=series == 1)
    data = dataclasses.replace(data, fit_series=series, examples=series + 50, validation=9)
    given = checked({"task": task, "model.num_heads": 3})
    before, resolved = flatten(given), sizing.resolve(given, data)
    assert flatten(given) == before
    assert (resolved.model.num_heads, resolved.model.d_model % 3) == (3, 0)
    unset = {key for key, value in flatten(resolved).items() if value is None}
    assert {key for key in unset if key.startswith(("model.", "train."))} == {"model.remat"}
    assert sizing.resolve(resolved, dataclasses.replace(data, examples=7)) == resolved


def test_a_task_from_outside_takes_one_module_and_one_line(tmp_path, monkeypatch):
    monkeypatch.setitem(TASKS, "median", Entry("tests.tasks.median", labels="numbers"))

    x = np.random.default_rng(0).normal(size=(160, 4, 1))
    median = x.mean(axis=(1, 2))
    y = median + 10 * (np.arange(160) % 8 == 0)  # these outliers raise the mean by 1.25
    settings = support.TINY | {"train.epochs": 20, "validation.fraction": 0}
    tst_jax.train(settings, x, y, task="median", workdir=tmp_path)
    model = tst_jax.load(tmp_path)
    assert abs(model.predict(x) - median).mean() < 0.3
    assert 0.2 < model.evaluate(x, y)["test"]["share_above"] < 0.8
