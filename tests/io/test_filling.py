"""Writers, where some gaps stay and where a table is large."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

from tests.io.written import as_bytes
from tst_jax.io import text
from tst_jax.io.read import read
from tst_jax.io.schema import Schema
from tst_jax.io.tables import output

IMPUTE = Schema(task="imputation", in_place=True)
TABLE = pd.DataFrame({"step": range(5), "v": [1, np.nan, 3, np.nan, -200]})


def with_first_gap_filled(source):
    values = np.array(source.series.values)
    values[0, 1] = 2
    return values


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("x.csv", "step,v\n0,1\n1,{}\n2,3\n3,NA\n4,-200\n"),
        ("x.ts", "@problemName x\n@univariate true\n@classLabel false\n@data\n1,{},3,?,4\n"),
    ],
)
def test_a_gap_that_stays_keeps_its_spelling(tmp_path, name, content):
    (path := tmp_path / name).write_text(content.format("?"))
    source = read(path, IMPUTE.replace(missing_value=("-200",)))
    written = as_bytes(source.filled_file(with_first_gap_filled(source), path))
    assert written.decode() == content.format(2)


@pytest.mark.parametrize("given", ["csv", "xlsx", "parquet"])
@pytest.mark.parametrize("wanted", ["csv", "xlsx", "parquet"])
def test_a_gap_that_stays_has_no_mark_and_no_band(tmp_path, given, wanted):
    path, out = tmp_path / f"x.{given}", tmp_path / f"y.{wanted}"
    path.write_bytes(as_bytes(output.frame_content(TABLE, path)))
    source = read(path, IMPUTE)
    values = with_first_gap_filled(source)
    out.write_bytes(as_bytes(source.filled_file(values, out, True, bands={"_q": values + 1})))
    opened = {"csv": pd.read_csv, "xlsx": pd.read_excel, "parquet": pd.read_parquet}[wanted](out)
    expected = [[1, 2, 3, np.nan, -200], [0, 1, 0, 0, 0], [1, 3, 3, np.nan, -200]]
    np.testing.assert_array_equal(opened[["v", "v_filled", "v_q"]].T, expected)
    if wanted == "csv":
        assert len({line.count(",") for line in out.read_text().splitlines()}) == 1


@pytest.mark.parametrize("given", [TABLE, TABLE[["v"]].to_numpy()], ids=["frame", "array"])
def test_an_object_keeps_the_codes_that_stay_and_is_not_changed(given):
    source = read(given, IMPUTE.replace(missing_value=("-200",)))
    filled = source.filled(with_first_gap_filled(source), {})
    np.testing.assert_array_equal(np.asarray(filled)[:, -1], [1, 2, 3, np.nan, -200])
    assert np.isnan(np.asarray(given)[1, -1])


def test_a_nested_frame_comes_back_with_its_ids():
    cells = [pd.Series([1, np.nan, 3], [5, 6, 7]), pd.Series([np.nan, 4.0])]
    source = read(pd.DataFrame({"v": cells}, index=["b", "a"]), IMPUTE)
    filled = source.filled(np.nan_to_num(source.series.values, nan=2), {})
    assert {name: own.to_dict() for name, own in filled.v.items()} == {
        "b": {5: 1, 6: 2, 7: 3},
        "a": {0: 2, 1: 4},
    }


def wide_frame(rows, kind=float):
    values = np.random.default_rng(0).normal(size=(rows, 100)).round(2).astype(kind)
    values[values > 2] = np.nan
    index = pd.date_range("2024-01-01", periods=rows, freq="min", name="time")
    return pd.DataFrame(values, index, [f"sensor {i}x" for i in range(100)])


@pytest.mark.skipif(pd.__version__ < "3", reason="earlier versions copy a frame to reindex it")
@pytest.mark.parametrize("kind", [np.float32, np.float64])
def test_a_frame_is_not_copied_to_be_filled(kind):
    frame = wide_frame(20_000, kind)
    values = frame.fillna(0).to_numpy()[None]
    tracemalloc.start()
    source = read(frame, IMPUTE)
    filled = source.filled(values, {})
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < values.nbytes / 2
    pd.testing.assert_frame_equal(filled, frame.fillna(0))


@pytest.mark.parametrize("index", [True, False])
def test_parquet_in_pieces_is_parquet_at_once(tmp_path, monkeypatch, index):
    frame = wide_frame(50).assign(note="ok", count=3, single=np.float32(1.5))
    frame = frame if index else frame.reset_index()
    frame.to_parquet(path := tmp_path / "x.parquet")
    monkeypatch.setattr(output, "GROUP_CELLS", 2000)
    source = read(path, IMPUTE)
    path.write_bytes(as_bytes(source.filled_file(np.nan_to_num(source.series.values), path)))
    pd.testing.assert_frame_equal(pd.read_parquet(path), frame.fillna(0), check_freq=False)


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-be", "cp1252"])
def test_a_file_of_many_pieces_keeps_its_encoding(tmp_path, monkeypatch, encoding):
    monkeypatch.setattr(text, "PIECE_BYTES", 4000)
    monkeypatch.setattr(text, "_BLOCK", 2000)
    content = "v,note\n1,ok\n{},ok\n" + "3,ok\n4,ok\n" * 1000 + "5,café\n"
    (path := tmp_path / "x.csv").write_bytes(content.format("").encode(encoding))
    source = read(path, IMPUTE)
    written = as_bytes(source.filled_file(with_first_gap_filled(source), path))
    assert written == content.format(2).encode(encoding)


@pytest.mark.parametrize("gap", ["{0 ?}", "?,0,{2.5}"], ids=["sparse", "weighted"])
def test_an_arff_row_is_filled_whatever_its_form(tmp_path, gap):
    header = "@attribute a numeric\n@attribute b numeric\n@data\n"
    (path := tmp_path / "x.arff").write_text(f"{header}1,5\n{gap}\n3,4\n")
    schema = IMPUTE.replace(layout="long")
    source = read(path, schema)
    path.write_bytes(as_bytes(source.filled_file(np.nan_to_num(source.series.values, nan=2), path)))
    assert read(path, schema).series.values.tolist() == [[[1, 5], [2, 0], [3, 4]]]
    assert ("{2.5}" in path.read_text()) == ("{2.5}" in gap)


def test_an_empty_row_of_a_frame_with_mixed_cells_stays_empty():
    times = pd.date_range("2024-01-01", periods=3)
    frame = pd.DataFrame({"time": times, "v": [1, np.nan, 3], "note": ["x", "y", 2]})
    frame = frame.reindex([0, 9, 1, 2])
    source = read(frame, IMPUTE)
    filled = source.filled(with_first_gap_filled(source))
    np.testing.assert_array_equal(filled.v, [1, np.nan, 2, 3])
