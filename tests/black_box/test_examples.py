"""Runs each page's `sh` and `python` examples with a small model, and checks what they leave.

The files that the pages name are made up here. They share their shapes, so that one page's compiled
programs serve the next.
"""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import tst_jax
from tests import support
from tests.black_box.data import noise, room, takes, timed, wave
from tests.pages import BLOCK, DOCS, PAGES, commands, read

SMALL = {"model.d_model": 8, "model.num_blocks": 1, "train.epochs": 4}
PRETRAINING = {"pretrain.epochs": 1}  # which turns it on, so it is set only where it happens
FIGURE = re.compile(r"\d+\.\d+")
KINDS = np.arange(24) % 3
GESTURES = [f"g{kind}" for kind in KINDS]
STEP = np.arange(240)
ROOM = room(240)
NO2 = ROOM.assign(air=ROOM.air.mask((STEP == 30) | ((STEP >= 60) & (STEP < 70)) | (STEP > 237)))
NO2.loc[150, "wall"] += 9
RENTALS = 100 + 40 * wave(264)
WORN = np.arange(12) % 2


def gestures(seed):
    table = takes(KINDS, GESTURES, seed=seed).assign(y=noise(384, seed + 7))
    return table.rename(columns={"id": "recording", "label": "gesture"})


def write_files():
    air = ROOM.set_axis(["time", "temp", "pm25"], axis=1)
    cases = room(288, 3).drop(columns="time").assign(case=np.arange(288) // 24)
    cases["wall"] += 8 * WORN[cases.case] * wave(288, 3)
    months = pd.period_range("2020-01", periods=48, freq="M")
    Path("fleet").mkdir()
    tables = {
        "gestures": gestures(0),
        "gestures_test": gestures(1),
        "new_gestures recordings": gestures(1).drop(columns="gesture"),
        "few_labels": gestures(0).assign(gesture=gestures(0).gesture[:192]),
        "no2": NO2,
        "fleet/north fleet/south": ROOM,
        "cases": cases.assign(state=np.where(WORN[cases.case], "worn", "sound")),
        "new_cases": cases,
        "air": air,
        "new_air": air.drop(columns="pm25"),
        "passengers": pd.DataFrame({"month": months, "total": range(100, 148)}),
        "bikes": timed(rentals=RENTALS[:240] + noise(240)),
    }
    for names, table in tables.items():
        for name in names.split():
            table.to_csv(f"{name}.csv", index=False)


def close(found, expected, tolerance):
    np.testing.assert_allclose(found, expected, atol=tolerance)


def filled(run):
    close(pd.read_csv("filled.csv").air, ROOM.air, 0.6)


def scored(run):
    assert pd.read_csv("scores.csv").score.idxmax() == 150
    assert pd.read_csv("events.csv").peak[0] == str(NO2.time[150])


def forecast(run):
    close(pd.read_csv("next.csv").rentals, RENTALS[240:], 3)


def classified(run):
    assert pd.read_csv("predictions.csv").prediction.tolist() == GESTURES


def regression(run):
    close(pd.read_csv("estimates.csv").prediction[12:], ROOM.wall[12:], 1)


def embedded(run):
    vectors = pd.read_csv("vectors.csv", index_col="id").to_numpy()
    distances = np.linalg.norm(vectors - vectors[:, None], axis=2) + np.diag([np.inf] * 24)
    assert (KINDS[distances.argmin(axis=1)] == KINDS).mean() > 0.6


def readme(run):
    assert run.names["loss"] < 0.5 * run.names["x"].var()  # which filling with the mean would give
    for check in (filled, scored, forecast, classified, regression, embedded):
        check(run)
    close(pd.read_csv("tomorrow.csv").rentals, RENTALS[240:], 3)
    assert np.load("why.npy").sum(axis=(0, 1)).argmax() == 0


def imputation(run):
    filled(run)
    bands, gaps = pd.read_csv("bands.csv"), NO2.air.isna()
    assert bands.air_filled.tolist() == gaps.tolist()
    assert ROOM.air.between(bands["air_q0.05"], bands["air_q0.95"])[gaps].mean() > 0.7
    assert pd.read_csv("short.csv").air.isna().tolist() == (gaps & (STEP != 30)).tolist()


def detection(run):
    scored(run)
    clean = pd.read_csv("clean.csv")
    assert (clean.wall_repaired[150], clean.wall[150]) == (1, pytest.approx(ROOM.wall[150], abs=1))
    assert pd.read_csv("live.csv").score.idxmax() == 150
    assert pd.read_csv("incidents.csv").alarm.sum() < pd.read_csv("scores.csv").alarm.sum()


def forecasting(run):
    forecast(run)
    close(pd.read_csv("next_year.csv").total, range(148, 160), 3)


def pretrained(run):
    forecast(run)
    errors = (table.air - ROOM.air for table in (pd.read_csv("filled.csv"), NO2.interpolate()))
    ours, line = (abs(error).sum() for error in errors)
    assert ours < 0.5 * line
    close(run.names["tomorrow"].ravel(), RENTALS[240:], 3)
    assert "Test MASE" in run.outputs[-1]


def classification(run):
    classified(run)
    assert "Test accuracy: 1 " in run.outputs[-1]


def embeddings(run):
    embedded(run)
    assert run.names["nearest"][0, 0] == 0 and len(set(run.names["groups"])) == 8


def explanations(run):
    weights = pd.read_csv("why.csv")
    assert weights.x_weight.sum() > 3 * abs(weights.y_weight.sum())


def unlabelled(run):
    assert pd.read_csv("guesses.csv").prediction.tolist() == GESTURES


def jit(run):
    names = run.names
    expected = names["model"].impute(names["frame"], quantiles=(0.05, 0.95))
    close(names["bands"][0, :, 0], expected[["air_q0.05", "air_q0.95"]], 0.01)
    assert names["means"]["wall"] == pytest.approx(ROOM.wall.mean(), abs=1)
    assert names["weights"].min() > 0.2  # each channel foretells both


def training_loop(run):
    blocks = BLOCK.findall(read(DOCS / "guides/training-loop.md"))
    shown = "".join(code for language, _, code in blocks if language == "text")
    assert FIGURE.sub("", run.printed) == FIGURE.sub("", shown)
    close(*(np.array(FIGURE.findall(text), float) for text in (run.printed, shown)), 0.03)
    names = run.names
    assert np.mean(names["x"][270:][names["gaps"]] ** 2) == pytest.approx(1, abs=0.1)


def pods(run):
    assert pd.read_csv("states.csv").prediction.tolist() == ["sound", "worn"] * 6
    vectors = pd.read_parquet("vectors").filter(like="embedding").to_numpy()
    close(vectors[:10], vectors[10:], 1e-5)  # the two files are alike
    assert vectors.std(axis=0).min() > 0


def studies(run):
    results = pd.read_csv("runs/sweep/results.csv")
    assert len(results) == 2 and (results.filter(like="accuracy").dropna(axis=1) > 0.9).all(
        axis=None
    )


def config(run):
    assert "train.epochs" in run.outputs[0] and "pm25" in run.outputs[1]
    assert run.names["get_config"]("paper").model.d_model == 32


def data(run):
    expected = [
        ["2: pm25, wind", "12.5% of cells"],
        ["1: wind", "from 35 to 41"],
        ["2: x, z", "2: wave (1), push (1)"],
        ["a row per sample", "2: x, z"],
        ["2: wave (1), push (1)"],
        ["33.3% of cells"],
    ]
    for facts, output in zip(expected, run.outputs, strict=True):
        assert all(fact in output for fact in facts), output


def python(run):
    names = run.names
    assert names["labels"].tolist() == GESTURES
    close(names["probabilities"], names["model"].predict_proba(names["x"]), 1e-4)
    assert abs(names["gradient"]).max() > 0


def sktime(run):
    assert run.names["labels"].tolist() == GESTURES


class Run:
    """What a page's Python leaves and prints, and what each of its commands prints."""

    def __init__(self):
        self.names = {}
        self.printed = ""
        self.outputs = []


@pytest.fixture
def small(monkeypatch):
    """The settings that keep a run brief. `tst_jax.train` gets them too."""
    settings, train = dict(SMALL), tst_jax.train

    def briefly(config=None, *args, **kwargs):
        pretrains = PRETRAINING if "unlabelled" in kwargs else {}
        return train(settings | pretrains | (config or {}), *args, **kwargs)

    monkeypatch.setattr(tst_jax, "train", briefly)
    return settings


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.downloads] * (page.stem in ("README", "pretrained")))
        for page in PAGES
        if {"sh", "python"} & {x[0] for x in BLOCK.findall(read(page))}
    ],
    ids=lambda page: page.name,
)
def test_the_examples_of_a_page(page, user, small, capsys):
    check = globals()[page.stem.lower().replace("-", "_")]  # each page needs a function of its name
    if check is training_loop:  # its figures are checked, so it runs as it is written
        small.clear()
    flags = support.flags(small | (PRETRAINING if page.stem == "unlabelled" else {}))
    write_files()
    run = Run()
    for language, titles, code in BLOCK.findall(read(page)):
        for title in titles.split():
            Path(title).parent.mkdir(exist_ok=True)
            Path(title).write_text(code)
        if language == "python":
            exec(code, run.names)
            run.printed += capsys.readouterr().out
        for program, *words in filter(None, commands(code)) if language == "sh" else ():
            assert program == "tst-jax"
            run.outputs.append(user.run(*words, *flags * (words[0] in ("train", "study"))))
    check(run)


@pytest.mark.slow
def test_the_notebook(user, small, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "agg")
    cells, names = json.loads(read(DOCS / "tour.ipynb"))["cells"], {}
    exec("\n".join("".join(c["source"]) for c in cells if c["cell_type"] == "code"), names)
    errors = names["filled"].north - names["truth"].north.to_numpy()[560:710]
    assert errors.std() < 1 and names["accuracy"] > 0.9
