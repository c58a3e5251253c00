"""A corpus's answers, in parts, are those that its table gets."""

import numpy as np
import pandas as pd
import pytest

from tests import support
from tst_jax.core.answers import Parts

pytestmark = pytest.mark.usefixtures("small_corpora")


@pytest.fixture
def fleet(tmp_path):
    frame = support.sensors(1500).drop(columns="note")
    return support.packed(
        pd.concat([frame, frame[:30].assign(station="short")]), tmp_path / "c.zarr"
    )


@pytest.mark.parametrize(
    ("run", "words"),
    [
        ("imputer_run", ["impute", "--mark", "--quantiles=0.1", "--max-gap=1"]),
        ("imputer_run", ["embed"]),
        ("imputer_run", ["embed", "--per-step"]),
        ("regressor_run", ["predict"]),
        ("forecaster_run", ["forecast", "--quantiles=0.9"]),
    ],
)
def test_long_series_are_cut_without_a_seam(cli, request, tmp_path, fleet, run, words):
    model, (command, *flags) = request.getfixturevalue(run), words
    assert cli(command, model, fleet, f"--out={tmp_path}/parts", *flags)[0] == 0
    assert (
        cli(command, model, tmp_path / "c.parquet", f"--out={tmp_path}/a.parquet", *flags)[0] == 0
    )
    assert len(list(tmp_path.glob("parts/*.parquet"))) > (command != "forecast")
    own, whole = (pd.read_parquet(tmp_path / name) for name in ("parts", "a.parquet"))
    options = {"check_like": True, "check_dtype": False, "atol": 1e-4}
    pd.testing.assert_frame_equal(own, whole.reset_index(drop=True), **options)


def test_whole_samples_and_untimed_steps(cli, tmp_path, classifier_run, regressor_run):
    corpus = support.packed({"X": support.labelled(300)[0]}, tmp_path / "a.zarr")
    steps = support.sensors(1500).drop(columns="time")
    for model, source in (
        (classifier_run, corpus),
        (regressor_run, support.packed(steps, tmp_path / "b.zarr")),
    ):
        for out in ("parts", "one.csv"):
            assert cli("predict", model, source, f"--out={tmp_path / out}", "--overwrite")[0] == 0
        own, whole = pd.read_parquet(tmp_path / "parts"), pd.read_csv(tmp_path / "one.csv")
        assert len(list(tmp_path.glob("parts/*.parquet"))) > 2
        np.testing.assert_allclose(own.iloc[:, -2:], whole.iloc[:, -2:], atol=1e-4)


def test_a_second_attempt_keeps_finished_parts_and_other_answers_are_safe(
    cli, refused, tmp_path, fleet, imputer_run, monkeypatch
):
    command = "impute", imputer_run, fleet, f"--out={tmp_path}/parts"
    cli(*command)
    expected, table, made = pd.read_parquet(tmp_path / "parts"), Parts.table, []
    for name in ("_SUCCESS", "part-000001.parquet"):
        (tmp_path / "parts" / name).unlink()
    monkeypatch.setattr(Parts, "table", lambda self, n: made.append(n) or table(self, n))
    assert (cli(*command)[0], made, (tmp_path / "parts/_SUCCESS").exists()) == (0, [1], True)
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "parts"), expected)
    assert "holds other answers" in refused(*command, "--mark")
    assert "holds other files" in refused(*command[:3], f"--out={fleet}/values", "--overwrite")
