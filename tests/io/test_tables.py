"""What a table's columns and rows are taken to mean, and what is refused."""

import gzip
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest

from tests.io.written import as_bytes
from tst_jax import InputError
from tst_jax.io import limits
from tst_jax.io.read import read
from tst_jax.io.schema import Schema
from tst_jax.io.tables.output import frame_content
from tst_jax.jobs.forecast.answers import future_times

NAN = np.nan


@pytest.fixture
def table(tmp_path):
    def parse(text, schema=None, **settings):
        (tmp_path / "x.csv").write_text(text.replace(" / ", "\n") + "\n")
        return read(tmp_path / "x.csv", schema or Schema(**settings))

    return parse


@pytest.mark.parametrize(
    ("text", "settings", "expected"),
    [
        ("date,a,b / ,-,- / 2024-01-02,1,2", {}, [[1, 2]]),
        (
            "steps,sample,Ts / 7,0.5,3.1 / 0,0.5,2.4 / 7,1.5,9",
            {},
            [[7, 0.5, 3.1], [0, 0.5, 2.4], [7, 1.5, 9]],
        ),
        ("1.5,2 / 3.5,4", {}, [[1.5, 2], [3.5, 4]]),
        ("0,1 / 1.5,2 / 3.5,4", {}, [[1.5, 2], [3.5, 4]]),
        ("# a b / 1.5 2 / 3.5 4", {}, [[1.5, 2], [3.5, 4]]),
        ("v / 1,5 / 2,25", {}, [[1.5], [2.25]]),
        ("v / 1 /  / 3", {}, [[1], [NAN], [3]]),
        ("a,b / 5,2 / , / 3,4 / , / ,", {}, [[5, 2], [NAN, NAN], [3, 4]]),
        ("date,a,b / 2024-01-01,, / 2024-01-02,1,2", {}, [[NAN, NAN], [1, 2]]),
        ("T,RH / 21,40 / 19,41 / 22,47 / 21,45", {}, [[21, 40], [19, 41], [22, 47], [21, 45]]),
        ("t,a / 2,5 / 0,3 / 1,4", {}, [[3], [4], [5]]),
        ("time,a / 23:59,1 / 00:00,2 / 00:01,3", {}, [[1], [2], [3]]),
        ("a;b / 1,234;2,5 / 2,345;3", {}, [[1.234, 2.5], [2.345, 3]]),
        ("a;b / 1.234;2,5 / 2.345;3", {}, [[1234, 2.5], [2345, 3]]),
        ("a;b / 1,234;2 / 2,345;3", {"decimal": "."}, [[1234, 2], [2345, 3]]),
        ("a;b / 1,234;2 / 2,345;3", {"decimal": ","}, [[1.234, 2], [2.345, 3]]),
        ("date,a / 02/01/2024,1 / 01/02/2024,2", {"day_first": True}, [[1], [2]]),
        ("date,a / 02/01/2024,1 / 01/02/2024,2", {"day_first": False}, [[2], [1]]),
        ("time,a / 1,1 / 2,2 / 2,4 / 3,5", {"duplicates": "mean"}, [[1], [3], [5]]),
        ("time,a / 1,1 / 2,2 / 2,4 / 3,5", {"duplicates": "keep"}, [[1], [2], [4], [5]]),
        (
            "time,a / 2023-10-29 01:00,1 / 2023-10-29 02:00,2 / 2023-10-29 02:00,3 / 2023-10-29 "
            "03:00,4",
            {"timezone": "Europe/Rome"},
            [[1], [2], [3], [4]],
        ),
        (
            "time,a / 2024-03-31 01:00+01:00,1 / 2024-03-31 03:00+02:00,2 / 2024-03-31 "
            "04:00+02:00,3",
            {},
            [[1], [2], [3]],
        ),
        ("time,a / 1,1 / 2,2 / 3,3 / 6,4", {}, [[1], [2], [3], [NAN], [NAN], [4]]),
        ("date,a / 2024-01,1 / 2024-02,2 / 2024-03,3 / 2024-05,4", {}, [[1], [2], [3], [NAN], [4]]),
        ("a,b,c / 5,2,3 / 4,5,6", {"channels": (" C", "a")}, [[3, 5], [6, 4]]),
    ],
)
def test_one_series(table, text, settings, expected):
    np.testing.assert_array_equal(
        table(text, task="imputation", **settings).series.values, [expected]
    )


@pytest.mark.parametrize(
    ("text", "settings", "message"),
    [
        (
            "a,b / 1,2 / 3,oops / 5,6",
            {},
            r"x\.csv, line 3, column 'b': 'oops' is not a number.*data\.missing_value",
        ),
        (
            "date,a,b / 2024-01-01,x,1 / 2024-01-02,1,2 / 2024-01-03,1,2",
            {},
            "line 2, column 'a': 'x' is not a number",
        ),
        (
            "t,a / 10:00:00,E / 10:01:00,E / " + " / ".join(f"11:0{i}:00,1" for i in range(5)),
            {},
            "line 2, column 'a': 'E'",
        ),
        ("1,2,3 / 4,5,6 / 7,8", {"layout": "rows"}, "line 3: it has 2 cells where 3 .* cut off"),
        ("a,b / 1,2 / 3,-Inf", {}, "line 3, column 'b': '-Inf' is infinite"),
        ("a,b,c / 1,2,3 / 4,5,6 / 7,8", {}, "line 4: it has 2 cells where 3 .* cut off"),
        ("a,b / 1,2 / 3,4,5 / 6,7", {}, "line 3: it has 3 cells where 2"),
        ('a,b / 1,2 / 3,"4 / 5,6', {}, "line 3: a quote is never closed"),
        ("a,b", {}, "no rows of data"),
        (" ", {}, "is empty"),
        ("a,b / x,y / z,w", {}, "no column of numbers"),
        ("a,a / 1,2", {}, "two columns called 'a'"),
        ("a;b / 1,234;2 / 2,345;3", {}, r"line 2, column 'a': 1,234 could .*data\.decimal"),
        (
            "date,a / 02/01/2024,1 / 03/01/2024,2",
            {},
            r"line 2.*day or the month first.*data\.day_first",
        ),
        ("date,a / 13/01/2024,1 / 14/01/2024,1 / 01/15/2024,2", {}, "line 4.*other way round"),
        (
            "date,a / 2024-01-01,1 / 2024-01-02,1 / 2024-02-30,2",
            {},
            "line 4.*'2024-02-30' is not a time",
        ),
        (
            "time,a / 1,1 / 2,2 / 2,4",
            {},
            r"line 4.*also on line 3.*data\.id_column.*data\.timezone.*data\.duplicates",
        ),
        ("heat,b / 1,2", {"channels": ("haet",)}, "no column 'haet'.*Did you mean 'heat'"),
        (
            "a,y / 1,2 / 4,3",
            {"channels": ("a", "y"), "target_column": ("y",), "window": 1},
            "give the answer away",
        ),
    ],
)
def test_refusals(table, text, settings, message):
    with pytest.raises(InputError, match=message):
        table(text, **settings)


def test_a_text_column_that_tells_equal_times_apart_is_the_id(table):
    source = table("time,wind,place,a / 1,N,x,1 / 1,N,y,2 / 2,S,x,3 / 2,N,y,4")
    series = source.series
    assert (series.ids.tolist(), series.values[..., 0].tolist(), source.schema.left_out) == (
        ["x", "y"],
        [[1, 3], [2, 4]],
        "wind (text)",
    )


def test_a_model_finds_its_columns_by_name_or_else_by_position(table):
    schema = (
        table("id,Heat,load,label / a,1,2,x / a,3,4,x / b,5,6,y / b,7,8,y", task="classification")
    ).schema_for_more()
    for text in ("extra, LOAD ,heat / 9,2,1.5 / 9,4,3", "1.5,2 / 3,4"):
        assert table(text, schema).series.values.tolist() == [[[1.5, 2], [3, 4]]]
    with pytest.raises(InputError, match="no column 'load', which the model takes"):
        table("heat,other / 1,2 / 3,4", schema)


def test_a_code_is_missing_only_where_it_stands_out(table):
    series = table("a,b / 5,-190 / -200,-200 / 6,-150 / -200,-200 / 7,-100").series
    assert np.isnan(series.values[0]).sum(axis=0).tolist() == [2, 0]


def test_absent_timestamps_are_inserted_in_the_files_dialect(table, tmp_path):
    source = table(
        'Date;Hour;"v";note / 30/01/2024;22;1,5;"a;b" / 30/01/2024;23;;c / 31/01/2024;1;4;d / '
        "31/01/2024;2;5;e"
    )
    content = as_bytes(
        source.filled_file(
            np.nan_to_num(source.series.values, nan=2.5), tmp_path / "y.csv", mark=True, insert=True
        )
    )
    assert content.decode().splitlines() == [
        'Date;Hour;"v";note;v_filled',
        '30/01/2024;22;1,5;"a;b";0',
        "30/01/2024;23;2,5;c;1",
        "31/01/2024;0;2,5;;1",
        "31/01/2024;1;4;d;0",
        "31/01/2024;2;5;e;0",
    ]


@pytest.mark.parametrize("insert", [False, True])
@pytest.mark.parametrize(
    ("source", "target"),
    [
        ("xlsx", "xlsx"),
        ("parquet", "parquet"),
        ("parquet", "xlsx"),
        ("xlsx", "csv"),
        ("csv", "parquet"),
    ],
)
def test_filling_across_formats(tmp_path, source, target, insert):
    frame = pd.DataFrame(
        {
            "time": pd.to_datetime(["2024-01-01", "2024-01-02", "2024-01-03", "2024-01-05"]),
            "v": [1.5, NAN, 3, 4],
            "note": "x",
        }
    )
    (tmp_path / f"x.{source}").write_bytes(as_bytes(frame_content(frame, tmp_path / f"x.{source}")))
    given, out = read(tmp_path / f"x.{source}"), tmp_path / f"y.{target}"
    out.write_bytes(
        as_bytes(
            given.filled_file(
                np.nan_to_num(given.series.values, nan=9), out, mark=False, insert=insert
            )
        )
    )
    again = read(out)
    np.testing.assert_array_equal(again.series.values.ravel(), [1.5, 9, 3, 9 if insert else NAN, 4])
    assert again.schema.left_out == "note (text)"


@pytest.mark.parametrize(
    ("times", "following"),
    [
        (["2024-01-31", "2024-02-29", "2024-03-31"], ["2024-04-30", "2024-05-31"]),
        (["2024-01-15", "2024-02-15", "2024-03-15"], ["2024-04-15", "2024-05-15"]),
        (pd.bdate_range("2024-01-01", "2024-01-11").astype(str), ["2024-01-12", "2024-01-15"]),
        (["2024-01-01 23:00", "2024-01-01 23:30"], ["2024-01-02 00:00", "2024-01-02 00:30"]),
    ],
)
def test_times_continue_by_the_calendar(table, times, following):
    source = table(" / ".join(["date,v", *(f"{time},1.5" for time in times)]))
    assert source.series.lengths == [len(times)]
    np.testing.assert_array_equal(
        future_times(source.series, source.series.lengths, 2)[0], pd.to_datetime(following)
    )


def test_formulas_stay_text_and_negative_numbers_stay_numbers(tmp_path):
    frame = pd.DataFrame({"=id": ["=1+1", "@x", "-5", "-a"], "v": [-1.5, 2, 3, 4]})
    assert as_bytes(frame_content(frame, tmp_path / "x.csv")).decode().split() == [
        "'=id,v",
        "'=1+1,-1.5",
        "'@x,2.0",
        "-5,3.0",
        "'-a,4.0",
    ]
    cell = openpyxl.load_workbook(
        io.BytesIO(as_bytes(frame_content(frame, tmp_path / "x.xlsx")))
    ).active["A2"]
    assert (cell.value, cell.data_type) == ("=1+1", "s")


@pytest.mark.parametrize(
    ("limit", "content", "message"),
    [
        ("UNPACKED_BYTES", "a,b\n" + "1,2\n" * 99, "unpacks to more than the limit of 50"),
        ("LINE_BYTES", "a\n" + "1" * 120, "a line over the limit of 50"),
        ("CHANNELS", ",".join(["1.5"] * 51), "51 channels, over the limit of 50"),
        ("STEPS", "a\n" + "1\n" * 51, "51 steps, over the limit of 50"),
        ("CELLS", "id,a\n" + "x,1\n" * 20 + "y,1\nz,1\n", "over the limit of 50 cells"),
    ],
    ids=range(5),
)
def test_limits(tmp_path, monkeypatch, limit, content, message):
    monkeypatch.setattr(limits, limit, 50)
    (tmp_path / "x.csv.gz").write_bytes(gzip.compress(content.encode()))
    with pytest.raises(InputError, match=message):
        read(tmp_path / "x.csv.gz", Schema(task="imputation"))


def test_the_limits_admit_the_largest_public_sets():
    assert read(np.zeros((2, 144, 963))).series.num_channels == 963
    assert read(np.zeros((2, 17984, 6))).series.lengths.tolist() == [17984] * 2


def test_a_stray_byte_in_utf8_is_reported(tmp_path, caplog):
    (tmp_path / "x.csv").write_bytes("été,é\n1,2\n".encode() + b"3,\xff\n")
    with pytest.raises(InputError, match="line 3"):
        read(tmp_path / "x.csv")
    assert "is not Unicode" in caplog.text


def test_a_sheet_of_notes_is_passed_over_and_two_of_data_need_a_choice(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Exported on Monday"])
    for title, value in (("one", 1.234), ("two", 5)):
        sheet = book.create_sheet(title)
        for row in (["v"], [value], [value]):
            sheet.append(row)
        book.save(tmp_path / f"{title}.xlsx")
    assert read(tmp_path / "one.xlsx").series.values.ravel().tolist() == [1.234] * 2
    assert (
        read(tmp_path / "two.xlsx", Schema(sheet="two")).series.values.ravel().tolist() == [5] * 2
    )
    with pytest.raises(InputError, match=r"sheets one, two. Choose one with data\.sheet"):
        read(tmp_path / "two.xlsx")


STAMPS = pd.date_range("2024-01-01", periods=3, freq="D", tz="Europe/Rome")


@pytest.mark.parametrize(
    "source",
    [
        pd.Series([1.0, NAN, 3], STAMPS, name="v"),
        pd.DataFrame({" v ": [1, None, 3], "w": [4, 6, 5]}, [7, 7, 2]).astype({" v ": "Float32"}),
        pd.DataFrame(np.array([[1, 2], [NAN, NAN], [3, 1]], np.float32)),
        pd.DataFrame({"v": [1, NAN, 3]}, pd.MultiIndex.from_arrays([list("aab"), [0, 1, 0]])),
    ],
    ids=range(4),
)
def test_a_frame_comes_back_with_its_own_index_names_and_types(source):
    given = read(source, Schema(task="imputation"))
    filled, expected = (
        given.filled(np.nan_to_num(given.series.values, nan=9)),
        source.fillna(9),
    )
    assert type(filled) is type(source)
    pd.testing.assert_frame_equal(pd.DataFrame(filled), pd.DataFrame(expected))
