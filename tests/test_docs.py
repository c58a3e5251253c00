"""The manual names only what exists. `black_box/test_examples.py` runs its examples."""

import json
import re

import pytest

from tests import support
from tests.pages import BLOCK, DOCS, PAGES, commands, read
from tst_jax.cli.main import parse
from tst_jax.config.keys import KEYS
from tst_jax.studies import results, views

FILES = "data.json", "train.npz", "model.safetensors"
MEMBERS = "channels", "detect", "explain", "impute", "predict"  # of a `Model`, which look like keys


def test_the_commands_that_are_not_run_have_known_flags():
    blocks = [
        code for page in PAGES for kind, _, code in BLOCK.findall(read(page)) if kind == "console"
    ]
    lines = re.findall(r"^ *tst-jax .*", "".join(blocks).replace("\\\n", ""), re.MULTILINE)
    assert lines
    for _, *words in commands("\n".join(lines)):
        assert set(parse(words).keywords.get("overrides", ())) <= set(KEYS)


def test_the_config_reference_is_current():
    rows = "".join(
        f"| `{name}` | {key.accepts} | {key.defaults} | {key.meaning} |\n"
        for name, key in KEYS.items()
    )
    assert read(DOCS / "reference/config.md").endswith("| --- |\n" + rows)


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
    assert mentioned - {*FILES, *(f"model.{x}" for x in MEMBERS)} <= set(KEYS)


@pytest.mark.parametrize("study", ["benchmark", "ablations"])
def test_the_result_tables_are_made_from_the_committed_runs(study):
    folder = support.ROOT / "benchmarks/results" / study
    view = getattr(views, json.loads(read(folder / "study.json"))["study"])
    table, _ = view(results.read(folder / "results.csv"))
    assert table in read(DOCS / "methods/results.md")


def test_the_pages_cite_only_benchmarks_that_exist():
    cited = re.findall(r"benchmarks/suite\.py (\w+)", "".join(map(read, PAGES)))
    assert set(cited) <= {path.stem for path in (support.ROOT / "benchmarks").rglob("*.py")}
