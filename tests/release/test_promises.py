"""What release 084f5a4 saved still opens, and what was written against it still runs."""

import json
import pickle
import shutil

import numpy as np
import pandas as pd
import pytest

import tst_jax
from tests import support
from tests.release import pin
from tst_jax import tasks
from tst_jax.config import flatten

PINNED = support.ROOT / "tests/fixtures/release_084f5a4"
THEN, NOW = json.loads((PINNED / "interface.json").read_text()), pin.interface()


@pytest.fixture(autouse=True)
def among_the_inputs(monkeypatch):
    monkeypatch.chdir(PINNED)


@pytest.mark.parametrize("name", THEN["names"])
def test_a_name_keeps_its_arguments_in_order_and_requires_no_more(name):
    then, now = THEN["names"][name], NOW["names"][name]
    assert now[: len(then)] == then
    assert all(default != "required" for _, _, default in now[len(then) :])


@pytest.mark.parametrize("command", THEN["commands"])
def test_a_command_keeps_its_flags_and_requires_no_more(command):
    then, now = THEN["commands"][command], NOW["commands"][command]
    assert all(set(flag["choices"]) <= set(now[name]["choices"]) for name, flag in then.items())
    assert all(then[name]["required"] for name, flag in now.items() if flag["required"])


def test_keys_take_what_they_took_and_named_configs_stay():
    assert all(set(takes) <= set(NOW["keys"][key]) for key, takes in THEN["keys"].items())
    assert set(THEN["configs"]) <= set(NOW["configs"])


def assert_same_answers(cli, task, workdir, folder, tolerance):
    data, _, commands = pin.RUNS[task]
    for command in commands:
        assert cli(command, workdir, data, f"--out={folder / command}.csv")[0] == 0
        then, now = (pd.read_csv(f"{place / command}.csv") for place in (PINNED / task, folder))
        pd.testing.assert_frame_equal(now, then, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("task", pin.RUNS)
def test_a_saved_model_gives_the_same_answers_scores_and_config(cli, task, tmp_path):
    assert_same_answers(cli, task, task, tmp_path, 1e-4)
    model = tst_jax.load(task)
    then = flatten(json.loads((PINNED / task / "evaluate.json").read_text()))
    now = flatten(model.evaluate(pin.RUNS[task][0]))
    for name, value in then.items():
        assert now[name] == (value if isinstance(value, str) else pytest.approx(value, rel=1e-3))
    assert tst_jax.load_config(f"{task}/config.json") == model.config


def test_a_pickled_model_opens():
    model = pickle.loads((PINNED / "classification/model.pickle").read_bytes())
    expected = pd.read_csv("classification/predict.csv").filter(like="probability")
    np.testing.assert_allclose(model.predict_proba("samples.npz"), expected, atol=1e-5)


@pytest.mark.parametrize("task", pin.RUNS)
def test_a_stopped_run_ends_as_it_would_have_whatever_sizing_now_says(
    cli, task, tmp_path, monkeypatch
):
    monkeypatch.setitem(tasks.sizing.COMMON, "model.activation", "relu")
    workdir = shutil.copytree(f"{task}/stopped", tmp_path / "run")
    flags = json.loads((PINNED / task / "flags.json").read_text())
    status, _, err = cli("train", *flags, f"--workdir={workdir}")
    assert (status, "Resuming from" in err) == (0, True), err

    then, now = (
        pd.read_csv(f"{run}/history.csv").drop(columns="seconds") for run in (task, workdir)
    )
    pd.testing.assert_frame_equal(now, then, rtol=0.02)  # Adam magnifies rounding
    assert_same_answers(cli, task, workdir, tmp_path, 0.05)
    then, now = (json.loads((run / "metrics.json").read_text()) for run in (PINNED / task, workdir))
    assert flatten(then).keys() <= flatten(now).keys()
