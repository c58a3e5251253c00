"""The commands, as a user types them."""

import json
import shlex
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import tst_jax
from tests import support
from tests.io.test_panels import ts_text
from tst_jax.config.keys import KEYS
from tst_jax.io.read import read


@pytest.mark.parametrize(
    ("words", "unneeded"),
    [
        (["--help"], {"jax", "numpy", "pandas"}),
        (["impute", "--help"], {"jax", "numpy", "pandas"}),
        (["configs"], {"jax", "pandas"}),
        (["inspect", "a.csv"], {"jax"}),
        (["pack", "a.csv", "--out=a.zarr"], {"jax"}),
    ],
)
def test_a_command_loads_only_what_it_needs(words, unneeded, tmp_path):
    (tmp_path / "a.csv").write_text("a,b\n1.5,2\n2.5,4\n0.5,3\n")
    program = (
        f"import os, sys; from tst_jax.cli.main import main; os.chdir({str(tmp_path)!r})\n"
        f"print(main({words}), sorted({unneeded} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True).endswith("0 []\n")


def test_configs(cli):
    assert "pm25             BeijingPM25Quality" in cli("configs")[1]
    assert all(f"{key}  (" in cli("configs", "--keys")[1] for key in list(KEYS)[::20])
    assert "default: cosine, paper constant" in cli("configs", "--keys", "train.schedule")[1]


def test_predict_and_evaluate(cli, classifier_run, tmp_path):
    test = classifier_run.parent / "test.npz"
    assert cli("predict", classifier_run, test, "--out", tmp_path / "p.csv")[:2] == (0, "")
    table, model = (
        pd.read_csv(tmp_path / "p.csv", dtype={"prediction": str}),
        tst_jax.load(classifier_run),
    )
    assert list(table) == ["id", "prediction", *(f"probability_{label}" for label in model.classes)]
    assert table["prediction"].tolist() == [
        label.replace("=", "'=") for label in model.predict(test)
    ]
    np.testing.assert_allclose(table.iloc[:, 2:], model.predict_proba(test))
    scored = json.loads((classifier_run / "metrics.json").read_text())
    assert json.loads(cli("evaluate", classifier_run, test, "--json")[1])["test"] == scored["test"]


def test_unseen_test_labels_count_as_errors_with_a_warning(cli, classifier_run, tmp_path):
    np.savez(tmp_path / "x.npz", X=support.labelled(4)[0], y=["new"] * 4)
    status, out, err = cli("evaluate", classifier_run, tmp_path / "x.npz")
    assert (status, "4 samples with labels that training never saw (new)" in err) == (0, True)
    assert "Test accuracy: 0 " in out
    assert "not better than the commonest class" in out


def test_impute_gives_the_same_file_with_its_gaps_filled(cli, imputer_run, sensors_csv, tmp_path):
    assert (
        cli(
            "impute",
            imputer_run,
            sensors_csv,
            f"--out={tmp_path / 'f.csv'}",
            f"--plot={tmp_path / 'f.png'}",
        )[0]
        == 0
    )
    before, after = (pd.read_csv(path, dtype=str) for path in (sensors_csv, tmp_path / "f.csv"))
    assert not after.isna().any(axis=None)
    pd.testing.assert_frame_equal(after.mask(before.isna()), before)
    np.testing.assert_allclose(
        after["heat"].astype(float),
        tst_jax.load(imputer_run).impute(sensors_csv)["heat"],
        rtol=1e-6,
    )
    assert (tmp_path / "f.png").read_bytes().startswith(b"\x89PNG")
    out = cli("evaluate", imputer_run, sensors_csv)[1]
    assert all(word in out for word in ("linear interpolation", "pressure", "6-step outages"))


def test_impute_a_ts_file_with_a_pre_trained_run(cli, classifier_run, tmp_path):
    x = support.labelled(15)[0][::5]
    (tmp_path / "x.ts").write_text(ts_text(x, ["a"] * 3, stamps=True))
    assert cli("impute", classifier_run, tmp_path / "x.ts", f"--out={tmp_path / 'y.ts.gz'}")[0] == 0
    np.testing.assert_allclose(
        read(tmp_path / "y.ts.gz").series.values, tst_jax.load(classifier_run).impute(x), rtol=1e-6
    )


def test_forecast_continues_each_ids_timestamps(cli, forecaster_run, tmp_path):
    support.sensors()[:-10].to_csv(
        tmp_path / "x.csv", index=False, sep=";", decimal=",", date_format="%d.%m.%Y %H:%M"
    )
    assert (
        cli(
            "forecast",
            forecaster_run,
            tmp_path / "x.csv",
            f"--out={tmp_path / 'f.csv'}",
            f"--plot={tmp_path / 'f.svg'}",
        )[0]
        == 0
    )
    table = pd.read_csv(tmp_path / "f.csv", sep=";", decimal=",", dtype={"station": str})
    assert table.groupby("station")["time"].agg(["first", "last"]).T.to_dict("list") == {
        "north": ["17.01.2024 16:00", "17.01.2024 21:00"],
        "007": ["17.01.2024 06:00", "17.01.2024 11:00"],
    }
    np.testing.assert_allclose(
        table.iloc[:, 2:],
        tst_jax.load(forecaster_run).forecast(tmp_path / "x.csv").reshape(12, 3),
        rtol=1e-5,
    )


def test_embed(cli, imputer_run, sensors_csv, tmp_path):
    for name, more in (("e.npy", []), ("e.parquet", []), ("steps.csv", ["--per-step"])):
        assert cli("embed", imputer_run, sensors_csv, f"--out={tmp_path / name}", *more)[0] == 0
    table = pd.read_parquet(tmp_path / "e.parquet")
    np.testing.assert_array_equal(table.iloc[:, 2:], np.load(tmp_path / "e.npy"))
    assert table.iloc[17, :2].tolist() == ["007", "2024-01-01 23:00:00"]
    assert pd.read_csv(tmp_path / "steps.csv").shape == (800, 2 + 16)


@pytest.mark.slow
def test_the_command_that_inspect_suggests_trains_on_labelled_windows(
    cli, sensors_csv, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    out = cli("inspect", sensors_csv, "--config.data.target_column=heat")[1]
    for fact in (
        "samples         2",
        "length          400",
        "2: pressure, rain",
        "every 1 hour",
        "id column       station",
        "ignored columns note",
    ):
        assert fact in out
    status, out, err = cli(
        *shlex.split(out.splitlines()[-1])[1:],
        *support.flags(support.TINY | {"data.window": 4, "train.epochs": 10}),
    )
    assert (status, "Channels: pressure, rain" in err, "(the training mean: 3." in out) == (
        0,
        True,
        True,
    )
    assert (
        cli(*shlex.split(out.splitlines()[-1])[1:])[0] == 0
    )  # the next command that train suggests
    predicted, frame = pd.read_csv("predict.csv"), support.sensors()
    assert list(predicted) == ["id", "time", "prediction"]
    assert (predicted["prediction"] - frame["heat"]).abs().mean() < 1
    shuffled = frame.drop(columns="heat").sample(frac=1, random_state=0)
    np.testing.assert_allclose(
        tst_jax.load("runs/sensors").predict(shuffled),
        predicted["prediction"][shuffled.index],
        rtol=1e-5,
    )
