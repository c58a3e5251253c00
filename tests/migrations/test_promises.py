"""What a release saved still opens, and what was written against it still runs."""

import json
import pickle
import shutil

import jax
import numpy as np
import pandas as pd
import pytest

import tst_jax
from tests import support
from tests.migrations import pin
from tst_jax import migrations
from tst_jax.config import flatten
from tst_jax.core import sizing
from tst_jax.jobs.impute.network import VectorAutoregression
from tst_jax.migrations.weights import LaggedRegression, UnblendedState
from tst_jax.run.checkpoint import load_model, restore, save_model
from tst_jax.training.loop import members_of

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
    """The scores in a file, without those that the changelog says are now measured otherwise."""
    model = load_model(run)
    changed = ("baseline.ridge.",)
    if isinstance(model.state, UnblendedState):
        changed += ("test.closed_form.", "validation.closed_form.")
    if not isinstance(model.network.filler, VectorAutoregression):
        changed += ("baseline.linear.", "baseline.outages.", "test.outages.", "test.relative_error")
        changed += ("validation.outages.",)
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


STOPPED = sorted(folder for run in RUNS for folder in run.glob("stopped*"))
# Runs whose protocol has changed since, and how.
CHANGED = {
    "084f5a4/classification": "an ensemble is refitted side by side",
    "5dc2bd5/hold_out": "an ensemble is refitted side by side",
    "ec24bb6/hold_out": "an ensemble is refitted side by side",
    "5dc2bd5/few_labels": "networks learn from labels alone",
    "ec24bb6/few_labels": "networks learn from labels alone",
    "5dc2bd5/forecasting": "it is validated and blended as today's are",
    "5dc2bd5/imputation": "it is calibrated as today's are",
}
# And those whose random features, or contrastive views, are now drawn in another way.
REDRAWN = (
    "5dc2bd5/classification",
    "5dc2bd5/regression",
    "5dc2bd5/pretraining",
    "ec24bb6/pretraining",
)


@pytest.mark.slow
@pytest.mark.parametrize("stopped", STOPPED, ids=lambda path: "-".join(path.parts[-3:]))
def test_a_stopped_run_goes_on_with_its_weights_whatever_sizing_now_says(
    cli, stopped, tmp_path, monkeypatch
):
    run = stopped.parent
    monkeypatch.chdir(run.parent)
    monkeypatch.setitem(sizing.COMMON, "model.activation", "relu")
    workdir = shutil.copytree(stopped, tmp_path / "run")
    status, _, err = cli("train", *read(run / "flags.json"), f"--workdir={workdir}")
    assert (status, "Resuming from" in err) == (0, True), err
    scores = flatten(read(workdir / "metrics.json"))
    assert still_scored(run, "metrics.json").keys() <= scores.keys()

    done, whole, now = (pd.read_csv(folder / "history.csv") for folder in (stopped, run, workdir))
    pd.testing.assert_frame_equal(now[: len(done)], done, check_dtype=False)
    name = f"{run.parent.name.removeprefix('release_')}/{run.name}"
    if name in CHANGED:
        # A network that had started again would be far from the loss that it had reached.
        assert now.train_loss[len(done)] == pytest.approx(whole.train_loss[len(done)], rel=0.1)
        assert list(now.stage.unique()) == list(whole.stage.unique())
        return
    now, whole = (history.drop(columns="seconds") for history in (now, whole))
    pd.testing.assert_frame_equal(now, whole, rtol=0.02 if name in REDRAWN else 1e-3)
    model = load_model(workdir)
    if name in ("ec24bb6/imputation", "ec24bb6/from_corpus"):  # today's blend is more wary
        then = vars(load_model(run).state)
        blend = {key: then[key] for key in ("correction_weight", "calibration")}
        save_model(model.with_state(**blend), workdir / "model")
    assert_same_answers(cli, run, workdir, tmp_path, 0.05 if name in REDRAWN else 1e-3)


def test_the_members_that_were_refitted_in_turn_are_all_kept():
    (folder,) = (RELEASES[-1] / "hold_out/stopped_later/checkpoints").iterdir()
    then, record = restore(folder)
    now, upgraded = migrations.upgrade(then, record)
    assert (record["stage"], upgraded["stage"]) == ("refit_2", "refit")
    support.assert_trees_close(
        [member["params"] for member in members_of(now["variables"])],
        [then["best"]["refit"]["params"], then["variables"]["params"]],
    )


@every_run
def test_a_model_in_todays_format_is_the_same_model(cli, run, tmp_path):
    save_model(load_model(run), tmp_path / "model")
    assert read(tmp_path / "model/record/record.json")["format_version"] == 4
    assert_same_answers(cli, run, tmp_path / "model", tmp_path, 1e-4)


@pytest.mark.slow
@each([run for run in RUNS if run.name in ("classification", "imputation", "forecasting")])
def test_variables_that_plain_orbax_restored_still_suit_the_pure_function(run):
    model = tst_jax.load(run)
    verb = {"classification": "predict", "imputation": "impute", "forecasting": "forecast"}
    function, variables = model.pure_function(verb[model.task])
    shape = 2, model.config.data.window or 8, len(model.channels)
    x = np.random.default_rng(0).normal(20, 5, shape)
    x[:, 3] = np.nan
    stored = restore(run / "model")[0]["variables"]["task"]
    np.testing.assert_allclose(jax.jit(function)(stored, x), jax.jit(function)(variables, x), 1e-5)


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
