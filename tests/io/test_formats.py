"""One data set in every format, layout and spelling gives the same arrays."""

import gzip
import zipfile

import numpy as np
import pandas as pd
import pytest
from sktime.datatypes import convert_to

from tests.io.test_panels import arff_text, ts_text
from tests.io.written import as_bytes, instants
from tst_jax.io.read import read
from tst_jax.io.schema import Schema

X = (np.random.default_rng(0).uniform(-900, 3000, (3, 14, 2))).round(2)
X[0, 3, 0] = X[2, 5, 1] = np.nan
IDS, LABELS, CHANNELS = ["007", "NA", "é"], ["01", "Na", "née"], ("température", "load")
TIMES = pd.date_range("2024-03-20 18:00", periods=14, freq="h")
LONG = pd.DataFrame(
    {
        "id": np.repeat(IDS, 14),
        "time": np.tile(TIMES, 3),
        CHANNELS[0]: X[..., 0].ravel(),
        CHANNELS[1]: X[..., 1].ravel(),
        "label": np.repeat(LABELS, 14),
    }
)
WIDE = pd.DataFrame(
    {"id": IDS}
    | {f"{name}_{t}": X[:, t, c] for c, name in enumerate(CHANNELS) for t in range(14)}
    | {"label": LABELS}
)
CLASSIFY = Schema(task="classification")


def csv(frame=LONG, **options):
    return frame.to_csv(**{"index": False, "lineterminator": "\n"} | options)


def with_time(**columns):
    return csv(pd.concat([pd.DataFrame(columns), LONG.drop(columns="time")], axis=1))


def grouped(marks, **options):
    def spell(value):
        return "" if np.isnan(value) else f"{value:,.2f}".translate(str.maketrans(",.", marks))

    return csv(LONG.assign(**{name: LONG[name].map(spell) for name in CHANNELS}), **options)


WHEN = LONG["time"].dt
SPELLINGS = {
    "clean": csv(),
    **{
        name: csv().encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    "CRLF": csv(lineterminator="\r\n"),
    "CR": csv(lineterminator="\r"),
    "no last line end": csv().rstrip(),
    **{f"delimiter {sep!r}": csv(sep=sep) for sep in ";\t|"},
    "spaces around cells": csv().replace(",", " , "),
    "all quoted": csv(quoting=1),
    "decimal commas": csv(sep=";", decimal=","),
    "quoted decimal commas": csv(decimal=","),
    "1,234.50": grouped(",."),
    "1.234,50": grouped(".,", sep=";"),
    "1 234,50": grouped("\xa0,", sep="\t"),
    "titles": "Plant report\nExported,2024-05-01\n\n" + csv(),
    "padded titles": "Plant report,,,,\n,,,,\n" + csv(),
    "sep line": "sep=;\n" + csv(sep=";"),
    "units": csv().replace("\n", "\n,,°C,kW,\n", 1),
    "full units": csv().replace("\n", "\n[-],[UTC],[°C],[kW],[-]\n", 1),
    "empty rows and columns": "".join(f",{line},,\n,,,,,,,\n\n" for line in csv().splitlines()),
    "pandas index": csv(index=True),
    "row counter": csv(LONG.assign(No=np.arange(1, 43))),
    "interleaved and reversed": csv(LONG.sort_values("time", ascending=False, kind="stable")),
    **{
        f"missing as {word}": csv(na_rep=word)
        for word in ("NA", "NaN", "null", "#N/A", "?", "-", "-200", "-200.0", "FAULT")
    },
    "ISO with T and Z": csv(date_format="%Y-%m-%dT%H:%M:%SZ"),
    "day first": csv(date_format="%d/%m/%Y %H:%M"),
    "dotted": csv(date_format="%d.%m.%y %H:%M"),
    "month first": csv(date_format="%m/%d/%Y %I:%M %p"),
    "month names": csv(date_format="%d %b %Y %H:%M"),
    "offsets": with_time(
        time=[
            t.tz_localize("UTC").tz_convert(["Europe/Rome", "Asia/Tokyo"][t.hour % 2]).isoformat()
            for t in LONG["time"]
        ]
    ),
    "epoch": with_time(timestamp=WHEN.as_unit("s").astype(int)),
    "epoch ms": with_time(time=WHEN.as_unit("ms").astype(int)),
    "Excel": with_time(
        date=((LONG["time"] - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1)).round(8)
    ),
    "date and time": with_time(Date=WHEN.strftime("%d/%m/%Y"), Time=WHEN.strftime("%H.%M.%S")),
    "date and hour": with_time(date=WHEN.strftime("%Y%m%d"), hour=WHEN.hour),
    "parts": with_time(year=WHEN.year, month=WHEN.month, day=WHEN.day, hour=WHEN.hour),
}


def save(path, content):
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def zipped(path, name, content):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(name, content)


def folder(path):
    path.mkdir()
    for name, part in LONG.groupby("id"):
        save(path / f"{name}.csv", csv(part[["time", *CHANNELS[:: -1 if name == "NA" else 1]]]))
    save(
        path / "labels.csv",
        csv(pd.DataFrame({"file": [f"{name}.csv" for name in IDS], "label": LABELS})[::-1]),
    )


FILES = {
    "x.ts": lambda path: save(path, ts_text(X, LABELS)),
    "x.ts.gz": lambda path: save(path, gzip.compress(ts_text(X, LABELS, stamps=True).encode())),
    "x.arff": lambda path: save(path, arff_text(X, LABELS)),
    "ts.zip": lambda path: zipped(path, "x.ts", ts_text(X, LABELS)),
    "x.npz": lambda path: np.savez(path, X=X, y=LABELS),
    "long.csv.gz": lambda path: save(path, gzip.compress(csv().encode())),
    "long.zip": lambda path: zipped(path, "in/long.csv", csv()),
    "long.tsv": lambda path: save(path, csv(sep="\t")),
    "no time.csv": lambda path: save(path, csv(LONG.drop(columns="time"))),
    "long.xlsx": lambda path: LONG.to_excel(path, startrow=2, startcol=1),
    "long.parquet": lambda path: LONG.to_parquet(path),
    "wide.csv": lambda path: save(path, csv(WIDE)),
    "shuffled wide.csv": lambda path: save(
        path, csv(WIDE[sorted(WIDE.columns, key=lambda name: ("load" in name, name))])
    ),
    "wide.xlsx": lambda path: WIDE.to_excel(path, index=False),
    "folder": folder,
}


@pytest.mark.parametrize("name", FILES)
def test_formats_and_layouts(tmp_path, name):
    FILES[name](tmp_path / name)
    series = read(tmp_path / name, CLASSIFY).series
    np.testing.assert_array_equal(series.values, X)
    assert series.targets.tolist() == LABELS
    assert series.channels in (None, CHANNELS)
    assert series.ids is None or series.ids.tolist() == IDS


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings_read_alike_and_are_filled_in_their_own_dialect(tmp_path, spelling):
    schema = Schema(task="classification", missing_value=("-200", "FAULT"))
    source = read(save(tmp_path / "x.csv", SPELLINGS[spelling]), schema)
    series = source.series
    np.testing.assert_array_equal(series.values, X)
    np.testing.assert_array_equal(instants(series), np.tile(TIMES, (3, 1)))
    assert (series.channels, series.ids.tolist(), series.targets.tolist()) == (
        CHANNELS,
        IDS,
        LABELS,
    )

    filled = np.nan_to_num(X, nan=1.25)
    content = as_bytes(source.filled_file(filled, tmp_path / "y.csv", mark=False, insert=False))
    np.testing.assert_array_equal(
        read(save(tmp_path / "y.csv", content), schema).series.values, filled
    )
    before, after = (
        (tmp_path / "x.csv").read_bytes().splitlines(keepends=True),
        content.splitlines(keepends=True),
    )
    assert sum(old != new for old, new in zip(before, after, strict=True)) == 2


OBJECTS = {
    "array": lambda: X,
    "list": lambda: list(X),
    "nested lists": lambda: X.tolist(),
    "masked array": lambda: np.ma.masked_equal(np.nan_to_num(X, nan=7), 7),
    "long frame": lambda: LONG,
    "time index": lambda: LONG.set_index("time"),
    "wide frame": lambda: WIDE,
    **{
        kind: lambda kind=kind: convert_to(X.swapaxes(1, 2), kind)
        for kind in ("pd-multiindex", "nested_univ", "df-list")
    },
}


@pytest.mark.parametrize("kind", OBJECTS)
def test_objects(kind):
    np.testing.assert_array_equal(read(OBJECTS[kind](), CLASSIFY).series.values, X)


def test_npy_is_memory_mapped(tmp_path):
    np.save(tmp_path / "x.npy", X)
    values = read(tmp_path / "x.npy").series.values
    assert isinstance(values, np.memmap)
    np.testing.assert_array_equal(values, X)


@pytest.mark.parametrize(("name", "delimiter"), [("x.tsv", "\t"), ("x.txt", "  ")])
def test_the_ucr_archives_files(tmp_path, name, delimiter):
    text = "1 0.5 1.5 2.5\n-1 3.5 4.5 NaN\n1 5.5 6.5 7.5\n".replace(" ", delimiter)
    series = read(save(tmp_path / name, text), CLASSIFY).series
    np.testing.assert_array_equal(
        series.values[..., 0], [[0.5, 1.5, 2.5], [3.5, 4.5, np.nan], [5.5, 6.5, 7.5]]
    )
    assert (series.targets.tolist(), series.lengths.tolist()) == (["1", "-1", "1"], [3, 2, 3])


@pytest.mark.parametrize(
    ("encoding", "name"),
    [("cp1251", "Температура воздуха на станции"), ("shift_jis", "観測所の気温と湿度の記録")],
)
def test_other_code_pages(tmp_path, encoding, name):
    path = save(tmp_path / "x.csv", f"{name},b\n1.5,2\n2.5,3\n".encode(encoding))
    assert read(path, Schema(encoding=encoding)).series.channels == (name, "b")
    assert read(path).series.values.tolist() == [[[1.5, 2], [2.5, 3]]]


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8", "utf-16", "utf-16-le"])
@pytest.mark.parametrize("name", ["µg/m³", "Größe °C", "måling sø", "prix €", "é"])
@pytest.mark.parametrize("rows", [2, 2000])
def test_a_few_accents_among_numbers(tmp_path, caplog, encoding, name, rows):
    content = f"{name},b\n" + "1.5,2\n2.5,3\n" * rows
    assert read(save(tmp_path / "x.csv", content.encode(encoding))).series.channels == (name, "b")
    assert ("is not Unicode" in caplog.text) == (encoding == "cp1252")


def test_air_quality_as_csv_and_as_workbook(shared, caplog):
    schema = Schema(missing_value=("-200",))
    text, book = (
        read(shared / f"data/tables/AirQualityUCI.{suffix}", schema).series
        for suffix in ("csv", "xlsx")
    )
    assert text.values.shape == (1, 9357, 13)
    assert text.channels == book.channels
    assert text.values[0, 0, [0, 1, 12]].tolist() == [2.6, 1360, 0.7578]
    np.testing.assert_array_equal(
        text.times[0], pd.date_range("2004-03-10 18:00", periods=9357, freq="h")
    )
    np.testing.assert_array_equal(text.times, book.times)
    # The publisher rounded the CSV to the digits that the workbook displays.
    digits = np.array([1, 0, 0, 1, 0, 0, 0, 0, 0, 0, 1, 1, 4])
    np.testing.assert_allclose(
        text.values * 10**digits, book.values * 10**digits, atol=0.5001, rtol=0
    )


@pytest.mark.parametrize("station", ["Aotizhongxin", "Dongsi"])
def test_prsa(shared, station):
    path = shared / f"data/tables/PRSA_Data_{station}_20130301-20170228.csv"
    source = read(path, Schema(task="imputation"))
    series = source.series
    np.testing.assert_array_equal(
        series.values[0], pd.read_csv(path).iloc[:, 5:].drop(columns=["wd", "station"])
    )
    np.testing.assert_array_equal(
        series.times[0], pd.date_range("2013-03-01", periods=35064, freq="h")
    )
    assert (series.ids.tolist(), source.schema.left_out) == (
        [station],
        "No (a row counter), wd (text)",
    )
