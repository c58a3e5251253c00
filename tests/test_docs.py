"""Runs the docs' `sh` and `python` examples by the default protocol, with a tiny model.

The files that the pages name are made up here. They share their shapes, so that one page's compiled
programs serve the next. A `console` block needs real data or shows output, and is only parsed.
"""

import dataclasses
import json
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests import support
from tst_jax.cli import arguments
from tst_jax.config.keys import KEYS
from tst_jax.sizing.notices import STEERING
from tst_jax.studies import results, views

DOCS = support.ROOT / "docs"
PAGES = [support.ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]
BLOCK = re.compile(r"^```(\w+)(?: title=(.*))?\n((?s:.*?))^```", re.MULTILINE)
MEMBERS = "channels", "detect", "explain", "impute", "predict"  # of a `Model`, which look like keys
SMALL = {"model.d_model": 8, "model.num_blocks": 1, "train.epochs": 1}


def read(page):
    return page.read_text("utf-8")


def commands(code):
    return [shlex.split(line, comments=True) for line in code.replace("\\\n", "").splitlines()]


def write_files():
    x, _ = support.labelled(24)
    number, step = np.divmod(np.arange(x[..., 0].size), x.shape[1])
    gestures = pd.DataFrame(np.nan_to_num(x, nan=1000).reshape(-1, 2), columns=["x", "y"])
    gestures = gestures.assign(recording=number, step=step, gesture=[f"g{n % 3}" for n in number])
    sensors = support.sensors(120)
    station = sensors[sensors.station == "north"]
    air = station[["time", "heat", "pressure"]].set_axis(["time", "temp", "pm25"], axis=1)
    cases = sensors[["heat", "pressure", "rain"]].assign(case=np.arange(len(sensors)) // 24)
    Path("fleet").mkdir()
    tables = {
        "gestures gestures_test": gestures,
        "new_gestures recordings": gestures.drop(columns="gesture"),
        "few_labels": gestures.assign(gesture=gestures.gesture.where(number < 12)),
        "sensors no2": sensors,
        "fleet/north fleet/south": station.drop(columns="station"),
        "cases": cases.assign(state=np.where(cases.case % 2, "worn", "sound")),
        "new_cases": cases,
        "air": air,
        "new_air": air.drop(columns="pm25"),
        "passengers": pd.DataFrame(
            {"month": pd.period_range("2020-01", periods=48, freq="M"), "total": range(100, 148)}
        ),
        "bikes": station[["time", "heat"]].rename(columns={"heat": "rentals"}),
    }
    for names, table in tables.items():
        for name in names.split():
            table.to_csv(f"{name}.csv", index=False)


def shrink(monkeypatch, pretrains):
    """Epochs of pre-training would also turn it on, so they are set only where it happens."""
    for name, value in (SMALL | ({"pretrain.epochs": 1} if pretrains else {})).items():
        monkeypatch.setitem(KEYS, name, dataclasses.replace(KEYS[name], tuned=value))


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if re.search("```(sh|python)", read(page))],
    ids=lambda page: page.name,
)
def test_examples(page, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shrink(monkeypatch, pretrains=page.name == "unlabelled.md")
    monkeypatch.setattr("tst_jax.report.page.render", lambda *_: "")
    write_files()
    namespace = {}
    for language, titles, code in BLOCK.findall(read(page)):
        for title in titles.split():
            (tmp_path / title).parent.mkdir(exist_ok=True)
            (tmp_path / title).write_text(code)
        if language == "python":
            exec(code, namespace)
        for program, *words in filter(None, commands(code)) if language == "sh" else ():
            status, _, err = cli(*words)
            assert (program, status) == ("tst-jax", 0), err


def test_the_commands_that_are_not_run_have_known_flags():
    blocks = [
        code for page in PAGES for kind, _, code in BLOCK.findall(read(page)) if kind == "console"
    ]
    lines = re.findall(r"^ *tst-jax .*", "".join(blocks).replace("\\\n", ""), re.MULTILINE)
    assert lines
    for _, *words in commands("\n".join(lines)):
        assert set(arguments.parse(words).overrides) <= set(KEYS)


@pytest.mark.slow
def test_the_notebook_runs_at_a_tiny_size(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    shrink(monkeypatch, pretrains=True)
    cells, namespace = json.loads(read(DOCS / "tour.ipynb"))["cells"], {}
    exec("\n".join("".join(c["source"]) for c in cells if c["cell_type"] == "code"), namespace)
    errors = namespace["filled"].north - namespace["truth"].north.to_numpy()[560:710]
    assert errors.std() < 1
    assert namespace["classifier"].classes == [0, 1, 2]


def test_the_config_reference_is_current():
    rows = "".join(
        f"| `{name}` | {key.accepts} | {key.defaults} | {key.meaning} |\n"
        for name, key in KEYS.items()
    )
    assert read(DOCS / "reference/config.md").endswith("| --- |\n" + rows)


def test_every_key_that_steers_others_has_its_consequences_listed():
    section = read(DOCS / "reference/config.md").split("## Keys that change other keys\n")[1]
    causes = re.findall(r"^\|([^|]*)\|", section.split("\n## ")[0], re.MULTILINE)
    assert set(re.findall(r"`([\w.]+)`", " ".join(causes))) & set(KEYS) == set(STEERING)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", BLOCK.sub("", read(page)), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [*PAGES, DOCS / "tour.ipynb"], ids=lambda page: page.name)
def test_links_and_keys_exist(page):
    text = read(page)
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"
    mentioned = set(
        re.findall(
            r"(?:`|--config\.)((?:data|model|mask|train|pretrain|validation|augment)\.[a-z_]+)[`=]",
            text,
        )
    )
    assert mentioned - {"data.json", "train.npz", *(f"model.{x}" for x in MEMBERS)} <= set(KEYS)


@pytest.mark.parametrize("study", ["benchmark", "ablations"])
def test_the_result_tables_are_made_from_the_committed_runs(study):
    folder = support.ROOT / "benchmarks/results" / study
    view = getattr(views, json.loads(read(folder / "study.json"))["study"])
    table, _ = view(results.read(folder / "results.csv"))
    assert table in read(DOCS / "methods/results.md")
