"""Runs the docs' `sh` and `python` examples, on a tiny model and synthetic files."""

import dataclasses
import json
import re
import shlex

import numpy as np
import pytest

from tests import support
from tst_jax.config.keys import KEYS
from tst_jax.studies import results, views

PAGES = [support.ROOT / "README.md", *sorted((support.ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+)(?: title=(.*))?\n((?s:.*?))^```", re.MULTILINE)
QUICK = {
    "model.d_model": 8,
    "model.num_blocks": 1,
    "train.epochs": 1,
    "validation.fraction": 0,
    "augment.warp": 0,
    "augment.scale": 0,
}


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if re.search("```(sh|python)", page.read_text())],
    ids=lambda page: page.name,
)
def test_examples(page, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("tst_jax.report.page.render", lambda *_: "")
    for name, value in QUICK.items():
        if (page.name, name) != ("studies.md", "validation.fraction"):  # tuning needs it
            monkeypatch.setitem(KEYS, name, dataclasses.replace(KEYS[name], tuned=value))
    support.sensors(120).to_csv("sensors.csv", index=False)
    for name in ("train", "test"):
        np.savez(name, **dict(zip(("X", "y"), support.labelled(), strict=True)))

    namespace = {}
    for language, titles, code in BLOCK.findall(page.read_text()):
        for title in titles.split():
            (tmp_path / title).parent.mkdir(exist_ok=True)
            (tmp_path / title).write_text(code)
        if language == "python":
            exec(code, namespace)
        for line in code.replace("\\\n", "").splitlines() if language == "sh" else ():
            program, *words = shlex.split(line, comments=True)
            status, _, err = cli(*words)
            assert (program, status) == ("tst-jax", 0), err


def test_the_notebook_runs_at_a_tiny_size(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    for name, value in (QUICK | {"pretrain.epochs": 1}).items():
        monkeypatch.setitem(KEYS, name, dataclasses.replace(KEYS[name], tuned=value))
    cells, namespace = json.loads((support.ROOT / "docs/tour.ipynb").read_text())["cells"], {}
    exec("\n".join("".join(c["source"]) for c in cells if c["cell_type"] == "code"), namespace)
    errors = namespace["filled"].north - namespace["truth"].north.to_numpy()[560:710]
    assert errors.std() < 1
    assert namespace["classifier"].classes == [0, 1, 2]


def test_the_config_reference_is_current():
    rows = "".join(
        f"| `{name}` | {key.accepts} | {key.defaults} | {key.meaning} |\n"
        for name, key in KEYS.items()
    )
    assert (support.ROOT / "docs/config.md").read_text().endswith("| --- |\n" + rows)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_keys_exist(page):
    text = page.read_text()
    assert all(
        (page.parent / target).exists() for target in re.findall(r"\]\((?!http)([^)#]+)", text)
    )
    mentioned = set(
        re.findall(
            r"(?:`|--config\.)((?:data|model|mask|train|pretrain|validation|augment)\.[a-z_]+)[`=]",
            text,
        )
    )
    assert mentioned - {"data.json", "train.npz", "model.impute", "model.predict"} <= set(KEYS)


@pytest.mark.parametrize("study", ["benchmark", "ablations"])
def test_the_result_tables_are_made_from_the_committed_runs(study):
    folder = support.ROOT / "benchmarks/results" / study
    view = getattr(views, json.loads((folder / "study.json").read_text())["study"])
    table, _ = view(results.read(folder / "results.csv"))
    assert table in (support.ROOT / "docs/results.md").read_text()
