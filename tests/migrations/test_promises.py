"""What a release saved still opens, and what was written against it still runs."""

import json
import pickle
import shutil

import numpy as np
import pandas as pd
import pytest

import tst_jax
from tests import support
from tests.migrations import pin
from tst_jax.config import flatten
from tst_jax.core import sizing
from tst_jax.migrations.weights import LaggedRegression, UnblendedState
from tst_jax.run.checkpoint import load_model

RELEASES = sorted((support.ROOT / "tests/fixtures").glob("release_*"))
RUNS = [flags.parent for release in RELEASES for flags in sorted(release.glob("*/flags.json"))]
NOW = pin.interface()
CHANNELS = "^(heat|pressure|rain)$"

every_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)


def each(runs):
    return pytest.mark.parametrize("run", runs, ids=lambda run: f"{run.parent.name}-{run.name}")


every_run = each(RUNS)


def read(path):
    return json.loads(path.read_text())


@every_release
def test_names_keep_their_arguments_in_order_and_require_no_more(release):
    for name, then in read(release / "interface.json")["names"].items():
        now = NOW["names"][name]
        assert now[: len(then)] == then, name
        assert all(default != "required" for _, _, default in now[len(then) :]), name


@every_release
def test_commands_keep_their_flags_and_require_no_more(release):
    for command, then in read(release / "interface.json")["commands"].items():
        now = NOW["commands"][command]
        assert all(set(flag["choices"]) <= set(now[name]["choices"]) for name, flag in then.items())
        assert all(then[name]["required"] for name, flag in now.items() if flag["required"])


@every_release
def test_keys_take_what_they_took_and_named_configs_stay(release):
    then = read(release / "interface.json")
    assert all(set(takes) <= set(NOW["keys"][key]) for key, takes in then["keys"].items())
    assert set(then["configs"]) <= set(NOW["configs"])


def data_of(run):
    return run.parent / read(run / "flags.json")[0].removeprefix("--data=")


def assert_same_answers(cli, run, workdir, folder, tolerance):
    for answer in set(run.glob("*.csv")) - {run / "history.csv"}:
        then, out = pd.read_csv(answer), folder / answer.name
        flags = [pin.QUANTILES] if then.filter(like="_q0.").size else []
        assert cli(answer.stem, workdir, data_of(run), f"--out={out}", *flags)[0] == 0
        now = pd.read_csv(out)  # in which a column of whole numbers has no decimals
        pd.testing.assert_frame_equal(now, then, False, rtol=tolerance, atol=tolerance)


def still_scored(run, name):
    """The scores in a file, without those whose protocol has changed since, as the changelog says."""
    model = load_model(run)
    changed = ("baseline.ridge.",)
    if isinstance(model.state, UnblendedState):
        changed += ("test.closed_form.", "validation.closed_form.")
    if isinstance(model.network.filler, LaggedRegression):
        changed += ("baseline.linear.", "baseline.outages.", "test.outages.", "test.relative_error")
    return {key: x for key, x in flatten(read(run / name)).items() if not key.startswith(changed)}


@every_run
def test_a_saved_model_gives_the_same_answers_scores_and_config(cli, run, tmp_path):
    assert_same_answers(cli, run, run, tmp_path, 1e-4)
    model = tst_jax.load(run)
    now = flatten(model.evaluate(data_of(run)))
    for name, value in still_scored(run, "evaluate.json").items():
        assert now[name] == (value if isinstance(value, str) else pytest.approx(value, rel=1e-3))
    assert tst_jax.load_config(str(run / "config.json")) == model.config


@each([run for run in RUNS if (run / "model.pickle").exists()])
def test_a_pickled_model_gives_the_same_answers(run):
    model = pickle.loads((run / "model.pickle").read_bytes())
    method, answers, columns = {
        "classification": (model.predict_proba, "predict.csv", "^probability"),
        "imputation": (lambda x: model.impute(x)[list(model.channels)], "impute.csv", CHANNELS),
        "forecasting": (lambda x: np.vstack(model.forecast(x)), "forecast.csv", CHANNELS),
    }[model.task]
    expected = pd.read_csv(run / answers).filter(regex=columns)
    np.testing.assert_allclose(method(data_of(run)), expected, 1e-5, 1e-4)


@each([run for run in RUNS if run.name == "from_corpus"])
def test_a_corpus_holds_what_was_packed(run):
    from_corpus, from_file = (
        tst_jax.load(run).impute(run.parent / name) for name in (pin.CORPUS, pin.TABLE)
    )
    np.testing.assert_allclose(np.vstack(from_corpus), from_file.filter(regex=CHANNELS), atol=1e-4)


@pytest.mark.slow
@each([run for run in RUNS if (run / "stopped").exists()])
def test_a_stopped_run_ends_as_it_would_have_whatever_sizing_now_says(
    cli, run, tmp_path, monkeypatch
):
    monkeypatch.chdir(run.parent)
    monkeypatch.setitem(sizing.COMMON, "model.activation", "relu")
    workdir = shutil.copytree(run / "stopped", tmp_path / "run")
    status, _, err = cli("train", *read(run / "flags.json"), f"--workdir={workdir}")
    assert (status, "Resuming from" in err) == (0, True), err

    then, now = (pd.read_csv(own / "history.csv").drop(columns="seconds") for own in (run, workdir))
    pd.testing.assert_frame_equal(now, then, rtol=0.02)  # Adam magnifies rounding
    assert_same_answers(cli, run, workdir, tmp_path, 0.05)
    assert (
        still_scored(run, "metrics.json").keys() <= flatten(read(workdir / "metrics.json")).keys()
    )


@every_run
def test_a_saved_config_still_asks_for_the_model_that_it_made(run, monkeypatch):
    monkeypatch.chdir(run.parent)
    plan = support.plan_of(tst_jax.load_config(str(run / "config.json")))
    then = pd.read_csv(run / "history.csv").stage.unique().tolist()
    assert list(dict.fromkeys(name.partition("_")[0] for name in plan.stages)) == then
    made = load_model(run).network
    if not isinstance(made.filler, LaggedRegression):  # whose config now means today's fill
        assert plan.model.network == made


@pytest.mark.parametrize(("task", "status"), [("forecasting", 0), ("imputation", 2)])
def test_a_forecasters_checksum_may_have_left_out_its_peaks(cli, task, status, tmp_path):
    """A run of 0.1.0 goes on although the readings that it took for wild are no longer known."""
    release = support.ROOT / "tests/fixtures/release_ec24bb6"
    workdir = shutil.copytree(run := release / f"quick_{task}", tmp_path / "run")
    record = read(run / "data.json")
    (workdir / "data.json").write_text(json.dumps(record | {"train": record["train"][:-3] + "fff"}))
    flags = f"--data={data_of(run)}", *read(run / "flags.json")[1:], f"--workdir={workdir}"
    found, _, err = cli("train", *flags)
    assert (found, "already finished" in err) == (status, not status), err
