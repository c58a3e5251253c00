"""Gaps that stay empty, because they are too long or at an end."""

from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

import tst_jax
from tests import support
from tst_jax import InputError

PATTERN = "..1.1...1....1."


@pytest.fixture(scope="module")
def model(imputer_run):
    return tst_jax.load(imputer_run)


def table_of(patterns, minutes=None):
    """A pattern of rain for each station, with `.` for a gap."""
    rows = [
        (name, minutes[i] if minutes else 30 * i, np.nan if cell == "." else 1.0)
        for name, pattern in enumerate(patterns)
        for i, cell in enumerate(pattern)
    ]
    table = pd.DataFrame(rows, columns=["station", "time", "rain"])
    return table.assign(time=pd.to_datetime(table.time, unit="m"), heat=20.0, pressure=1060.0)


def after_filling(model, patterns, max_gap=None, inside=False, minutes=None):
    """The patterns, with `2` for a fill."""
    table = table_of(patterns, minutes)
    filled = model.impute(table, max_gap=max_gap, inside=inside)
    cells = np.select([table.rain.notna(), filled.rain.notna()], ["1", "2"], ".")
    return pd.Series(cells).groupby(table.station).sum().tolist()


@pytest.mark.parametrize(
    ("max_gap", "inside", "expected"),
    [
        (None, True, "..121222122221."),
        (0, False, PATTERN),
        (1, False, "..121...1....12"),
        ("3", True, "..1212221....1."),
        ("1h", False, "22121...1....12"),
        ("1h 20min", False, "22121...1....12"),
        (timedelta(minutes=90), False, "221212221....12"),
        (np.timedelta64(2, "h"), False, "221212221222212"),
    ],
)
def test_a_gap_is_filled_whole_or_not_at_all(model, max_gap, inside, expected):
    assert after_filling(model, [PATTERN], max_gap, inside) == [expected]


def test_each_series_has_its_own_ends_in_whichever_block(model, monkeypatch):
    monkeypatch.setattr("tst_jax.series.CHUNK_CELLS", 8)
    assert after_filling(model, ["1.1.", ".1.1..1"], 1) == ["1212", "2121..1"]
    assert after_filling(model, ["1.1.", ".1.1..1"], inside=True) == ["121.", ".121221"]


def test_absent_rows_count_towards_a_gap(model):
    assert after_filling(model, ["11.1.11"], "1h", minutes=[0, 30, 60, 90, 120, 210, 240]) == [
        "1121.11"
    ]


@pytest.mark.parametrize("max_gap", ["soon", "1M", "-1", 1.5, True, "2 months"])
def test_what_is_no_length_is_refused(model, max_gap):
    with pytest.raises(InputError, match="whole number of steps, or a time"):
        after_filling(model, [PATTERN], max_gap)


def test_the_method_and_the_command(cli, model, imputer_run, tmp_path):
    frame = support.sensors(60, seed=1).ffill().bfill()
    frame.loc[[0, 10, 11, 20, 21, 22], "heat"] = np.nan
    left = [0, 20, 21, 22]
    filled = model.impute(frame, [0.1], max_gap="2h", inside=True)
    expected = model.impute(frame, [0.1])
    expected.loc[left, ["heat", "heat_q0.1"]] = np.nan
    pd.testing.assert_frame_equal(filled, expected)

    frame.to_csv(path := tmp_path / "x.csv", index=False)
    flags = "--max-gap=2", "--inside", "--mark", f"--out={tmp_path}/y.csv"
    assert "Filled 2 cells, and left 4" in cli("impute", imputer_run, path, *flags)[2]
    written = pd.read_csv(tmp_path / "y.csv")
    np.testing.assert_allclose(written.heat, filled.heat, rtol=1e-6)
    assert np.flatnonzero(written.heat_filled).tolist() == [10, 11]

    with pytest.raises(InputError, match="no dates or times of day"):
        model.impute(frame[list(model.channels)].to_numpy(), max_gap="2h")
