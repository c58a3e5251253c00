"""The manual's pages, and the blocks of code in them."""

import re
import shlex

from tests.support import ROOT

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(DOCS.rglob("*.md"))]
BLOCK = re.compile(r"^```(\w+)(?: title=(.*))?\n((?s:.*?))^```", re.MULTILINE)


def read(page):
    return page.read_text("utf-8")


def commands(code):
    return [shlex.split(line, comments=True) for line in code.replace("\\\n", "").splitlines()]
