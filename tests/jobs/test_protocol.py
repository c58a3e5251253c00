"""Every task, through train, save, load, evaluate and report."""

import dataclasses
import functools
import json
import re

import jax
import numpy as np
import pandas as pd
import pytest
from jax.sharding import Mesh, PartitionSpec

import tst_jax
from tests import support
from tst_jax import jobs
from tst_jax.config import checked, flatten
from tst_jax.config.keys import TASKS, Entry
from tst_jax.config.sizing import Description
from tst_jax.run.plan import resolve
from tst_jax.training import devices, make_train_step
from tst_jax.training.loop import Context, Trainer

# A new task needs its fixture in conftest.py, and the pictures of its report.
RUNS = {
    "classification": (
        "classifier_run",
        "Predictions, ROC and precision, What it relies on, Imputation",
    ),
    "regression": ("regressor_run", "Predictions, What it relies on"),
    "imputation": ("imputer_run", "Imputation, Readings that look wrong"),
    "forecasting": ("forecaster_run", "Forecast"),
    "pretraining": ("encoder_run", "Neighbours, Imputation"),
}
every_task = pytest.mark.parametrize("task", TASKS)


@pytest.fixture
def run(request, task):
    return request.getfixturevalue(RUNS[task][0])


@every_task
def test_a_loaded_model_scores_what_its_run_did_and_beats_the_baseline(task, run):
    model, metrics = tst_jax.load(run), json.loads((run / "metrics.json").read_text())
    again = model.evaluate(model.config.data.test)
    assert again == {"test": metrics["test"], "baseline": metrics["baseline"]}
    metric = jobs.find(task).metrics[-1]
    assert (again["test"][metric.key] > again["baseline"][metric.key]) == metric.higher_is_better
    assert (model.task, model.config) == (task, tst_jax.load_config(str(run / "config.json")))


@every_task
def test_the_report_draws_every_picture_below_the_result(task, run):
    page = (run / "report.html").read_text()
    expected = [*RUNS[task][1].split(", "), "Learning curves"]
    expected += [] if task == "imputation" else ["Embeddings", "Attention"]
    assert re.findall(r'<img alt="([^"]*)"', page) == expected
    assert page.index('class="result">') < page.index("<img") < page.index("<table")
    assert page.count("<table") == page.count("<details>")


@every_task
@pytest.mark.parametrize("series", [1, 40, 5000])
def test_sizing_is_pure_complete_and_final(task, series):
    data = Description(series, 3, 300, 300, longest_observed=300, labels_steps=series == 1)
    data = dataclasses.replace(data, fit_series=series, examples=series + 50, validation=9)
    given = checked({"task": task, "model.num_heads": 3})
    before, resolved = flatten(given), resolve(given, data)
    assert flatten(given) == before
    assert (resolved.model.num_heads, resolved.model.d_model % 3) == (3, 0)
    unset = {key for key, value in flatten(resolved).items() if value is None}
    by_machine = {"model.remat", "model.dtype"}
    assert {key for key in unset if key.startswith(("model.", "train."))} == by_machine
    assert resolve(resolved, dataclasses.replace(data, examples=7)) == resolved


def test_a_job_from_outside_takes_one_file_and_one_line(cli, tmp_path, monkeypatch):
    monkeypatch.setitem(TASKS, "median", Entry("tests.jobs.median", labels="numbers"))

    x = np.random.default_rng(0).normal(size=(160, 4, 1))
    median = x.mean(axis=(1, 2))
    np.savez(tmp_path / "a.npz", X=x, y=median + 10 * (np.arange(160) % 8 == 0))  # a mean of 1.25
    flags = support.flags(support.TINY | {"task": "median", "train.epochs": 20})
    _, out, _ = cli("train", f"--data={tmp_path}/a.npz", f"--workdir={tmp_path}/run", *flags)
    opening = r"Its errors are \d\d% smaller than those of the training median\."
    assert re.match(rf"{opening}\nValidation median absolute error: 0\.", out)
    page = (tmp_path / "run/report.html").read_text()
    assert re.search(opening, page) and "could not be drawn" not in page
    model = tst_jax.load(tmp_path / "run")
    assert abs(model.predict(x) - median).mean() < 0.3
    function, variables = model.pure_function("predict")
    np.testing.assert_allclose(function(variables, x), model.predict(x), atol=1e-4)
    assert cli("predict", tmp_path / "run", tmp_path / "a.npz", f"--out={tmp_path}/a.csv")[0] == 0
    np.testing.assert_allclose(pd.read_csv(tmp_path / "a.csv")["median"], model.predict(x), 1e-6)


@pytest.mark.slow
@every_task
def test_every_stage_and_the_answer_lower_for_cuda_and_tpu(cli, task, run, tmp_path):
    more = {"pretrain.objective": "contrastive", "data.label_fraction": 0.5}
    plan = support.plan_of(
        checked(tst_jax.load(run).config, more if task == "classification" else {})
    )
    whole, split = PartitionSpec(), PartitionSpec(devices.AXIS)
    for stage in plan.stages.values():
        (state,) = Trainer.start(stage, stage.initial_variables()).host_states()
        network = stage.network.with_encoder(backend="tpu")
        loss = functools.partial(
            stage.objective, context=Context(0.5, state.variables, devices.AXIS)
        )
        step = jax.shard_map(
            make_train_step(
                network, loss, stage.optimizer.at(0.5), jit=False, axis_name=devices.AXIS
            ),
            mesh=Mesh(jax.devices(), (devices.AXIS,)),
            in_specs=(whole, split, whole),
            out_specs=whole,
            check_vma=False,
        )
        arguments = state, stage.examples.batch(np.arange(4)), jax.random.key(0)
        lowered = jax.export.export(jax.jit(step), platforms=["cuda", "tpu"])(*arguments)
        assert "all_reduce" in lowered.mlir_module()
    assert cli("export", run, f"--out={tmp_path}/model.jax")[0] == 0
    artifact = jax.export.deserialize(bytearray((tmp_path / "model.jax").read_bytes()))
    assert artifact.platforms == ("cpu", "cuda", "tpu")


@pytest.mark.slow
@pytest.mark.filterwarnings("error::FutureWarning")
@every_task
def test_64_bit_types_change_no_answer(task, run):
    model, method = tst_jax.load(run), jobs.find(task).verb.NAME
    x = (
        support.sensors()[list(model.channels)].to_numpy()[None, : model.config.data.window]
        if model.config.data.window
        else support.labelled()[0]
    )

    def answers(model):
        function, variables = model.pure_function(method)
        return getattr(model, method)(x).tolist(), jax.jit(function)(variables, x)

    expected = answers(model)
    jax.config.update("jax_enable_x64", True)
    try:
        again = answers(tst_jax.train(model.config))
    finally:
        jax.config.update("jax_enable_x64", False)
    np.testing.assert_equal(again[0], expected[0])
    np.testing.assert_allclose(again[1], expected[1], rtol=1e-3, atol=1e-3)
