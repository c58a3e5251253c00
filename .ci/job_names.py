"""Fails if code names a job outside the jobs, the config, the migrations and the front doors."""

import ast
import re
import sys
from pathlib import Path

from tst_jax.config.keys import TASKS

MAY_NAME = ("jobs", "config", "migrations", "cli", "interop")
NAME = re.compile(rf"\b({'|'.join(TASKS)})\b")


def mentions(path):
    """Yields the lines on which a string names a task, or an import a job. Docstrings may."""
    nodes = list(ast.walk(ast.parse(path.read_bytes())))
    docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
    for node in nodes:
        if isinstance(node, ast.Constant) and node not in docstrings:
            if NAME.search(str(node.value)):
                yield node.lineno
        elif isinstance(node, ast.ImportFrom) and node.module.startswith("tst_jax.jobs."):
            yield node.lineno


def main(package):
    paths = sorted(package.rglob("*.py"))
    paths = (path for path in paths if path.relative_to(package).parts[0] not in MAY_NAME)
    return "\n".join(f"{path}:{line} names a job" for path in paths for line in mentions(path))


if __name__ == "__main__":
    sys.exit(main(Path("tst_jax")) or 0)
