"""Names that look alike: they are one label or group. Ids and variables get a warning."""

import numpy as np
import pandas as pd
import pytest

from tests.io.written import as_bytes
from tst_jax.io.read import read
from tst_jax.io.schema import Schema
from tst_jax.series.labels import class_numbers

WHOLE, SPLIT = "caf\u00e9", "cafe\u0301"
X = np.random.default_rng(0).normal(size=(3, 4, 1)).round(2)
CLASSIFY = Schema(task="classification")


def written(path, *lines):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes("".join(f"{line}\n" for line in lines).encode())
    return path


def rows(words, form):
    return [form.format(",".join(map(str, x[:, 0])), y) for x, y in zip(X, words, strict=True)]


def from_csv(folder, words):
    return read(written(folder / "x.csv", "t1,t2,t3,t4,label", *rows(words, "{},{}")), CLASSIFY)


def from_ts(folder, words):
    header = "@classLabel true " + " ".join(words).replace(SPLIT, WHOLE)
    return read(written(folder / "x.ts", header, "@data", *rows(words, "{}:{}")))


def from_arff(folder, words):
    header = [f"@attribute t{i} numeric" for i in range(4)]
    header += ["@attribute class {" + ",".join(words).replace(SPLIT, WHOLE) + "}", "@data"]
    return read(written(folder / "x.arff", *header, *rows(words, "{},{}")))


def from_npz(folder, words):
    np.savez(folder / "x.npz", X=X, y=np.char.encode(words, "utf-8"))
    return read(folder / "x.npz", CLASSIFY)


def from_list(folder, words):
    return read(X, CLASSIFY, words)


def from_label_file(folder, words):
    table = written(folder / "y.csv", "label", *words)
    return read(X, CLASSIFY, table)


def from_folders(folder, words):
    for i, word in enumerate(words):
        written(folder / str(i) / word / "x.csv", "level", *X[i, :, 0])
    return read(folder, CLASSIFY)


READERS = [from_csv, from_ts, from_arff, from_npz, from_list, from_label_file, from_folders]


def warnings(caplog):
    return [record.getMessage() for record in caplog.records if record.levelname == "WARNING"]


@pytest.mark.parametrize("reader", READERS)
def test_labels_in_two_unicode_forms_are_one(reader, tmp_path, caplog):
    assert list(reader(tmp_path, [WHOLE, "tea", SPLIT]).series.targets) == [WHOLE, "tea", WHOLE]
    assert not warnings(caplog)


@pytest.mark.parametrize("reader", READERS)
def test_labels_that_look_alike_are_one_unless_a_header_declares_them(reader, tmp_path):
    words = ["Walk", "walk", "walk."]
    declared = reader in (from_ts, from_arff)
    assert list(reader(tmp_path, words).series.targets) == (words if declared else ["Walk"] * 3)


def test_a_lone_form_is_kept_and_a_subscript_is_a_digit():
    assert list(read(X, CLASSIFY, [SPLIT, "NO₂", "NO2"]).series.targets) == [SPLIT, "NO2", "NO2"]


def test_letters_keep_their_case_with_one_warning(caplog):
    assert list(read(X, CLASSIFY, ["a", "A", "b"]).series.targets) == ["a", "A", "b"]
    (warning,) = warnings(caplog)
    assert "'A' and 'a' look alike" in warning


def test_a_models_classes_match_by_their_closest_spelling():
    classes = ["Run", "Tea", WHOLE, "tea", "1", "1000"]
    given = np.array([SPLIT, "run", "Tea", "tea", "1.000", "1,000", "jog"])
    assert list(class_numbers(given, classes, "later.csv")) == [2, 0, 1, 3, 4, 5, -1]


def test_ids_in_two_forms_are_one_series_and_the_file_keeps_its_bytes(tmp_path):
    lines = ["id,time,level", f"{SPLIT},1,1.5", f"{WHOLE},2,", f"{SPLIT},3,3.5", f"{WHOLE},4,4.5"]
    path = written(tmp_path / "x.csv", *lines)
    source = read(path, Schema(task="imputation"))
    assert list(source.series.ids) == [SPLIT]
    filled = as_bytes(source.filled_file(np.nan_to_num(source.series.values, nan=2.5), path))
    assert filled == path.read_bytes().replace(b",2,\n", b",2,2.5\n")


def test_labels_find_their_ids_in_either_form(tmp_path):
    for name in (SPLIT, "tea"):
        written(tmp_path / f"{name}.csv", "level", 1.5, 2.5)
    table = written(tmp_path / "labels.csv", "file,label", "tea.csv,b", f"{WHOLE}.csv,a")
    series = read(tmp_path, CLASSIFY).series
    assert (list(series.ids), list(series.targets)) == ([SPLIT, "tea"], ["a", "b"])

    table.unlink()
    given = pd.Series(["b", "a"], ["tea", WHOLE])
    for samples in (tmp_path, pd.DataFrame(X[:2, :, 0], [SPLIT, "tea"])):
        assert list(read(samples, CLASSIFY, given).series.targets) == ["a", "b"]


def long_frame(column, words):
    """Two steps for each word."""
    frame = pd.DataFrame({"id": np.repeat(range(len(words)), 2), "time": [1, 2] * len(words)})
    return frame.assign(**{column: np.repeat(words, 2)}, value=np.arange(len(frame)) + 0.5)


@pytest.mark.parametrize("other", [WHOLE, WHOLE.upper(), f"{WHOLE}."])
def test_groups_that_look_alike_are_one(other):
    words = [SPLIT, "tea", other]
    table = read(long_frame("ward", words), Schema(group_column="ward"))
    for source in (table, read(X).grouped(np.array(words))):
        assert list(source.series.groups) == [SPLIT, "tea", SPLIT]


@pytest.mark.parametrize(
    ("column", "settings"),
    [
        ("id", {}),
        ("id", {"group_column": "id", "id_column": "id"}),
        ("ward", {"static_columns": ("ward",)}),
        ("variable", {"variable_column": "variable"}),
    ],
)
def test_other_names_that_look_alike_get_one_warning(column, settings, caplog):
    read(long_frame(column, ["east", "east.", "west"]), Schema(**settings))
    (warning,) = warnings(caplog)
    assert "east' and '" in warning


def test_a_later_table_has_its_variables_found_by_the_closest_spelling():
    first = read(long_frame("variable", ["T", "t", WHOLE]).drop(columns="id"))
    later = long_frame("variable", [SPLIT, "t", "T"]).drop(columns="id")
    assert list(read(later, first.schema_for_more()).series.values[0, 0]) == [4.5, 2.5, 0.5]


def test_a_later_table_has_its_columns_and_categories_found_in_either_form(caplog):
    first = read(long_frame(WHOLE, [WHOLE, "tea", SPLIT]), Schema(static_columns=(WHOLE,)))
    assert first.series.channels == ("value", f"{WHOLE}={WHOLE}", f"{WHOLE}=tea")
    later = read(long_frame(SPLIT, ["tea", SPLIT]), first.schema_for_more())
    assert later.series.values[:, 0, 1:].tolist() == [[0, 1], [1, 0]]
    assert not warnings(caplog)
