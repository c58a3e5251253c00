"""A corpus holds what its files would give if they were one, however they are cut."""

import gzip
import json
import logging
import shlex

import numpy as np
import pandas as pd
import pytest

from tests import support
from tst_jax import InputError, TrainingStopped, series
from tst_jax.corpus import pack as packing
from tst_jax.corpus import parts, writing
from tst_jax.corpus.reader import Corpus, read
from tst_jax.io import limits, text
from tst_jax.io.schema import Schema
from tst_jax.io.tables import frames
from tst_jax.series.scaling import Statistics
from tst_jax.series.windows import Spans

pytestmark = pytest.mark.usefixtures("small_corpora")


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch, tmp_path):
    monkeypatch.setattr(frames, "PIECE_CELLS", 700)
    monkeypatch.setattr(text, "PIECE_BYTES", 4000)
    monkeypatch.setattr(text, "_BLOCK", 2000)
    monkeypatch.setattr(series, "CHUNK_CELLS", 200)
    monkeypatch.chdir(tmp_path)


def packed(*sources, **schema):
    packing.pack(sources, "c.zarr", Schema(**schema), overwrite=True)
    return read("c.zarr").series


def assert_same(actual, expected, ids=True):
    assert (actual.channels, actual.labels_steps) == (expected.channels, expected.labels_steps)
    for name in ("values", "lengths", "times", "targets", "groups"):
        own, other = getattr(actual, name), getattr(expected, name)
        np.testing.assert_array_equal(own, other, err_msg=name)
    if ids:
        assert actual.sample_ids.tolist() == expected.sample_ids.tolist()


def fleet():
    """With absent rows, which fall within pieces and between them; and an unequal length."""
    frame = support.sensors()
    return frame.drop([*range(90, 130), *range(500, 503), *range(700, 800)]).reset_index(drop=True)


WRITERS = {
    "a.parquet": lambda frame, path: frame.to_parquet(path, row_group_size=1000),
    "indexed.parquet": lambda frame, path: frame.set_index("time").to_parquet(path),
    "a.csv": lambda frame, path: frame.to_csv(path, index=False),
    "a.csv.gz": lambda frame, path: frame.to_csv(path, index=False, lineterminator="\r\n"),
    "wide.csv": lambda frame, path: frame.to_csv(path, index=False, encoding="utf-16"),
    "de.csv": lambda frame, path: frame.to_csv(path, index=False, sep=";", decimal=","),
    "quoted.csv": lambda frame, path: frame.assign(note='a\n"b"\nc').to_csv(path, index=False),
    "a.xlsx": lambda frame, path: frame.to_excel(path, index=False),
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("order", ["station", "time"])
def test_a_file_in_pieces_is_the_file(name, order):
    WRITERS[name](fleet().sort_values(order, kind="stable", ascending=order == "time"), name)
    assert_same(packed(name), read(name).series)


def test_files_by_day_or_by_device_are_joined(tmp_path):
    frame, whole = fleet(), read(fleet()).series
    for key, folder in ((frame["time"].dt.date, "days"), (frame["station"], "devices")):
        (tmp_path / folder).mkdir()
        for i, (_, own) in enumerate(frame.groupby(key, sort=False)):
            own[own.columns[:: -1 if i else 1]].to_csv(f"{folder}/{i}.csv", index=False)
        assert_same(packed(folder), whole)
        assert_same(packed(f"{folder}/*.csv"), whole)


def test_files_that_overlap_must_agree():
    frame = fleet().sort_values("time", kind="stable")
    frame[:400].to_csv("a.csv", index=False)
    frame[380:].to_csv("b.csv", index=False)
    whole = read(frame).series
    assert_same(packed("b.csv", "a.csv"), read(pd.concat([frame[380:], frame[:380]])).series)
    frame[380:].assign(heat=frame["heat"] + 2).to_csv("b.csv", index=False)
    with pytest.raises(InputError, match=r"b\.csv has other values than an earlier file"):
        packed("a.csv", "b.csv")
    moved = (packed("a.csv", "b.csv", duplicates="mean").values - whole.values)[..., 0]
    assert np.unique(moved[~np.isnan(moved)].round(6)).tolist() == [0, 1, 2]


def test_ids_that_files_hold_at_once_are_their_own(caplog):
    for seed in (0, 1):
        support.sensors(30, seed).to_csv(f"plant{seed}.csv", index=False)
    with caplog.at_level(logging.INFO):
        ids = packed("plant*.csv").ids.tolist()
    assert ids == ["plant0/north", "plant0/007", "plant1/north", "plant1/007"]
    assert "So no files are joined" in caplog.text


def test_a_file_without_ids_is_a_series_unless_there_are_none():
    frame = support.sensors(60).query("station == 'north'").drop(columns="station")
    frame[:30].to_parquet("10.parquet")
    frame[35:].to_parquet("9.parquet")
    assert packed("*.parquet").ids.tolist() == ["9", "10"]
    assert packed("*.parquet", id_column="").lengths.tolist() == [60]


def test_an_id_that_only_some_files_show_holds_for_all():
    frame = support.sensors(50).replace("007", "south").rename(columns={"station": "turbine"})
    frame = frame.sort_values("time", kind="stable").query("index < 80")
    frame[:60].to_csv("both.csv", index=False)
    frame[60:].to_csv("one.csv", index=False)
    assert_same(packed("*.csv"), read(frame).series)


def test_an_empty_column_and_an_absent_category_keep_their_channels():
    frame = fleet().assign(mode=lambda x: np.where(x.index < 600, "eco", "boost"))
    frame.loc[:300, "rain"] = frame.loc[600:, "heat"] = np.nan
    frame.to_csv("a.csv", index=False)
    assert_same(packed("a.csv"), read("a.csv").series)
    channels = ("heat", "mode")
    own, whole = (
        packed("a.csv", channels=channels),
        read("a.csv", Schema(channels=channels)).series,
    )
    order = [own.channels.index(name) for name in whole.channels]
    np.testing.assert_array_equal(own.values[..., order], whole.values)


def test_a_row_per_variable_is_cut_anywhere():
    long = (
        support.sensors(100)
        .melt(["time", "station"], ["heat", "rain"])
        .sort_values("time", kind="stable")
    )
    long.to_csv("a.csv", index=False)
    assert_same(packed("a.csv"), read("a.csv").series)


def test_blank_lines_and_irregular_times_survive_the_cuts(tmp_path):
    rng = np.random.default_rng(0)
    cells = np.where(rng.random(4000) < 0.6, "", rng.normal(size=4000).round(3).astype(str))
    (tmp_path / "a.csv").write_text("\n".join(["x", "1", *cells, "2"]))
    assert_same(packed("a.csv"), read("a.csv").series)
    pd.DataFrame({"time": rng.exponential(size=900).cumsum(), "x": 1.5}).to_csv(
        "b.csv", index=False
    )
    assert_same(packed("b.csv"), read("b.csv").series)
    pd.read_csv("b.csv").sample(frac=1, random_state=0).to_csv("b.csv", index=False)
    with pytest.raises(InputError, match=r"go back in time.*Sort them"):
        packed("b.csv")


@pytest.mark.parametrize("labels", ["per series", "per step", "amounts"])
def test_labels_and_groups(labels):
    frame = support.sensors().assign(site=lambda x: x["station"].str[:2])
    late = (frame.index > 700) & (labels != "per series")
    frame["label"] = np.where(late, "=bad", np.where(frame["station"] == "north", "1", "ok"))
    frame["label"] = (
        frame["heat"] if labels == "amounts" else frame["label"].mask(frame.index % 7 == 0)
    )
    frame.sort_values("time", kind="stable").to_csv("a.csv", index=False)
    task = "regression" if labels == "amounts" else "classification"
    expected = read("a.csv", Schema(task, group_column="site")).series
    assert_same(packed("a.csv", group_column="site"), expected)


def test_arrays_panels_and_lifetimes(tmp_path):
    x, y = support.labelled()
    np.savez("a.npz", X=x, y=y, groups=np.arange(45).astype(str))
    assert_same(packed("a.npz"), read("a.npz").series)
    np.save("long.npy", x.reshape(1, -1, 2))
    assert_same(packed("long.npy"), read("long.npy").series)
    (tmp_path / "a.ts").write_text("@classLabel true a b\n@data\n1,2,3:4,5,6:a\n7,?:8,9:b\n")
    assert_same(packed("a.ts"), read("a.ts").series)
    fleet().to_csv("a.csv", index=False)
    expected = read("a.csv", Schema(remaining_life=50)).series
    assert_same(packed("a.csv", remaining_life=50), expected)


@pytest.mark.parametrize("labelled_by", ["folders", "file"])
def test_a_folder_of_samples(tmp_path, labelled_by):
    names = [f"{kind}/{i}" for kind in ("run", "walk") for i in range(3)]
    for i, name in enumerate(names):
        (tmp_path / "all" / name).parent.mkdir(parents=True, exist_ok=True)
        pd.DataFrame({"a": np.arange(5 + i) / 3, "b": 0.5}).to_csv(f"all/{name}.csv", index=False)
    if labelled_by == "file":
        pd.DataFrame({"file": names[:0:-1], "label": [*"xyxyx"]}).to_csv(
            "all/labels.csv", index=False
        )
    assert_same(packed("all", task="classification"), read("all", Schema("classification")).series)


@pytest.mark.parametrize(
    "change", [lambda x: x.drop(columns="rain"), lambda x: x.assign(wind=1.5), lambda x: x[::2]]
)
def test_files_with_other_channels_or_fewer_rows_give_the_folders_series(tmp_path, change):
    (tmp_path / "all").mkdir()
    for seed, name in enumerate("abcde"):
        frame = support.sensors(60, seed).query("station == 'north'").drop(columns="station")
        (change(frame) if name == "d" else frame).to_csv(f"all/{name}.csv", index=False)
    assert_same(packed("all"), read("all").series)


def test_a_file_without_the_time_is_named(tmp_path):
    for name in ("a", "b"):
        support.sensors(30).to_csv(f"{name}.csv", index=False)
    support.sensors(30).drop(columns="time").to_csv("odd.csv", index=False)
    with pytest.raises(InputError, match=r"odd\.csv has no column 'time'"):
        packed("*.csv")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.csv", "b.csv", "odd.csv"]


def test_a_step_whose_rows_lie_in_two_pieces_has_their_mean_and_their_last_state():
    rng = np.random.default_rng(0)
    times = pd.date_range("2024", periods=900, freq="7min")
    frame = pd.DataFrame(
        {"time": times, "x": rng.normal(size=900), "on": rng.integers(2, size=900)}
    )
    frame["x"] = frame["x"].mask(rng.random(900) < 0.4)
    frame.to_csv("a.csv", index=False)
    expected = frame.resample("1h", on="time").agg({"x": "mean", "on": "last"})
    np.testing.assert_allclose(packed("a.csv", step="1h").values[0], expected, atol=1e-12)


def test_a_slip_beyond_the_sample_is_refused():
    frame = pd.DataFrame({"id": np.arange(4000) // 20, "x": np.arange(4000) / 7, "label": "a"})
    frame.loc[frame["id"] % 2 == 0, "label"] = "b"
    frame.loc[3905, "label"] = "c"
    frame.to_csv("a.csv", index=False)
    with pytest.raises(InputError, match="Series 195 has several labels"):
        packed("a.csv", task="classification")


def test_a_mistake_is_found_by_its_line_in_the_file(tmp_path):
    lines = support.sensors().to_csv(index=False).splitlines()
    lines[650] = lines[650].replace(",007,", ",007,1x", 1)
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress("\n".join(lines).encode()))
    with pytest.raises(InputError, match=r"a\.csv\.gz, line 651, column 'heat'"):
        packed("a.csv.gz")


@pytest.mark.parametrize(("module", "name"), [(parts, "save"), (writing.Writer, "write_shard")])
def test_an_interrupted_pack_leaves_no_corpus_and_goes_on(tmp_path, monkeypatch, module, name):
    monkeypatch.setattr(writing, "CHUNKS_PER_SHARD", 2)
    fleet().to_csv("a.csv", index=False)
    original, calls, limit = getattr(module, name), [], 99

    def counted(*arguments):
        if len(calls) >= limit:
            raise KeyboardInterrupt
        calls.append(1)
        return original(*arguments)

    monkeypatch.setattr(module, name, counted)
    packing.pack(["a.csv"], "unbroken.zarr", Schema())
    total, limit, calls = len(calls), 2, []
    with pytest.raises(KeyboardInterrupt):
        packed("a.csv")
    assert not (tmp_path / "c.zarr").exists()
    limit = 99
    packed("a.csv")
    assert len(calls) == total > 3
    assert Corpus("c.zarr").fingerprint == Corpus("unbroken.zarr").fingerprint
    assert not list(tmp_path.glob(".*"))


def test_nothing_is_replaced_unasked(tmp_path, cli, refused):
    fleet().to_csv("a.csv", index=False)
    assert "--data=c.zarr" in cli("pack", "a.csv", "--out=c.zarr")[1]
    assert "already packed" in cli("pack", "a.csv", "--out=c.zarr")[2]
    before = Corpus("c.zarr").fingerprint
    fleet()[1:].to_csv("a.csv", index=False)
    assert "--overwrite" in refused("pack", "a.csv", "--out=c.zarr")
    assert cli("pack", "a.csv", "--out=c.zarr", "--overwrite")[0] == 0
    assert Corpus("c.zarr").fingerprint != before
    (tmp_path / "mine.zarr").mkdir()
    (tmp_path / "mine.zarr/notes").write_text("mine")
    assert "is no corpus" in refused("pack", "a.csv", "--out=mine.zarr", "--overwrite")
    assert "no data file at b*.csv" in refused("pack", "b*.csv", "--out=d.zarr")
    assert "pass it to `tst-jax pack`" in refused(
        "inspect", "c.zarr", "--config.data.missing_value=0"
    )


def test_the_zarr_library_reads_the_documented_format():
    zarr = pytest.importorskip("zarr")
    fleet().to_parquet("a.parquet")
    own, group = packed("a.parquet"), zarr.open_group("c.zarr", mode="r")
    assert sorted(group) == ["ids", "lengths", "time_ranges", "times", "values"]
    assert group["lengths"][:].tolist() == [400, 300]
    np.testing.assert_array_equal(group["values"][400:], own.values[1, :300])
    np.testing.assert_array_equal(group["times"][:400].view("M8[us]"), own.times[0])
    assert bytes(group["ids"][1]).rstrip(b"\0") == b"007"
    record, expected = group.attrs["tst_jax"], Statistics.of(own, Spans.whole(own))
    assert (record["format_version"], record["channels"]) == (1, ["heat", "pressure", "rain"])
    for name, values in vars(expected).items():
        np.testing.assert_allclose(record["statistics"][name], values, rtol=1e-12)


def test_damage_an_outage_and_a_later_format_are_told_apart(tmp_path, monkeypatch, no_pauses):
    fleet().to_parquet("a.parquet")
    expected, corpus = packed("a.parquet"), Corpus("c.zarr")
    failures = [ValueError("UNAVAILABLE: connection reset")] * 3

    def flaky():
        if failures:
            raise failures.pop()
        return corpus._arrays["values"].read()

    np.testing.assert_array_equal(corpus._intact(flaky)[:400], expected.values[0])
    failures += [OSError(5, "Input/output error")] * 4
    with pytest.raises(TrainingStopped, match=r"Could not read c.zarr .*Nothing is lost"):
        corpus._intact(flaky)

    shard = tmp_path / "c.zarr/values/c/0/0"
    content = bytearray(shard.read_bytes())
    content[40] ^= 1
    for harm in (lambda: shard.write_bytes(content), shard.unlink):
        harm()
        with pytest.raises(InputError, match=r"c\.zarr is damaged"):
            read("c.zarr")
    root = json.loads((tmp_path / "c.zarr/zarr.json").read_text())
    root["attributes"]["tst_jax"]["format_version"] += 1
    (tmp_path / "c.zarr/zarr.json").write_text(json.dumps(root))
    with pytest.raises(InputError, match="Upgrade tst-jax"):
        read("c.zarr")


@pytest.mark.parametrize("name", ["my data.csv", "my data.parquet"])
def test_the_refusal_of_a_large_file_gives_a_command_that_works(cli, refused, monkeypatch, name):
    WRITERS[f"a.{name[8:]}"](fleet(), name)
    monkeypatch.setattr(limits, "CELLS", 2000)
    command = refused("inspect", name).partition("tst-jax ")[2].partition(" (")[0]
    assert cli(*shlex.split(command))[0] == 0
    assert Corpus("my data.zarr").shape == (700, 3)


@pytest.mark.parametrize("form", ["%m/%d/%Y %H:%M", "%d.%m.%Y %H:%M"])
def test_a_piece_whose_dates_read_the_same_both_ways_settles_no_order(form):
    times = pd.date_range("2024-01-01", periods=600, freq="5min")
    pd.DataFrame({"time": times.strftime(form), "heat": np.arange(600)}).to_csv(
        "a.csv", index=False
    )
    with pytest.raises(InputError, match="could have the day or the month first"):
        packed("a.csv")
    np.testing.assert_array_equal(packed("a.csv", day_first=form[1] == "d").times[0], times)


@pytest.mark.parametrize("dropped", [["station"], []])
def test_an_id_in_the_folders_names_joins_their_files(tmp_path, dropped):
    frame = fleet().replace({"north": "1", "007": "2"})
    for (station, month), own in frame.groupby(["station", frame["time"].dt.day // 9]):
        (folder := tmp_path / f"fleet/station={station}/part={month}").mkdir(parents=True)
        own.drop(columns=dropped).to_csv(folder / "0.csv", index=False)
    series = packed("fleet", id_column="station")
    assert_same(series, read(frame, Schema(id_column="station")).series, ids=False)
    assert list(map(str, series.ids)) == ["1", "2"]


@pytest.mark.parametrize("cells", [(31.0, 45.0), ("old", "young")])
def test_a_static_value_in_one_piece_holds_for_its_whole_series(cells):
    frame = fleet()
    frame["age"] = pd.Series(cells, [3, len(frame) - 3])
    frame.to_csv("a.csv", index=False)
    expected = read("a.csv", Schema(static_columns=("age",))).series
    assert_same(packed("a.csv", static_columns=("age",)), expected)
    frame.loc[300, "age"] = cells[1]
    frame.to_csv("a.csv", index=False)
    with pytest.raises(InputError, match="north has several values of a static column"):
        packed("a.csv", static_columns=("age",))


@pytest.mark.parametrize("task", [None, "regression"])
@pytest.mark.parametrize("by_step", [False, True])
def test_given_lifetimes_are_capped(task, by_step):
    row = np.arange(600)
    life = 100 - row % 100 if by_step else row // 100 * 20
    frame = pd.DataFrame({"id": row // 100, "x": row / 7, "label": life})
    frame.to_csv("a.csv", index=False)
    expected = read("a.csv", Schema(task, remaining_life=30)).series
    assert_same(packed("a.csv", task=task, remaining_life=30), expected)


def test_groups_that_each_have_their_own_class_are_dropped():
    row = np.arange(600)
    frame = pd.DataFrame({"id": row // 20, "subject": row // 100, "x": row / 7})
    frame.assign(label=np.array([*"abcdef"])[row // 100]).to_csv("a.csv", index=False)
    assert packed("a.csv", task="classification").groups is None


def test_rows_after_many_empty_ones_are_kept(tmp_path):
    lines = fleet().to_csv(index=False).splitlines()
    empty = "," * lines[0].count(",")
    (tmp_path / "a.csv").write_text("\n".join([*lines[:200], *[empty] * 4000, *lines[200:]]))
    assert_same(packed("a.csv"), read(fleet()).series)


def test_channels_that_differ_in_case_stay_apart_if_a_later_file_has_both():
    frame = pd.DataFrame({"time": pd.date_range("2024", periods=600, freq="h"), "V": 1.5})
    frame[:300].to_csv("a.csv", index=False)
    frame[300:].assign(v=2.5).to_csv("b.csv", index=False)
    series = packed("a.csv", "b.csv", id_column="")
    assert (series.channels, series.values[0, -1].tolist()) == (("V", "v"), [1.5, 2.5])


def test_a_pause_between_files_that_is_shortened_makes_the_axis_uneven(tmp_path):
    for year in (2014, 2024):
        times = pd.date_range(str(year), periods=300, freq="h")
        pd.DataFrame({"time": times, "x": np.arange(300) / 7}).to_csv(f"{year}.csv", index=False)
    assert not packed("*.csv", id_column="").axis.even
