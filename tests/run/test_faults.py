"""Reruns, damage and failures in a workdir."""

import errno
import json
import shutil
import signal

import filelock
import numpy as np
import pytest
from etils import epath

import tst_jax
from tests import support
from tests.run.stored import weights
from tst_jax import files
from tst_jax.core import saved
from tst_jax.errors import Interrupted
from tst_jax.run import checkpoint, plan_for, run
from tst_jax.series.examples import Examples

FIXTURE = support.ROOT / "tests/fixtures/format_1"


@pytest.fixture
def workdir(classifier_run, tmp_path, monkeypatch):
    monkeypatch.setattr("tst_jax.report.render", lambda *_: "")
    return shutil.copytree(classifier_run, tmp_path / "run")


def command(workdir, *more):
    return "train", f"--config={workdir / 'config.json'}", f"--workdir={workdir}", *more


def unfinish(workdir):
    shutil.rmtree(workdir / "model")
    (workdir / "metrics.json").unlink()


def contents(folder):
    return {
        path: path.read_bytes()
        for path in folder.rglob("*")
        if path.is_file() and path.name != ".lock"
    }


def test_a_finished_run_is_reported_and_not_redone(cli, workdir):
    before = contents(workdir)
    status, out, err = cli(*command(workdir, "--config.checkpoint.every_seconds=5"))
    assert (status, "already finished" in err, "Test accuracy" in out) == (0, True, True)
    assert contents(workdir) == before


def test_a_key_that_was_given_cannot_be_dropped_unnoticed(refused, workdir):
    settings = tst_jax.config.flatten(json.loads((workdir / "config.json").read_text()))
    given = {key: settings[key] for key in (*support.CLASSIFIER, "data.train", "data.test")}
    del given["train.learning_rate"]
    said = refused("train", f"--workdir={workdir}", *support.flags(given))
    assert "train.learning_rate was 0.01 and is now 0.003" in said


def test_another_config_other_data_or_a_second_process_is_refused(refused, workdir, classifier_run):
    before = contents(workdir)
    assert "seed was 0 and is now 3" in refused(*command(workdir, "--config.seed=3"))
    assert "other train data" in refused(
        *command(workdir, f"--data={classifier_run.parent / 'test.npz'}")
    )
    with filelock.FileLock(workdir / ".lock"):
        assert "Another process is training" in refused(*command(workdir))
    assert contents(workdir) == before
    (workdir / "data.json").unlink()
    assert "no run of tst-jax left there" in refused(*command(workdir))


@pytest.mark.slow
@pytest.mark.parametrize("part", ["arrays/**/d/*", "record/*.json", "**/*"])
def test_a_damaged_checkpoint_falls_back_to_the_one_before(cli, workdir, classifier_run, part):
    unfinish(workdir)
    for path in filter(
        lambda path: path.is_file(), max((workdir / "checkpoints").iterdir()).glob(part)
    ):
        path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    status, _, err = cli(*command(workdir))
    assert (status, "is damaged" in err, "12 of 12 train epochs" in err) == (0, True, True)
    support.assert_trees_close(weights(workdir), weights(classifier_run))


@pytest.mark.parametrize("writer", ["checkpoint", "history"])
def test_a_full_disk_stops_clearly_and_spares_the_last_state(
    cli, workdir, classifier_run, monkeypatch, writer
):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    unfinish(workdir)
    shutil.rmtree(max((workdir / "checkpoints").iterdir()))
    before = contents(workdir / "checkpoints")
    with monkeypatch.context() as patch:
        patch.setattr(
            *((type(epath.Path()), "rename") if writer == "checkpoint" else (files, "write")), full
        )
        status, _, err = cli(*command(workdir))
    assert (status, "Could not write" in err, "Make room" in err, "Traceback" in err) == (
        1,
        True,
        True,
        False,
    )
    assert before.items() <= contents(workdir / "checkpoints").items()
    status, _, err = cli(*command(workdir))
    assert status == 0, err
    support.assert_trees_close(weights(workdir), weights(classifier_run))


def test_a_loss_that_is_not_finite_stops_and_spares_the_last_state(cli, workdir, monkeypatch):
    unfinish(workdir)
    shutil.rmtree(max((workdir / "checkpoints").iterdir()))
    before, batch = contents(workdir / "checkpoints"), Examples.batch

    def overflowing(*args):
        usual = batch(*args)
        return usual._replace(values=usual.values * 1e30)

    monkeypatch.setattr(Examples, "batch", overflowing)
    status, _, err = cli(*command(workdir, "--config.checkpoint.every_seconds=0"))
    assert (status, "stopped being finite in refit epoch 1" in err) == (1, True)
    assert contents(workdir / "checkpoints") == before


def test_a_workdir_in_an_object_store(classifier_run, bucket):
    """Our own files only, on an in-memory stand-in for gs://. Orbax's need the real service."""
    from tst_jax.run.workdir import Workdir

    workdir, config = (
        Workdir(f"{bucket}/run"),
        json.loads((classifier_run / "model" / checkpoint.RECORD).read_text())["config"],
    )
    config = tst_jax.config.flatten(tst_jax.config.checked(config))
    with workdir.claimed(config, {"train": "a"}):
        workdir.write_history([], final=True)
    assert files.listing(workdir.path) == [
        "config.json",
        "data.json",
        "history.csv",
    ]
    with (
        pytest.raises(tst_jax.InputError, match="other train data"),
        workdir.claimed(config, {"train": "b"}),
    ):
        pass


@pytest.mark.slow
def test_a_model_and_a_checkpoint_of_format_1_keep_their_predictions(workdir, tmp_path):
    """The fixture is never regenerated: a later format must migrate it."""
    with np.load(FIXTURE / "data.npz") as kept:
        x, y, probabilities, filled = (kept[name] for name in ("X", "y", "probabilities", "filled"))
    model = tst_jax.load(FIXTURE)
    np.testing.assert_allclose(model.predict_proba(x), probabilities, atol=1e-5)
    np.testing.assert_allclose(model.impute(x), filled, rtol=1e-5)

    old = shutil.copytree(FIXTURE, tmp_path / "old", ignore=shutil.ignore_patterns("model"))
    resumed = tst_jax.train(str(old / "config.json"), x, y, workdir=old)
    np.testing.assert_allclose(resumed.predict_proba(x), probabilities, atol=1e-3)
    assert (old / "history.csv").read_text().count("pretrain") == 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "data"),
    [
        (support.FOLDS, support.labelled()),
        (support.ENCODER, support.labelled()[:1]),
        (support.REGRESSOR, [support.sensors()]),
        (support.IMPUTER, [support.sensors()]),
        (support.FORECASTER, [support.sensors()]),
    ],
    ids=["classification", "pretraining", "regression", "imputation", "forecasting"],
)
def test_a_run_that_is_stopped_in_every_stage_ends_bit_identical(settings, data, tmp_path):
    config = tst_jax.config.checked(settings, {"train.epochs": 3})
    stopped = []

    def stop_once_a_stage(trainer):
        if trainer.stage.name not in stopped:
            stopped.append(trainer.stage.name)
            signal.raise_signal(signal.SIGTERM)

    def train(name, observe=lambda _: None):
        return run(plan_for(config, tmp_path / name, *data), tmp_path / name, observe)

    whole = train("whole")
    for _ in dict.fromkeys(row["stage"] for row in whole.outcome.history):
        with pytest.raises(Interrupted):
            train("broken", stop_once_a_stage)
    broken = train("broken")
    digests = {checkpoint.digest(*saved.to_record(result.model)) for result in (whole, broken)}
    assert len(digests) == 1
    assert broken.metrics | {"run": None} == whole.metrics | {"run": None}
