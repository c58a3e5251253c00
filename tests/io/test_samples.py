"""Labelled samples: their layouts, and where their labels come from."""

import numpy as np
import pandas as pd
import pytest

from tests.io.written import as_bytes
from tst_jax import InputError
from tst_jax.io.read import read
from tst_jax.io.schema import Schema

X = np.random.default_rng(0).normal(size=(12, 6, 2)).cumsum(axis=1).round(2)
ONE, Y = X[..., :1], np.array(["up", "down"] * 6)
CLASSIFY, REGRESS = Schema(task="classification"), Schema(task="regression")


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    caplog.set_level("INFO")


def through_csv(frame, schema=CLASSIFY, name="x.csv", **options):
    frame.to_csv(name, **{"index": False} | options)
    return read(name, schema)


def wide(headers, values=ONE):
    return pd.DataFrame(values.reshape(len(values), -1), columns=list(headers)).assign(label=Y)


def long(**keys):
    frame = pd.DataFrame({name: np.repeat(own, 6) for name, own in keys.items()})
    return frame.assign(u=X[..., 0].ravel(), w=X[..., 1].ravel(), label=np.repeat(Y, 6))


@pytest.mark.parametrize(
    "headers",
    [
        pd.date_range("2023-12-29", periods=6).astype(str),
        pd.date_range("2023-01-29", periods=6).strftime("%-m/%-d/%y"),
        [f"{hour}:30" for hour in range(8, 14)],
        ["-0.5", "-0.25", "0.0", "0.25", "0.5", "0.75"],
        [f"t={t / 4}s" for t in range(6)],
        [f"{nm}nm" for nm in range(997, 1003)],
        [f"{2020 + t // 4}Q{t % 4 + 1}" for t in range(6)],
        [f"x[{t}]" for t in range(6)],
    ],
)
def test_headers_that_name_steps(headers):
    source = through_csv(wide(headers))
    np.testing.assert_array_equal(source.series.values, ONE)
    later = wide(pd.date_range("2030-01-01", periods=6).astype(str)).drop(columns="label")
    np.testing.assert_array_equal(through_csv(later, source.schema_for_more()).series.values, ONE)


@pytest.mark.parametrize(
    "form", ["t{t}_{c}", "{t}.{c}", "step {t} {c}", "{c}({t})", "{c}_{t}.5", "{c}_2024-0{t}-15"]
)
def test_headers_that_name_a_step_and_a_channel(form):
    series = through_csv(wide([form.format(t=t, c=c) for t in range(6) for c in "uw"], X)).series
    assert (series.channels, series.values.tolist()) == (("u", "w"), X.tolist())


def test_a_shorter_channel_is_kept_and_a_stray_column_is_warned_of(caplog):
    frame = wide([f"{c}_{t}" for t in range(6) for c in "uw"], X).drop(columns="w_5")
    source = through_csv(frame.assign(age=np.arange(12) % 5))
    assert (source.series.channels, source.schema.left_out) == (
        ("u", "w"),
        "age (not one of the steps)",
    )
    assert "age is no step" in caplog.text


def test_a_repeated_subject_beside_a_sample_per_row(caplog):
    frame = wide(f"x_{t}" for t in range(6)).assign(subject=np.arange(12) // 4)
    np.testing.assert_array_equal(through_csv(frame).series.values, ONE)
    assert "--config.data.layout=long" in caplog.text


@pytest.mark.parametrize("second", ["trial", "rep"])
@pytest.mark.parametrize("timed", [False, True])
def test_ids_in_two_columns(second, timed):
    frame = long(subject=np.arange(12) // 3, **{second: np.arange(12) % 3})
    frame = frame.assign(step=np.arange(72) % 6) if timed else frame
    for schema in (CLASSIFY, CLASSIFY.replace(id_column=f"subject,{second}")):
        series = through_csv(frame, schema).series
        assert (series.values.tolist(), series.ids[4]) == (X.tolist(), "1/1")


def test_numbers_that_mark_off_labelled_runs_of_rows_are_ids():
    for keys in ({"take": np.arange(12)}, {"user": np.arange(12) // 4, "go": np.arange(12) % 4}):
        assert through_csv(long(**keys)).series.values.tolist() == X.tolist()


def test_an_id_in_numbers_is_found_by_its_counter_or_its_name_or_else_warned_of(caplog):
    frame = long(engine=np.arange(12) + 100)
    series = through_csv(frame.assign(flight=np.arange(72) % 6 + 1)).series
    assert series.values.tolist() == X.tolist()
    assert through_csv(frame, Schema(task="imputation")).series.values.tolist() == X.tolist()
    frame = frame.rename(columns={"engine": "meter"})  # which may be a reading
    assert len(through_csv(frame, Schema(task="imputation")).series) == 1
    assert "--config.data.id_column=meter" in caplog.text


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (["a", "NA", "b", "?", "NaN", ""], ["a", None, "b", None, None, None]),
        (["1", "1.0", "0.0", "0", "1.00", "01"], ["1", "1", "0", "0", "1", "01"]),
        (["none", "Na", "-", "1.1", "1.10", "2.0"], ["none", "Na", "-", "1.1", "1.10", "2.0"]),
    ],
)
def test_labels_spellings_in_a_table_and_in_an_array(given, expected):
    frame = wide(f"x_{t}" for t in range(6)).assign(label=given * 2)
    assert through_csv(frame).series.targets.tolist() == expected * 2
    assert read(X, CLASSIFY, np.array(given * 2)).series.targets.tolist() == expected * 2


def test_a_channel_that_gives_the_label_away_is_warned_of(caplog):
    through_csv(long(id=np.arange(12), code=np.arange(12) % 2 * 7))
    assert "channel code is constant in each sample" in caplog.text


def write_folder(tmp_path, name, **columns):
    for i, sample in enumerate(X):
        path = tmp_path / "in" / name.format(i=i, label=Y[i])
        path.parent.mkdir(parents=True, exist_ok=True)
        own = {column: values[i] for column, values in columns.items()}
        pd.DataFrame(sample, columns=["u", "w"]).assign(**own).to_csv(path, index=False)


def assert_samples_have_their_labels(series):
    order = [int(name.rpartition("r")[2]) for name in series.ids]
    assert (series.values.tolist(), series.targets.tolist()) == (
        X[order].tolist(),
        Y[order].tolist(),
    )


@pytest.mark.parametrize("column", ["label", "activity"])
def test_a_label_inside_each_file_is_no_channel(tmp_path, column):
    write_folder(tmp_path, "r{i}.csv", **{column: np.arange(12) % 2})
    pd.DataFrame({"file": [f"r{i}" for i in range(12)], column: Y}).to_csv(
        "in/labels.csv", index=False
    )
    assert_samples_have_their_labels(read("in", CLASSIFY).series)


@pytest.mark.parametrize(
    ("name", "columns"), [("{label}/r{i}.csv", {}), ("r{i}.csv", {"class": Y})]
)
def test_labels_from_the_folders_names_or_the_files_themselves(tmp_path, name, columns):
    write_folder(tmp_path, name, **columns)
    assert_samples_have_their_labels(read("in", CLASSIFY).series)


def test_a_folders_labels_may_be_an_array(tmp_path):
    for i, sample in enumerate(np.arange(24.0).reshape(3, 4, 2)):
        np.save(tmp_path / f"{i}.npy", sample)
    np.save(tmp_path / "labels.npy", ["b", "a", "b"])
    assert read(tmp_path, CLASSIFY).series.targets.tolist() == ["b", "a", "b"]


@pytest.mark.parametrize(
    "write",
    [
        lambda: np.savetxt("y", Y, "%s"),
        lambda: pd.Series(Y, name="move").to_csv("y", index=False),
        lambda: pd.Series(Y, name="move").to_csv("y"),
        lambda: np.save("y", Y),
    ],
)
def test_labels_in_a_file_of_their_own(tmp_path, write):
    np.savetxt("x.txt", ONE[..., 0])
    write()
    source = read("x.txt", CLASSIFY.replace(labels=str(next(tmp_path.glob("y*")))))
    assert (source.series.values.tolist(), source.series.targets.tolist()) == (
        ONE.tolist(),
        Y.tolist(),
    )
    assert read("x.txt", source.schema_for_more()).series.values.tolist() == ONE.tolist()


def test_labels_go_by_id_where_there_are_ids():
    frame = long(id=np.arange(12) + 5).drop(columns="label")
    by_id = pd.Series(Y, np.arange(12) + 5)[::-1]
    by_id.rename_axis("id").to_csv("y.csv")
    for labels in (by_id, "y.csv", pd.Series(Y)):
        assert read(frame, CLASSIFY, labels).series.targets.tolist() == Y.tolist()
    assert read(frame, CLASSIFY, by_id[1:]).series.targets.tolist() == [*Y[:-1], None]
    rows = pd.DataFrame(ONE[..., 0]).sample(frac=1, random_state=0)
    assert read(rows, CLASSIFY, pd.Series(Y)).series.targets.tolist() == Y[rows.index].tolist()


def test_the_labels_of_steps_go_by_the_frames_index():
    frame = pd.DataFrame({"time": pd.date_range("2024-01-01", periods=12), "u": X[:, 0, 0]})
    series = read(frame, CLASSIFY.replace(window=3), pd.Series(Y)[::-1]).series
    assert series.targets.tolist() == [Y.tolist()]


def test_channels_of_an_array_are_chosen_by_number_or_named_in_order():
    assert read(X, Schema(channels=("1",))).series.values.tolist() == X[..., 1:].tolist()
    assert read(X, Schema(channels=("u", "w"))).series.channels == ("u", "w")
    for channels, message in ((("2",), "no channel '2'"), (("u",), "each of its 2 channels")):
        with pytest.raises(InputError, match=message):
            read(X, Schema(channels=channels))


@pytest.mark.parametrize("place", [0, -1])
def test_no_header_and_the_label_at_either_end(place):
    frame = pd.DataFrame(np.insert(ONE[..., 0], 6 if place else 0, np.arange(12) % 2, axis=1))
    source = through_csv(frame, CLASSIFY.replace(target_column=(str(place),)), header=False)
    assert (source.series.values.tolist(), set(source.series.targets)) == (
        ONE.tolist(),
        {"0.0", "1.0"},
    )
    bare = through_csv(pd.DataFrame(ONE[..., 0]), source.schema_for_more(), header=False)
    assert bare.series.values.tolist() == ONE.tolist()


def test_a_flat_arff_by_sample_or_by_step(tmp_path, caplog):
    names = "".join(f"@attribute {name} numeric\n" for name in ("a", "b", "fat"))
    (tmp_path / "x.arff").write_text(f"@relation r\n{names}@data\n1,2,3.5\n?,5,6.5\n7,8,9.5\n")
    series = read("x.arff", REGRESS).series
    assert (series.values.shape, series.targets.tolist()) == ((3, 2, 1), [3.5, 6.5, 9.5])
    assert "'fat' as the target" in caplog.text
    series = read("x.arff", REGRESS.replace(layout="long")).series
    assert (series.channels, series.targets.tolist()) == (("a", "b"), [[3.5, 6.5, 9.5]])
    source = read("x.arff", Schema(task="imputation", layout="long"))
    content = as_bytes(
        source.filled_file(np.nan_to_num(source.series.values, nan=4), tmp_path / "y.arff")
    )
    assert content == (tmp_path / "x.arff").read_bytes().replace(b"?", b"4")


def test_advice_on_swapped_axes_fits_what_was_given(caplog):
    read(X.swapaxes(1, 2), CLASSIFY)
    assert "2 steps of 6 channels" in caplog.text
    schema = read(X, Schema(task="imputation")).schema_for_more()
    for given, advice in ((X.swapaxes(1, 2), "swapaxes"), (X[0].T, r"\(time, channels\) with x.T")):
        with pytest.raises(InputError, match=advice):
            read(given, schema)
    with pytest.raises(InputError, match="Give it the model's channels"):
        read(pd.DataFrame(X[0].T + 0.5), schema)
