"""Files are read as they are meant, and none is lost."""

import datetime
import os
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import tst_jax
from tests import support
from tests.black_box.data import noise, room, takes, timed, wave

KINDS = np.arange(24) % 2
TAKES = takes(KINDS, np.array(["idle", "drill"])[KINDS])
TRUTH = room(240)
GAPS = TRUTH.assign(wall=TRUTH.wall.mask(TRUTH.index == 50))


def quick(task, data):
    def train(folder):
        tst_jax.train({"effort": "quick"}, data, task=task, workdir=folder / "run")

    return support.made_once(f"black box {task}", train) / "run"


@pytest.fixture(scope="module")
def imputer():
    return quick("imputation", GAPS)


@pytest.fixture(scope="module")
def classifier():
    return quick("classification", TAKES)


def workbook(path, table, **cells):
    table.to_excel(path, index=False)
    book = openpyxl.load_workbook(path)
    for place, value in cells.items():
        book.active[place] = value
    book.save(path)
    return path


@pytest.mark.parametrize("out", ["x.csv", "./sub/../x.csv", "link.csv", "twin.csv"])
@pytest.mark.parametrize("command", ["predict", "forecast"])
def test_no_answer_is_written_over_its_input(user, classifier, command, out):
    table, model = (
        (TAKES, classifier) if command == "predict" else (GAPS, quick("forecasting", GAPS))
    )
    table.to_csv("x.csv", index=False)
    before = Path("x.csv").read_bytes()
    os.mkdir("sub"), os.symlink("x.csv", "link.csv"), os.link("x.csv", "twin.csv")
    assert "is the input" in user.run(
        command, model, "x.csv", f"--out={out}", "--overwrite", status=2
    )
    assert Path("x.csv").read_bytes() == Path(out).read_bytes() == before


def test_no_answer_is_written_over_a_file_of_the_input_folder_or_of_the_model(user):
    Path("takes").mkdir()
    for name, own in TAKES.groupby("id"):
        own.drop(columns="id").to_csv(f"takes/{name}.csv", index=False)
    user.train("classification", "takes")
    for words in (
        ["predict", user.workdir, "takes", "--out=takes/t003.csv"],
        ["export", user.workdir, f"--out={user.workdir}/model/record/record.json"],
    ):
        assert "would be lost" in user.run(*words, "--overwrite", status=2)
    assert user.answer("predict", "takes").prediction.tolist() == ["idle", "drill"] * 12


def test_a_file_is_not_filled_in_place_if_it_would_lose_something(user, imputer):
    values = GAPS[["air", "wall"]].to_numpy()
    np.savez("x.npz", X=values, serial=[7])
    np.save("x.npy", values)
    workbook("x.xlsx", GAPS.drop(9))
    for name, *flags in (["x.npz"], ["x.npy", "--quantiles=0.5"], ["x.xlsx", "--insert-missing"]):
        before = Path(name).read_bytes()
        user.run("impute", imputer, name, f"--out={name}", "--overwrite", *flags, status=2)
        assert Path(name).read_bytes() == before
    user.run("impute", imputer, "x.npy", "--out=x.npy", "--overwrite")
    np.testing.assert_allclose(np.load("x.npy"), TRUTH[["air", "wall"]], atol=0.5)


@pytest.mark.parametrize(("mode", "out"), [(0o600, "x.csv"), (0o664, "link.csv")])
def test_a_file_that_is_replaced_keeps_its_permissions_and_its_link(user, imputer, mode, out):
    GAPS.to_csv("x.csv", index=False)
    os.chmod("x.csv", mode), os.symlink("x.csv", "link.csv")
    user.run("impute", imputer, "x.csv", f"--out={out}", "--overwrite")
    assert (os.stat("x.csv").st_mode & 0o777, os.path.islink("link.csv")) == (mode, True)
    assert pd.read_csv("x.csv").wall[50] == pytest.approx(TRUTH.wall[50], abs=0.5)


def test_a_failed_write_names_the_output(user, classifier):
    TAKES.to_csv("x.csv", index=False)
    said = user.run("predict", classifier, "x.csv", "--out=x.csv/answers.csv", status=2)
    assert "Error: x.csv/answers.csv: " in said


@pytest.mark.parametrize(
    "flags",
    [["--effort=quick"], pytest.param(support.flags(support.CLASSIFIER), marks=pytest.mark.slow)],
    ids=["quick", "network"],
)
def test_a_damaged_model_is_made_again_by_its_train_command(user, flags):
    TAKES.to_csv("x.csv", index=False)
    train = "train", "--data=x.csv", "--task=classification", "--workdir=run0", *flags
    user.run(*train)
    expected = user.answer("predict", "x.csv")
    record = Path("run0/model/record/record.json")
    record.write_text(record.read_text().replace("drill", "grill"))
    said = user.run("predict", "run0", "x.csv", "--out=y.csv", status=2)
    assert "damaged" in said and "repeat its train command" in said
    assert "made again" in user.run(*train)
    pd.testing.assert_frame_equal(user.answer("predict", "x.csv"), expected, atol=1e-4)


def test_formulas_without_values_are_kept_and_the_real_gap_is_filled(user, imputer):
    workbook("x.xlsx", GAPS, C7="=B7*2-10")
    assert "1 formula without a stored value" in user.run(
        "impute", imputer, "x.xlsx", "--out=y.xlsx"
    )
    assert "Filled 1 cells" in user.said
    sheet = openpyxl.load_workbook("y.xlsx").active
    assert (sheet["C7"].value, sheet["C52"].value) == (
        "=B7*2-10",
        pytest.approx(TRUTH.wall[50], 0.02),
    )


def test_a_column_of_formulas_without_values_is_not_read_as_empty(user):
    workbook("x.xlsx", TRUTH, **{f"C{row}": f"=B{row}*2-10" for row in range(2, 242)})
    assert "column 'wall' has 240 formulas" in user.run("inspect", "x.xlsx", status=2)
    assert "1: air" in user.run("inspect", "x.xlsx", "--config.data.channels=air")


def test_a_workbook_has_the_type_that_its_name_says(user, imputer):
    workbook("x.xlsx", GAPS)
    assert "Use .xlsx" in user.run("impute", imputer, "x.xlsx", "--out=y.xlsm", status=2)
    openpyxl.load_workbook("x.xlsx", keep_vba=True).save("x.xlsm")
    for out in ("z.xlsx", "z.xlsm"):
        user.run("impute", imputer, "x.xlsm", f"--out={out}")
        types = zipfile.ZipFile(out).read("[Content_Types].xml").decode()
        assert ("macroEnabled.main" in types) == out.endswith("m")


def test_more_rows_than_a_sheet_holds_are_refused(user, imputer):
    np.save("x.npy", np.resize(TRUTH[["air", "wall"]].to_numpy(), (2**20, 2)))
    assert "1,048,576 rows" in user.run("detect", imputer, "x.npy", "--out=y.xlsx", status=2)


def test_control_characters_and_error_words_are_text_in_a_workbook(user, classifier):
    TAKES.replace({"t003": "t\x1b003", "t004": "#REF!"}).to_csv("x.csv", index=False)
    user.run("predict", classifier, "x.csv", "--out=y.xlsx")
    sheet = openpyxl.load_workbook("y.xlsx").active
    assert [(cell.value, cell.data_type) for cell in sheet["A"][4:6]] == [
        ("t_x001B_003", "s"),
        ("#REF!", "s"),
    ]
    assert [cell.value for cell in sheet["B"][1:]] == ["idle", "drill"] * 12


def test_an_elapsed_time_of_several_days_is_a_time(user):
    book = openpyxl.Workbook()
    book.active.append(["elapsed", "level"])
    for hour, level in enumerate(10 + wave(120)):
        book.active.append([datetime.timedelta(hours=hour), level])
    book.save("x.xlsx")
    future = user.train("forecasting", "x.xlsx", horizon=2).answer("forecast", "x.xlsx")
    assert future.elapsed.tolist() == ["120:00:00", "121:00:00"]
    np.testing.assert_allclose(future.level, 10 + wave(2), atol=0.1)


def test_a_series_called_total_keeps_its_last_row_and_a_row_of_totals_is_named(user):
    parts = (
        timed("W", units=size + noise(30)).assign(id=id) for id, size in (("web", 9), ("Total", 20))
    )
    table = pd.concat(parts)[["id", "time", "units"]]
    future = user.train("forecasting", table, horizon=1).answer("forecast", table)
    assert future.time.tolist() == ["2024-01-07"] * 2
    Path("x.csv").write_text(table[:30].to_csv(index=False) + "Total,,270\n")
    assert "line 32" in user.run("forecast", user.workdir, "x.csv", "--out=y.csv", status=2)


@pytest.mark.parametrize(
    ("header", "mark", "delimiter"),
    [
        ("step depth", "# ", " "),
        ("# step depth", "# ", " "),
        ("step depth", "#", " "),
        ("step,depth", "#", ","),
    ],
)
def test_rows_that_are_commented_out_are_no_data(user, header, mark, delimiter):
    rows = [f"{mark * (step >= 60)}{step}{delimiter}{4.5 + 9 * (step >= 60)}" for step in range(64)]
    Path("x.dat").write_text("\n".join([header, *rows, ""]))
    future = user.train("forecasting", "x.dat", horizon=2).answer("forecast", "x.dat")
    assert future.to_dict("list") == {"step": [60, 61], "depth": [4.5, 4.5]}


def test_sparse_and_weighted_arff_rows_are_their_plain_ones(user):
    x = np.where(noise(96).reshape(24, 4) > 0, 1 + KINDS[:, None] * 5.5, 0)
    header = [
        *(f"@attribute t{i} numeric" for i in range(4)),
        "@attribute class {'no load',full}",
        "@data",
    ]
    labels = np.array(["'no load'", "full"])[KINDS]
    plain = [",".join([*map(str, row), label]) for row, label in zip(x, labels, strict=True)]
    sparse = (
        "{"
        + ", ".join([*(f"{i} {value}" for i, value in enumerate(row) if value), *["4 full"] * kind])
        + "}"
        for row, kind in zip(x, KINDS, strict=True)
    )
    answers = []
    for rows in (plain, sparse, [f"{row},{{2.5}}" for row in plain]):
        Path("x.arff").write_text("\n".join([*header, *rows, ""]))
        answers.append(user.train("classification", "x.arff").answer("predict", "x.arff"))
        pd.testing.assert_frame_equal(answers[-1], answers[0])
    assert "weights, which are not used" in user.said
    assert set(answers[0].prediction) == {"no load", "full"}


def test_the_labels_of_a_ts_file_may_differ_in_case_from_its_header(user):
    rows = (",".join(map(str, own.x)) + ":" + own.label.iloc[0] for _, own in TAKES.groupby("id"))
    Path("x.ts").write_text("\n".join(["@classLabel true Idle Drill", "@data", *rows, ""]))
    found = user.train("classification", "x.ts").answer("predict", "x.ts")
    assert found.prediction.tolist() == ["Idle", "Drill"] * 12


@pytest.mark.parametrize("others", [{}, {"beds": 50 + noise(90)}])
@pytest.mark.parametrize(
    "counts",
    [
        np.random.default_rng(0).poisson(30, 90),
        900 + 7 * np.arange(90),
        np.cumsum(noise(90) > 1) + 40,
    ],
)
def test_counts_called_case_are_a_channel(user, counts, others):
    table = timed("D", case=counts, **others)
    future = user.train("forecasting", table, horizon=1).answer("forecast", table)
    assert future.case.tolist() == [pytest.approx(counts[-5:].mean(), rel=0.2)]


def test_decimal_commas_among_mostly_text_are_no_delimiter(user):
    table = TAKES.assign(shift="early")[["id", "step", "shift", "label", "x"]]
    table.to_csv("x.csv", index=False, sep=";", decimal=",")
    found = user.train("classification", "x.csv").answer("predict", "x.csv")
    assert found.prediction.tolist() == ["idle", "drill"] * 12


def test_full_width_digits_are_digits(user):
    wide = {code: code + 0xFEE0 for code in b"0123456789.-"}
    table = timed("D", level=(noise(40) - 3).round(1))
    expected = user.train("forecasting", table, horizon=2).answer("forecast", table)
    table["level"] = table.level.astype(str).str.translate(wide)
    found = user.train("forecasting", table, horizon=2).answer("forecast", table)
    pd.testing.assert_frame_equal(found, expected)


def test_sensors_whose_rows_take_turns_are_series_of_their_own(user):
    which = np.arange(300) % 3
    table = timed("min", sensor=np.array(list("abc"))[which], value=100 * which + noise(300))
    future = user.train("forecasting", table, horizon=1).answer("forecast", table)
    np.testing.assert_allclose(future.value, [0, 100, 200], atol=2)
