"""`report.html`: one file, with no scripts and no outside requests."""

import base64
import importlib.metadata
import logging
import platform
import shlex
import warnings
from collections.abc import Callable, Iterator
from html import escape
from pathlib import PurePath

import numpy as np

from tst_jax import tasks
from tst_jax.errors import listing
from tst_jax.experiment.plan import Plan
from tst_jax.experiment.run import Result
from tst_jax.report import labelled, summary
from tst_jax.trained import Trained
from tst_jax.version import __version__

log = logging.getLogger(__name__)

STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2127; background: #fff; max-width: 62rem;
       margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere; }
h1 { font-size: 1.5rem; } h2 { font-size: 1.15rem; margin: 2.2rem 0 .2rem; }
.result { font-size: 1.25rem; background: #eef4fb;
          border-left: 4px solid #2563a8; padding: .7rem 1rem; }
.note { color: #59616c; margin-top: 0; }
img { max-width: 100%; } pre { background: #f4f5f7; padding: .7rem; white-space: pre-wrap; }
.scroll { max-height: 30rem; overflow: auto; display: inline-block;
          vertical-align: top; margin: .5rem 2rem .5rem 0; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: .9rem; }
th, td { padding: .15rem .7rem; border-bottom: 1px solid #e1e4e8; text-align: right; }
th:first-child, td:first-child { text-align: left; }
"""
PAGE = """<!doctype html>
<html lang="en"><head><meta charset="utf-8"><title>{title}</title><link rel="icon" href="data:,">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{policy}"><style>{style}</style></head>
<body>{body}</body></html>
"""
POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
PACKAGES = ("jax", "flax", "optax", "orbax-checkpoint", "numpy")


def render(plan: Plan, result: Result, workdir: PurePath) -> str:
    model, metrics, config = result.model, result.metrics, result.model.config
    name = config["data.name"] or PurePath(plan.sources.train.name).name
    title = escape(f"{model.task.capitalize()} on {name}")
    judged_by = tasks.find(model.task).METRICS
    headline, *figures = summary.verdict(metrics, judged_by)
    first, *others = [_picture(*section) for section in _sections(plan, result, workdir)] or [""]
    body = [f"<h1>{title}</h1>", f'<p class="result">{escape(headline)}</p>', first]
    if model.classes:
        figures.append(f"{len(model.classes)} classes: {listing(model.classes, 30)}")
    figures.append(summary.advice(metrics, judged_by, config))
    body.append(f"<h2>In figures</h2><p>{'<br>'.join(map(escape, figures))}</p>")
    body += [*(_folded(rows[0][0], rows) for rows in summary.tables(metrics)), *others]

    flags = f"--config={workdir / 'config.json'}", f"--workdir={workdir}_again"
    command = f"tst-jax train {shlex.join(flags)}"
    if not config["data.name"] and not config["data.train"]:
        command += " --data=FILE  # the data was given from Python"
    versions = [f"tst-jax {__version__}", f"Python {platform.python_version()}"]
    versions += [f"{package} {importlib.metadata.version(package)}" for package in PACKAGES]
    run = metrics["run"]
    settings = ([key, str(value)] for key, value in config.items() if value not in (None, (), []))
    body += [
        f"<h2>Reproducing this run</h2><pre>{escape(command)}</pre>",
        f'<p class="note">It took {run["seconds"]:.0f} s on {run["devices"]} '
        f"{escape(run['backend'].upper())} device(s), with {escape(', '.join(versions))}.</p>",
        _folded("The config", [["Key", "value"], *settings]),
    ]
    return PAGE.format(policy=POLICY, title=title, style=STYLE, body="\n".join(body))


def rehearse(plan: Plan, untrained: Trained) -> None:
    """Compiles and imports now what the scores and pictures of a classifier or regressor need."""
    if untrained.reading.supervised:
        few, member = plan.everything[np.zeros(3, int)], untrained.members[0]
        member.predicted(few)
        from tst_jax.report import pictures

        pictures.attention(member, few)


def _sections(plan: Plan, result: Result, workdir: PurePath) -> Iterator[labelled.Section]:
    model, outcome = result.model, result.outcome
    windows, split = (plan.test, "test") if plan.test else (plan.validation, "validation")
    unseen = model if plan.test and not plan.learns_from_test else None
    if outcome:
        unseen, windows = (outcome.scored, plan.test) if plan.test else outcome.validated[1:]
    held = labelled.Held(unseen, windows, split)
    if model.reading.supervised:
        yield from labelled.sections(model, held)
    if plan.stages or not model.reading.supervised:
        from tst_jax.report import pictures  # Matplotlib is slow to import

        yield from pictures.sections(plan, result, workdir, held)


def _folded(title: str, rows: list[list[str]]) -> str:
    def line(cells: list[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    table = f"<table>{line(rows[0], 'th')}{''.join(line(row, 'td') for row in rows[1:])}</table>"
    return f'<details><summary>{escape(title)}</summary><div class="scroll">{table}</div></details>'


def _picture(heading: str, note: str, draw: Callable[[], str | bytes]) -> str:
    try:
        with warnings.catch_warnings(action="ignore"):  # of letters that the font lacks
            drawn = draw()
        form, data = ("svg+xml", drawn.encode()) if isinstance(drawn, str) else ("png", drawn)
        source = f"data:image/{form};base64,{base64.b64encode(data).decode()}"
        content = f'<img alt="{heading}" src="{source}">'
    except Exception as error:  # one failed picture should not take the others with it
        log.warning("The report's picture %r could not be drawn: %r", heading, error)
        content = "<p>This picture could not be drawn.</p>"
    note = escape(note, quote=False).replace("\n", "<br>")
    return f'<h2>{heading}</h2><p class="note">{note}</p>{content}'
