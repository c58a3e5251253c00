"""A run's `report.html`: one file, with no scripts and no outside requests.

The job draws its own pictures, and `pictures.py` those that any network has.
"""

import base64
import importlib.metadata
import logging
import platform
import shlex
import warnings
from collections.abc import Iterator
from html import escape
from pathlib import PurePath

import numpy as np
import pandas as pd

from tst_jax import files, jobs
from tst_jax.config import flatten
from tst_jax.core import plots
from tst_jax.core.job import Picture, Shown
from tst_jax.core.model import Fitted
from tst_jax.io.source import Source
from tst_jax.report import pictures, summary
from tst_jax.run import Result
from tst_jax.run.checkpoint import locate
from tst_jax.run.plan import Plan
from tst_jax.training import hosts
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


def write(plan: Plan, result: Result, workdir: files.PathLike) -> None:
    """Writes the page, unless it is there.

    A failure is only a warning, since it must never cost a trained model.

    Args:
        plan: What the run was to do.
        result: What it gave.
        workdir: Where the page goes.
    """
    path = locate(workdir) / "report.html"
    if hosts.is_lead() and not files.exists(path):
        try:
            files.write(path, render(plan, result, path.parent))
        except Exception as error:
            log.warning("The model is saved, but report.html could not be made: %r", error)


def render(plan: Plan, result: Result, workdir: PurePath) -> str:
    """Returns the page as HTML. The arguments are those of `write`."""
    metrics = result.metrics
    config = flatten(result.model.config)
    name = config["data.name"] or PurePath(plan.sources.train.name).name
    title = escape(f"{config['task'].capitalize()} on {name}")
    headline, *figures = summary.verdict(metrics, plan.job.metrics)
    gains = plan.job.gains(result.model)
    figures.append(summary.advice(metrics, plan.job.metrics, result.model.config, gains))
    sections = list(map(_section, _pictures(plan, result, workdir)))

    flags = f"--config={workdir / 'config.json'}", f"--workdir={workdir}_again"
    command = f"tst-jax train {shlex.join(flags)}"
    if not config["data.name"] and not config["data.train"]:
        command += " --data=FILE  # the data was given from Python"
    versions = [f"tst-jax {__version__}", f"Python {platform.python_version()}"]
    versions += [f"{package} {importlib.metadata.version(package)}" for package in PACKAGES]
    run = metrics["run"]
    settings = [[key, str(value)] for key, value in config.items() if value not in (None, (), [])]
    body = [
        f'<h1>{title}</h1><p class="result">{escape(headline)}</p>',
        *sections[:1],
        f"<h2>In figures</h2><p>{'<br>'.join(map(escape, figures))}</p>",
        *(_folded(header[0], header, rows) for header, *rows in summary.tables(metrics)),
        *sections[1:],
        f"<h2>Reproducing this run</h2><pre>{escape(command)}</pre>",
        f'<p class="note">It took {run["seconds"]:.0f} s on {run["devices"]} '
        f"{escape(run['backend'].upper())} device(s), with {escape(', '.join(versions))}.</p>",
        _folded("The config", ["Key", "value"], settings),
    ]
    return PAGE.format(policy=POLICY, title=title, style=STYLE, body="\n".join(body))


def precompile(plan: Plan, untrained: Fitted) -> None:
    """Compiles and imports now what the scores and pictures of a model with labels will need.

    Args:
        plan: The run, which trains meanwhile.
        untrained: Its model, with the variables that it starts from.
    """
    if untrained.schema.supervised:
        few = plan.parts.whole[np.zeros(3, int)]
        untrained.apply("summarise", few)
        pictures.attention(untrained, few)


def _pictures(plan: Plan, result: Result, workdir: PurePath) -> Iterator[Picture]:
    """Yields the job's pictures, and then those of its network."""
    model = result.model
    outcome = result.outcome  # None if the model was trained by an earlier command
    windows = plan.test or plan.validation
    unseen = model if plan.test and not plan.learns_from_test else None
    if outcome and plan.test:
        unseen = outcome.judged.model
    elif outcome:
        _, unseen, windows = outcome.judged
    source = Source(plan.sources.train, plan.sources.schema)
    shown = Shown(source, plan.parts.whole, windows, "test" if plan.test else "validation", unseen)
    yield from jobs.pictures(model, shown)
    if plan.stages:
        history = pd.DataFrame(outcome.history) if outcome else pd.read_csv(workdir / "history.csv")
        yield from pictures.of_network(model, shown, history, plan.stages)


def _folded(title: str, header: list[str], rows: list[list[str]]) -> str:
    """Returns a table that opens on a click. pandas escapes its cells."""
    table = pd.DataFrame(rows, columns=header).to_html(index=False, border=0)
    return f'<details><summary>{escape(title)}</summary><div class="scroll">{table}</div></details>'


def _section(picture: Picture) -> str:
    """Returns a picture under its heading and its note."""
    try:
        with warnings.catch_warnings(action="ignore"):  # of letters that the font lacks
            png = base64.b64encode(plots.to_bytes(picture.draw())).decode()
        content = f'<img alt="{picture.heading}" src="data:image/png;base64,{png}">'
    except Exception as error:  # one failed picture should not take the others with it
        log.warning("The report's picture %r could not be drawn: %r", picture.heading, error)
        content = "<p>This picture could not be drawn.</p>"
    note = escape(picture.note, quote=False).replace("\n", "<br>")
    return f'<h2>{picture.heading}</h2><p class="note">{note}</p>{content}'
