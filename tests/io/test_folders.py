"""A folder is one table: its files keep their times, and may be sparse."""

import logging
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests import support
from tst_jax import InputError
from tst_jax.corpus import pack
from tst_jax.corpus.reader import read
from tst_jax.io.schema import Schema
from tst_jax.io.tables import opening

VISITS = {
    "ann": "00:00,Age,71\n00:00,Pulse,80\n01:00,Pulse,84\n01:00,Pulse,88\n26:00,Vent,1\n",
    "bo": "00:00,Age,35\n02:00,Sugar,5.5\n",
}


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    caplog.set_level(logging.INFO)
    Path("all").mkdir()


def folder_and_corpus(schema=Schema()):
    pack.pack(["all"], "all.zarr", schema)
    return read("all", schema).series, read("all.zarr").series


def write_days(first, count, form):
    for number, day in enumerate(pd.date_range(first, periods=count)):
        times = pd.date_range(day, periods=12, freq="2h")
        frame = pd.DataFrame({"time": times.strftime(form), "flow": number + np.arange(12) / 16})
        frame.to_csv(f"all/day{number}.csv", index=False)


def test_all_the_files_settle_whether_the_day_is_first():
    write_days("2023-09-03", 12, "%d/%m/%Y %H:%M")
    for series in folder_and_corpus(Schema(id_column="")):
        expected = pd.date_range("2023-09-03", periods=144, freq="2h")
        np.testing.assert_array_equal(series.times, [expected])


@pytest.mark.parametrize("left", ["time,flow\n", ""])
def test_a_file_without_rows_is_named_and_passed_over(left, caplog):
    write_days("2023-09-03", 10, "%Y-%m-%d %H:%M")
    Path("all/day4.csv").write_text(left)
    for series in folder_and_corpus(Schema(id_column="")):
        assert np.flatnonzero(np.isnan(series.values)).tolist() == list(range(48, 60))
    warnings = [x.message for x in caplog.records if x.levelno == logging.WARNING]
    assert sum("day4.csv" in message for message in warnings) == 2


def test_sparse_records_have_the_union_of_their_variables_and_may_have_static_ones():
    for name, rows in VISITS.items():
        Path(f"all/{name}.csv").write_text("Time,Parameter,Value\n" + rows)
    Path("outcomes.csv").write_text("id,days,well\ncy,3,no\nbo,9,yes\nann,4,no\n")
    schema = Schema(
        "classification", labels="outcomes.csv", target_column=("well",), duplicates="mean",
        static_columns=("Age",), step="1h",
    )  # fmt: skip
    for series in folder_and_corpus(schema):
        assert series.targets.tolist() == ["no", "yes"]
        assert series.lengths.tolist() == [27, 3]
        ann, bo = (pd.DataFrame(x, columns=series.channels) for x in series.values)
        assert ann["Pulse"].dropna().to_dict() == {0: 80, 1: 86}
        assert ann["Vent"].dropna().to_dict() == {26: 1}
        assert bo["Sugar"].dropna().to_dict() == {2: 5.5}
        assert ann["Age"].tolist() == [71] * 27


def test_a_model_reads_records_that_lack_some_of_its_variables_or_have_others():
    for name, rows in VISITS.items():
        Path(f"all/{name}.csv").write_text("Time,Parameter,Value\n" + rows)
    schema = read("all", Schema("imputation", duplicates="mean")).schema_for_more()
    Path("later.csv").write_text("Time,Parameter,Value\n00:00,Sugar,7.5\n01:00,Salt,140\n")
    series = read("later.csv", schema).series
    assert series.channels == ("Age", "Pulse", "Vent", "Sugar")
    assert np.argwhere(~np.isnan(series.values[0])).tolist() == [[0, 3]]


def test_progress_is_shown_and_a_mistake_ends_the_reading(monkeypatch, caplog):
    write_days("2023-09-03", 30, "%Y-%m-%d %H:%M")
    Path("all/day1.csv").write_text(Path("all/day1.csv").read_text().replace("1.25", "1.2x5"))
    monkeypatch.setattr(opening, "NOTICE_SECONDS", 0)
    with pytest.raises(InputError, match=r"day1\.csv, line 6, column 'flow'"):
        read("all")
    assert "Reading files: 2 of 30" in caplog.text and "3 of 30" not in caplog.text


def random_table(rng):
    """A few series in one table, with blanks and absent rows, and perhaps late or uneven ones."""
    step = pd.Timedelta(str(rng.choice(["1s", "10min", "1h", "1D"])))
    pace = rng.choice(["even", "late", "uneven"])
    parts = []
    for name in ("east", "north", "west"):
        count = rng.integers(40, 90)
        places = np.sort(rng.choice(100, count, replace=False)).astype(float)
        places += (pace == "late") * 0.2 * (rng.random(count) < 0.2)
        places = rng.exponential(size=count).cumsum() if pace == "uneven" else places
        times = (pd.Timestamp("2023-03-25 22:00") + step * pd.Index(places)).round("us")
        cells = np.where(rng.random((count, 3)) < 0.1, np.nan, rng.normal(size=(count, 3)).round(3))
        frame = pd.DataFrame(cells, columns=["heat", "rain", "wind"])
        parts.append(frame.assign(station=name, time=times))
    table = pd.concat(parts, ignore_index=True)
    if rng.random() < 0.4:
        table["time"] = table["time"].dt.tz_localize("UTC").dt.tz_convert("Europe/Rome")
    return table


@pytest.mark.parametrize("seed", range(12))
def test_one_table_is_the_same_series_in_every_form(seed):
    rng = np.random.default_rng(seed)
    table = random_table(rng)
    schema = Schema(["imputation", "forecasting"][seed % 2], step=None if seed % 6 < 5 else "2h")
    table.to_csv("one.csv", index=False)
    table.to_parquet("one.parquet")
    frames = [own.drop(columns="station") for _, own in table.groupby("station")]
    for name, own in zip(table["station"].unique(), frames, strict=True):
        own.to_csv(f"all/{name}.csv", index=False)
    indexed = [own.set_index("time") for own in frames]
    forms = {
        "Parquet": "one.parquet",
        "frame": table,
        "folder": "all",
        "frames": indexed,
        "panel": table.set_index(["station", "time"]),
        "nested panel": pd.DataFrame([{c: own[c] for c in own} for own in indexed]),
    }
    found = {name: support.series_of(form, schema=schema) for name, form in forms.items()}
    for source in ("one.csv", "all"):
        pack.pack([source], f"{source}.zarr", schema)
        found[f"corpus of {source}"] = read(f"{source}.zarr").series
    expected = read("one.csv", schema).series
    assert len(expected) == 3 and expected.dated
    for name, series in found.items():
        assert (series.channels, series.axis.step) == (expected.channels, expected.axis.step), name
        for field in ("values", "lengths", "instants"):
            np.testing.assert_array_equal(getattr(series, field), getattr(expected, field), name)
        # Text has no name for its zone, so it cannot say where in a gap the clocks changed.
        seen = expected.observed_steps
        np.testing.assert_array_equal(series.times[seen], expected.times[seen], name)
