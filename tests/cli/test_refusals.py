"""Each mistake gets status 2, one message with its cause and remedy, and costs no output."""

import json
import pickle
import shutil
import subprocess
import sys

import numpy as np
import pytest

from tests import support
from tst_jax.run import checkpoint

X, Y = support.labelled()


def cut_off(path):
    np.savez(path, X=X)
    path.write_bytes(path.read_bytes()[:500])


@pytest.mark.parametrize(
    ("name", "make", "message"),
    [
        ("x.csv", lambda path: None, "does not exist. Check the path"),
        ("x.csv", lambda path: path.touch(), "is empty"),
        ("x.npz", cut_off, "cut off"),
        ("x.xlsx", lambda path: path.write_text("a,b"), "cut off or damaged"),
        ("x.parquet", lambda path: path.write_text("a,b"), "not Parquet"),
        (
            "x.csv",
            lambda path: path.write_text("a,b\n1,2\n3,x\n5,6\n"),
            "line 3, column 'b': 'x' is not a number",
        ),
        (
            "x.npy",
            lambda path: np.save(path, np.where(np.isnan(X), np.inf, X)),
            "infinite or enormous value (inf) in sample 0, step",
        ),
        (
            "x.npy",
            lambda path: np.save(path, np.zeros((4, 9, 5))),
            "5 channels, but the model takes 2",
        ),
        ("x.npy", lambda path: np.save(path, X.swapaxes(1, 2)), "axes look swapped"),
        ("x.npy", lambda path: np.save(path, np.array([{}], object)), "pickled"),
        ("x.npz", lambda path: np.savez(path, X=X, y=Y.astype(object)), "pickled"),
        ("x.npy", lambda path: path.write_bytes(pickle.dumps(X)), "pickled"),
    ],
)
def test_bad_input(refused, classifier_run, tmp_path, name, make, message):
    make(tmp_path / name)
    (tmp_path / "out.csv").write_text("earlier")
    said = refused(
        "predict", classifier_run, tmp_path / name, f"--out={tmp_path / 'out.csv'}", "--overwrite"
    )
    assert name in said
    assert message in said
    assert (tmp_path / "out.csv").read_text() == "earlier"


@pytest.mark.parametrize(
    ("labels", "flags", "message"),
    [
        (Y, ["--task=regression"], "but regression needs numbers. Use --task=classification"),
        (np.zeros(45), ["--task=classification"], "a single class"),
        (np.linspace(0, 1, 45), ["--task=classification"], "Did you mean --task=regression"),
        (Y[:7], ["--task=classification"], "45 samples, but its labels have shape (7,)"),
        (None, ["--task=regression"], "has no labels"),
        (Y, [], "pass --task"),
        (Y, ["--task=classify"], "Did you mean 'classification'"),
        (Y, ["--task=classification", "--config.train.epocs=1"], "Did you mean 'train.epochs'"),
        (
            Y,
            ["--task=classification", "--config.model.d_model=10", "--config.model.num_heads=4"],
            "must divide",
        ),
        (Y, ["--task=classification", "--config.model.max_length=5"], "takes at most 5"),
        (
            Y,
            ["--task=forecasting", "--config.data.horizon=50", "--config.model.closed_form=false"],
            "Lower data.window or data.horizon",
        ),
        (Y, ["--config=pm52"], "Did you mean 'pm25'"),
        (Y, ["--config=pm25:papr"], "Did you mean 'paper'"),
        (Y, ["--task=classification", "--num-processes=2"], "together"),
        (Y, ["--epochs=2"], "Unknown option: --epochs"),
        (Y, ["--train.epochs=2"], "--config.KEY=VALUE"),
    ],
)
def test_bad_training_is_refused_before_anything_is_written(
    refused, tmp_path, labels, flags, message
):
    np.savez(tmp_path / "x.npz", X=X, **{} if labels is None else {"y": labels})
    assert message in refused(
        "train", f"--data={tmp_path / 'x.npz'}", f"--workdir={tmp_path / 'run'}", *flags
    )
    assert not (tmp_path / "run").exists()


def edit_record(folder, **changes):
    path = folder / checkpoint.RECORD
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


@pytest.mark.parametrize(
    ("harm", "message"),
    [
        (
            lambda folder: [shutil.rmtree(folder / part) for part in ("arrays", "record")],
            "is not a saved model",
        ),
        (lambda folder: shutil.rmtree(folder / "arrays"), "is damaged"),
        (lambda folder: shutil.rmtree(folder / "arrays/d"), "is damaged"),
        (lambda folder: edit_record(folder, classes=["a", "b", "c"]), "checksum does not match"),
        (
            lambda folder: edit_record(folder, format_version=99),
            "format version 99, and this tst-jax reads up to 4. Upgrade",
        ),
    ],
)
def test_bad_models(refused, classifier_run, tmp_path, harm, message):
    harm(shutil.copytree(classifier_run / "model", tmp_path / "copy"))
    assert message in refused("evaluate", tmp_path / "copy", classifier_run.parent / "test.npz")


@pytest.mark.slow
def test_a_real_process_prints_one_line_for_a_model_cut_off(classifier_run, tmp_path):
    for path in shutil.copytree(classifier_run / "model", tmp_path / "copy").glob("arrays/**/d/*"):
        path.write_bytes(path.read_bytes()[:100])
    command = [sys.executable, "-m", "tst_jax", "evaluate", tmp_path / "copy", "x.npz"]
    ended = subprocess.run(command, capture_output=True, text=True)
    assert (ended.returncode, len(ended.stderr.splitlines())) == (2, 1), ended.stderr


def test_a_task_that_the_model_was_not_trained_for(refused, forecaster_run, sensors_csv, tmp_path):
    for command in ("predict", "impute"):
        assert f"it can forecast and embed, but not {command}" in refused(
            command, forecaster_run, sensors_csv, f"--out={tmp_path / 'x.csv'}"
        )


def test_no_file_is_overwritten_unasked(refused, imputer_run, sensors_csv):
    before = sensors_csv.read_bytes()
    assert "--overwrite" in refused("impute", imputer_run, sensors_csv, f"--out={sensors_csv}")
    assert sensors_csv.read_bytes() == before
