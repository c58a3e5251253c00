"""Long tables as loggers, agencies and ledgers write them."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest

from tests.io.written import as_bytes, instants
from tst_jax import InputError
from tst_jax.io.read import read
from tst_jax.io.schema import Schema
from tst_jax.jobs.forecast.answers import future_times

V = np.array([4.5, -1.5, 2.25, 7.0, -3.5, 6.0, 1.5, 8.25, 3.0, 5.5])
HOURS = pd.date_range("2021-12-31 18:00", periods=12, freq="h")
DAYS, MONTHS, QUARTERS, WEEKS = (
    pd.date_range("2020-09-28" if step == "7D" else "2020-10-01", periods=12, freq=step)
    for step in ("D", "MS", "QS", "7D")
)
BEFORE = HOURS - pd.Timedelta(hours=1)  # for clocks that count 1 to 24
AUTUMN = pd.date_range("2021-10-30 20:00", periods=12, freq="h")
ROME = AUTUMN.tz_localize("UTC").tz_convert("Europe/Rome")


@pytest.fixture
def table(tmp_path):
    def parse(text, name="x.csv", **settings):
        (tmp_path / name).write_text(text.replace(" / ", "\n") + "\n")
        return read(tmp_path / name, Schema(**{"task": "imputation"} | settings))

    return parse


def filled(source, value, tmp_path, **options):
    values = np.nan_to_num(source.series.values, nan=value)
    return as_bytes(source.filled_file(values, tmp_path / "y.csv", **options)).decode().splitlines()


def split(times, **forms):
    return times, {name: times.strftime(form) for name, form in forms.items()}


CLOCKS = {
    "12 digits": split(HOURS, BEGIN="%Y%m%d%H%M"),
    "10 digits": split(HOURS, ZEITPUNKT="%Y%m%d%H"),
    "6 digits": split(MONTHS, period="%Y%m"),
    "6 digits as a month": split(MONTHS, month="%Y%m"),
    "YYMMDD": split(pd.date_range("2023-03-25", periods=12), date="%y%m%d"),
    "YYYYDDD": split(DAYS, date="%Y%j"),
    "Oct-20": split(MONTHS, Month="%b-%y"),
    "Unix time": (HOURS, {"created": HOURS.as_unit("s").astype(int)}),
    "short names": split(HOURS, YY="%y", MM="%m", DD="%d", hh="%H", mm="%M"),
    "German names": split(HOURS, Jahr="%Y", Monat="%m", Tag="%d", Stunde="%H"),
    "day of the year": split(DAYS, Year="%Y", JDay="%j"),
    "packed hours": split(HOURS, Year="%Y", DOY="%j", HHMM="%H%M"),
    "date and packed time": split(HOURS, date="%Y%m%d", time="%H%M%S"),
    "date and hr": split(HOURS, day="%Y-%m-%d", hr="%-H"),
    "hours 1 to 24": (HOURS, {"YYYYMMDD": BEFORE.strftime("%Y%m%d"), "HH": BEFORE.hour + 1}),
    "2400": (HOURS, {"When": BEFORE.strftime("%d%b%Y ") + [f"{h + 1:02}00" for h in BEFORE.hour]}),
    "24:00": (HOURS, {"t": BEFORE.strftime("%Y-%m-%d ") + [f"{h + 1:02}:00" for h in BEFORE.hour]}),
    "no leading zeros": split(HOURS, time="%Y-%m-%d %-H:%-M:%-S"),
    "18h00": split(HOURS, time="%d/%m/%Y %Hh%M"),
    "a dash before the time": split(HOURS, time="%d/%m/%Y - %H:%M"),
    "the time first": split(HOURS, time="%H:%M %d %b %Y"),
    "a last full stop": split(DAYS + pd.Timedelta(days=20), date="%d.%m.%Y."),
    "the weekday last": split(DAYS, date="%Y-%m-%d %a"),
    "date and 6 PM": split(HOURS, date="%Y-%m-%d", time="%I %p"),
    "GMT+1": (BEFORE, split(HOURS, time="%Y-%m-%d %H:%M GMT+1")[1]),
    "an offset and a name": split(HOURS, time="%Y-%m-%d %H:%M:%S +0000 UTC"),
    "month names": split(MONTHS, year="%Y", month="%b"),
    "2020M10": split(MONTHS, period="%YM%m"),
    "weeks": split(WEEKS, period="%G-W%V"),
    "year and week": split(WEEKS, year="%G", week="%V"),
    "Q4 2020": (QUARTERS, {"period": [f"Q{t.quarter} {t.year}" for t in QUARTERS]}),
    "2020-Q4": (QUARTERS, {"period": [f"{t.year}-Q{t.quarter}" for t in QUARTERS]}),
    "year and quarter": (QUARTERS, {"year": QUARTERS.year, "qtr": QUARTERS.quarter}),
    "zone names": (AUTUMN, {"time": ROME.strftime("%Y-%m-%d %H:%M %Z")}),
    "a column of zones": (AUTUMN, split(ROME, time="%Y-%m-%d %H:%M", tz="%Z")[1]),
}


@pytest.mark.parametrize("spelling", CLOCKS)
def test_a_time_is_no_channel_and_continues_in_its_spelling(table, spelling):
    times, columns = CLOCKS[spelling]
    frame = pd.DataFrame(columns).astype(str)
    source = table(frame[:10].assign(v=V).to_csv(index=False).strip())
    np.testing.assert_array_equal(source.series.values, V[None, :, None])
    series, offsets = source.series, source.series.utc_offsets
    np.testing.assert_array_equal(instants(series)[0], times[:10])
    assert source.schema.having("time") == tuple(columns)
    following = future_times(series, series.lengths, 2)[0]
    keys = series.spelt(following, None if offsets is None else offsets[0, -2:])
    assert pd.DataFrame(keys).astype(str).to_numpy().tolist() == frame[10:].to_numpy().tolist()


@pytest.mark.parametrize("time", ["13:00 XYZ", "13-30"])
def test_a_date_with_an_unreadable_time_is_refused(table, time):
    with pytest.raises(InputError, match=r"line 2.*is not a time"):
        table(f"when,v / 2024-01-01 {time},1.5 / 2024-01-02 {time},2.5")


def test_a_forecaster_does_not_take_a_label_for_a_channel(table):
    source = table("step,v,label / 0,1.5,a / 1,2.5,b / 2,0.5,a", task="forecasting")
    assert source.series.channels == ("v",)
    assert source.schema.target_column is None


@pytest.mark.parametrize(
    ("layout", "channel", "message"),
    [("long", "label", "give the answer away"), ("rows", "sky", "'sun' is not a number")],
)
def test_words_that_cannot_be_an_input_are_refused(table, layout, channel, message):
    settings = {"layout": layout, "channels": ("v", channel), "target_column": ("label",)}
    with pytest.raises(InputError, match=message):
        table("v,sky,label / 1.5,sun,a / 2.5,fog,b", task="classification", **settings)


def test_measurements_that_are_named_like_times_stay_channels(table):
    rows = [
        f"2024-01-{day:02},{60 + day % 3},{day % 4},{day % 5},{202400 + 7 * day}"
        for day in range(1, 12)
    ]
    source = table(" / ".join(["date,hr,mm,min,meter", *rows]))
    assert source.series.channels == ("hr", "mm", "min", "meter")


def test_an_unreadable_time_and_mixed_units_are_warned_of(table, caplog):
    source = table("time,a,size / spring,1,3 kg / summer,2,900 g / autumn,4,2 kg")
    assert source.schema.left_out == "time (text), size (text)"
    assert "'time' is no time that can be read" in caplog.text
    assert "'size' has numbers among words or several units" in caplog.text


@pytest.mark.parametrize(
    ("cells", "expected", "written"),
    [
        (["(1.5)", "(2.25)", "3"], [-1.5, -2.25, 3], "(7.5)"),
        (["1.5-", "2.25-", "3"], [-1.5, -2.25, 3], "7.5-"),
        (["-$1.50", '"$1,200.00"', "$3"], [-1.5, 1200, 3], "-$7.5"),
        (["-1.5 °C", "0", "3 °C"], [-1.5, 0, 3], "-7.5 °C"),
        (["12%", "13.5%", "3%"], [12, 13.5, 3], "-7.5%"),
        (["4 ug/m3", "5 ug/m3", "6 ug/m3"], [4, 5, 6], "-7.5 ug/m3"),
        (["1.5;", "2;", "3"], [1.5, 2, 3], "-7.5"),
    ],
)
def test_dressed_numbers_are_read_and_filled_in_their_dress(
    table, tmp_path, cells, expected, written
):
    rows = [f"2024-01-0{day},{cell}" for day, cell in enumerate([*cells, ""], 1)]
    source = table(" / ".join(["date,v", *rows]))
    np.testing.assert_array_equal(source.series.values.ravel(), [*expected, np.nan])
    assert filled(source, -7.5, tmp_path)[1:] == [*rows[:3], rows[3] + written]


def test_states_are_zero_and_one(table, tmp_path):
    source = table("a,open / 5,TRUE / 3, / 4,FALSE")
    np.testing.assert_array_equal(source.series.values[0, :, 1], [1, np.nan, 0])
    assert filled(source, 1, tmp_path)[2] == "3,TRUE"


def test_a_unit_on_some_cells_only_is_not_dropped(table):
    with pytest.raises(InputError, match=r"'1\.2k' is not a number"):
        table("a,b / 900,1 / 1.2k,2 / 950,4")


def test_cells_beyond_a_limit_are_never_gaps(table, tmp_path):
    text = "date,v / 2024-01-01,<0.4 / 2024-01-02, / 2024-01-03,>9 / 2024-01-04,2"
    with pytest.raises(InputError, match=r"line 2.*data\.detection_limit") as refusal:
        table(text)
    assert "missing_value" not in str(refusal.value)
    source = table(text, detection_limit="half")
    np.testing.assert_array_equal(source.series.values.ravel(), [0.2, np.nan, 9, 2])
    expected = ["<0.4", "1.5", ">9", "2"]
    assert [line[11:] for line in filled(source, 1.5, tmp_path)[1:]] == expected
    assert source.filled(np.nan_to_num(source.series.values, nan=1.5))["v"].tolist() == expected


def pasted(message):
    flag = re.search(r"'?--config\.data\.missing_value=.*", message)[0]
    return tuple(shlex.split(flag)[0].partition("=")[2].split(","))


def test_all_words_are_named_at_once_with_a_flag_that_works(table):
    text = "a,b / 1,5 / Ice,7 / 3,Eqp / 4,6 / Dry bed,8 / 2,5"
    with pytest.raises(InputError) as refusal:
        table(text)
    assert np.isnan(table(text, missing_value=pasted(str(refusal.value))).series.values).sum() == 3


def test_each_column_has_its_own_codes_for_missing(table, caplog):
    frame = pd.DataFrame({"wind": abs(V), "heat": V, "pressure": 997 + np.arange(10) % 4})
    frame.loc[[1, 5], "wind"], frame.loc[[2, 6, 7], "heat"] = 99, [999, 999, -9999]
    text = frame.to_csv(index=False).strip()
    assert np.isnan(table(text).series.values[0]).sum(axis=0).tolist() == [2, 3, 0]
    values = table(text, missing_value=("heat=999", "pressure=999")).series.values
    assert np.isnan(values[0]).sum(axis=0).tolist() == [2, 2, 2]
    assert "-9999 in heat looks like a code" in caplog.text
    with pytest.raises(InputError, match="Did you mean 'wind'"):
        table(text, missing_value=("wnd=99",))


ROWS = "2024-01-01 00:00,0,1.5,7 / 2024-01-01 01:00,1,2.5,8 / 2024-01-01 02:00,2,3.5,6"


@pytest.mark.parametrize(
    "text",
    [
        f"LOG,hill,X1,77,v3,prog,12,Hourly / stamp,RECORD,a,b / TS,RN,m/s,% / ,,Avg,Smp / {ROWS}",
        f"#group,false,false,false / #datatype,time,long,double / stamp,RECORD,a,b / {ROWS}",
        f"stamp,RECORD,a,b / {ROWS.replace(',7 /', ',7 / # part 2 / stamp,RECORD,a,b /')}",
        f"stamp,RECORD,a,b / {ROWS} / 2024-01-01 01:00,1,2.5,8",
        'stamp,a,b / "1",2024-01-01 00:00,1.5,7 / "2",2024-01-01 01:00,2.5,8 / '
        '"3",2024-01-01 02:00,3.5,6',
    ],
    ids=["logger", "annotations", "joined files", "an exact repeat", "row names"],
)
def test_what_surrounds_the_data(table, text):
    series = table(text).series
    assert (series.channels, series.values.tolist()) == (
        ("a", "b"),
        [[[1.5, 7], [2.5, 8], [3.5, 6]]],
    )


def test_marks_line_up_with_a_header_that_lacks_the_row_names(table, tmp_path):
    lines = filled(table('"a","b" / "r1",1,2 / "r2",,4'), 9, tmp_path, mark=True)
    assert lines == ['"a","b",a_filled,b_filled', '"r1",1,2,0,0', '"r2",9,4,1,0']


def test_spaces_that_look_alike_make_one_id(table):
    assert table("t,site,v / 0,Old mill,1 / 1,Old\xa0mill,2 / 2,Old  mill,4").series.lengths == [3]


MELTED = pd.DataFrame(
    {
        "time": np.tile(np.repeat([0, 1, 2], 2), 2),
        "station": np.repeat(["a", "b"], 6),
        "metric": ["heat", "wind"] * 6,
        "unit": ["K", "m/s"] * 6,
        "value": np.where(np.arange(12) == 3, np.nan, np.arange(12)),
    }
)


def test_a_column_that_names_the_variable(table, tmp_path):
    source = table(MELTED.to_csv(index=False).strip())
    assert (source.series.channels, source.schema.having("id")) == (("heat", "wind"), ("station",))
    np.testing.assert_array_equal(source.series.values.ravel(), MELTED["value"])
    assert filled(source, 9.5, tmp_path)[4] == "1,a,wind,m/s,9.5"
    again = read(MELTED.sort_values("metric", ascending=False), source.schema_for_more())
    np.testing.assert_array_equal(again.series.values, source.series.values)


def test_a_variable_under_another_name_gets_a_note_with_the_key(table, caplog):
    caplog.set_level("INFO")
    text = (
        MELTED[:6].drop(columns=["station", "unit"]).to_csv(index=False).replace("metric", "what")
    )
    assert len(table(text).series) == 2
    assert "--config.data.variable_column=what" in caplog.text
    assert table(text, variable_column="what").series.values.shape == (1, 3, 2)


def test_a_day_per_row(table, tmp_path):
    source = table("date,06:00,12:00,18:00,24:00 / 2024-01-02,5,,7,8 / 2024-01-01,1,2,3,4")
    np.testing.assert_array_equal(source.series.values.ravel(), [1, 2, 3, 4, 5, np.nan, 7, 8])
    assert source.series.times[0, -1] == np.datetime64("2024-01-03")
    assert filled(source, 6, tmp_path)[1] == "2024-01-02,5,6,7,8"


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("tables/bike_hourly.csv", (1, 731 * 24, 13)),
        ("Weather/Weather.csv", (1, 366 * 144, 21)),
        ("Occupancy/datatraining.txt", (1, 8143, 6)),
        ("CMAPSS/train_FD001.txt", (100, 362, 24)),
    ],
)
def test_published_tables(shared, name, shape):
    assert read(shared / "data" / name, Schema(task="imputation")).series.values.shape == shape


def generated_table(rng):
    """Cells, and the numbers that each column of measurements stands for."""
    rows = int(rng.integers(12, 30))
    times = pd.date_range("2022-02-27 20:00", periods=rows, freq=rng.choice(["h", "D", "10min"]))
    dresses = ["{:.2f}", "{:.2f} kW", "${:.2f}", "{:.2f}%", "{:.4e}", "{:,.2f}"]
    cells, numbers = {}, {}
    for name in rng.permutation(["a", "T", "mm", "hr", "min", "day_max", "unit", "x_1"])[
        : rng.integers(1, 6)
    ]:
        values = (rng.normal(size=rows) * 10.0 ** rng.integers(0, 3)).round(2)
        values[1:][rng.random(rows - 1) < 0.1] = np.nan
        dress, negative = rng.choice(dresses), rng.choice(["-{}", "({})", "{}-"])
        negative = "-{}" if dress[-1] != "}" or "e" in dress else negative
        cells[name] = [
            "" if np.isnan(x) else (negative if x < 0 else "{}").format(dress.format(abs(x)))
            for x in values
        ]
        numbers[name] = values
    extras = {
        "when": times.strftime(str(rng.choice(["%Y-%m-%d %H:%M", "%Y%m%d%H%M", "%d %b %Y %H%M"]))),
        "row": np.arange(rows),
        "remark": rng.choice(["ok", "check", ""], rows),
        "site": "hill",
        "mixed": rng.choice(["3 kg", "5 g", "7 t"], rows),
    }
    cells |= {name: own for name, own in extras.items() if rng.random() < 0.5}
    return pd.DataFrame(cells)[rng.permutation(list(cells))], numbers


def test_no_number_vanishes_or_changes_its_role_unreported(table):
    roles = {
        "when": "time",
        "row": "a row counter",
        "site": "id",
        "mixed": "text",
        "remark": "text",
    }
    for seed in range(150):
        rng = np.random.default_rng(seed)
        frame, numbers = generated_table(rng)
        source = table(frame.to_csv(index=False, sep=",\t|"[seed % 3]).rstrip("\n"))
        assert source.schema.columns == {c: roles.get(c, "channel") for c in frame}, seed
        for name, values in zip(source.series.channels, source.series.values[0].T, strict=True):
            expected = numbers[name]
            np.testing.assert_allclose(values, expected[: len(values)], 1e-4, err_msg=str(seed))
            assert np.isnan(expected[len(values) :]).all()
        assert all(c in source.schema.left_out for c in frame if c in ("row", "mixed", "remark"))


def test_a_year_repeats_for_each_country(table):
    series = table("Entity,Year,v / A,1990,1 / A,1991,2 / B,1990,4 / B,1991,3").series
    assert (series.ids.tolist(), series.channels) == (["A", "B"], ("v",))


def test_a_year_per_row_is_warned_of(table, caplog):
    frame = pd.DataFrame(np.ones((3, 12)) / 2, columns=MONTHS.strftime("%b"))
    table(frame.assign(Year=[2000, 2001, 2002]).to_csv(index=False))
    assert "times within each row's day or year" in caplog.text
