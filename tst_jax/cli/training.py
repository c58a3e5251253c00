"""The commands that train: train, and the studies."""

import contextlib
import shlex
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from cyclopts import App

from tst_jax.cli import importing
from tst_jax.cli.options import (
    DEFAULT_PROBLEM,
    ONE_HOST,
    Cluster,
    Count,
    Folder,
    Overrides,
    Problem,
    Shares,
    Varied,
    Words,
    varied,
)

if TYPE_CHECKING:
    from ml_collections import ConfigDict

    from tst_jax.studies.study import Study

study = App(
    "study",
    """Compare many runs, or resume doing so.

    Any config key can be set as --config.KEY=VALUE; `tst-jax configs --keys` lists them.

    For example:
      tst-jax study labels --data=train.ts --workdir=runs/labels
    """,
)


def train(
    *,
    problem: Problem = DEFAULT_PROBLEM,
    workdir: Folder | None = None,
    cluster: Cluster = ONE_HOST,
    overrides: Overrides,
) -> None:
    """Train and test a model, or resume its run.

    Any config key can be set as --config.KEY=VALUE; `tst-jax configs --keys` lists them.

    For example:
      tst-jax train --config=pm25 --workdir=runs/pm25

    Args:
        workdir: Where the run goes (default: runs/NAME).
    """
    with importing():
        from tst_jax import report, run
        from tst_jax.cli import runtime
        from tst_jax.cli.cluster import joined
        from tst_jax.cli.progress import Progress

    config = _config(problem, overrides)
    workdir = workdir or _default_workdir(problem)
    runtime.cache_compilations()
    runtime.compile_sooner()
    with joined(cluster) as lead, Progress() as progress:
        plan = run.plan_for(config, workdir)
        observe = progress.training if lead else lambda _: None
        result = run.run(plan, workdir, observe, partial(report.precompile, plan))
    if lead:
        print(*report.summary.verdict(result.metrics, plan.job.metrics), sep="\n")
        print(
            report.summary.advice(result.metrics, plan.job.metrics, result.model.config),
            end="",
            flush=True,
        )
        report.write(plan, result, workdir)
        print(f"The model is in {workdir}, and report.html there has the details. Next, try:")
        print(f"  {_next_command(config, plan.job.verb.NAME, workdir)}")


@study.command
def benchmark(
    data_sets: list[str],
    /,
    *,
    workdir: Folder,
    methods: Words = ("tuned",),
    seeds: Count = 3,
    overrides: Overrides,
) -> None:
    """Data sets × methods × seeds.

    Any config key can be set as --config.KEY=VALUE; `tst-jax configs --keys` lists them.

    For example:
      tst-jax study benchmark handwriting Libras --methods=tuned,rocket --workdir=runs/benchmark

    Args:
        data_sets: Configs, or names of data sets.
        workdir: Where the study goes.
        methods: Any of tuned (the default), paper, paper_scratch, default, rocket, xgboost, ridge.
        seeds: How often each run is repeated (default: 3).
    """
    with _study("benchmark", workdir) as folder:
        from tst_jax.studies import designs

        folder.complete("benchmark", None, designs.benchmark(data_sets, methods, overrides), seeds)


@study.command
def sweep(
    *,
    workdir: Folder,
    vary: Varied,
    problem: Problem = DEFAULT_PROBLEM,
    seeds: Count = 3,
    overrides: Overrides,
) -> None:
    """Every combination of some keys' values.

    Any config key can be set as --config.KEY=VALUE; `tst-jax configs --keys` lists them.

    For example:
      tst-jax study sweep --config=pm25 --vary=model.norm=batch,layer --workdir=runs/sweep

    Args:
        workdir: Where the study goes.
        vary: Once per key.
        seeds: How often each run is repeated (default: 3).
    """
    with _study("sweep", workdir) as folder:
        from tst_jax.studies import designs

        base = _config(problem, overrides)
        folder.complete("sweep", base, designs.sweep(base, varied(vary)), seeds)


@study.command
def tune(
    *,
    workdir: Folder,
    vary: Varied = (),
    problem: Problem = DEFAULT_PROBLEM,
    trials: Count = 20,
    overrides: Overrides,
) -> None:
    """Search on validation data, then test once.

    Any config key can be set as --config.KEY=VALUE; `tst-jax configs --keys` lists them.

    For example:
      tst-jax study tune --data=train.ts --vary=model.dropout=0..0.3 --workdir=runs/tune

    Args:
        workdir: Where the study goes.
        vary: Once per key, or KEY=LOW..HIGH (default: learning rate, dropout, width, depth).
        trials: How many settings are tried (default: 20).
    """
    with _study("tune", workdir) as folder:
        from tst_jax.studies import tuning

        best = tuning.tune(folder, _config(problem, overrides), varied(vary), trials)
    print(f"The best model is in {folder.workdir(best)}.")


@study.command
def labels(
    *,
    workdir: Folder,
    problem: Problem = DEFAULT_PROBLEM,
    shares: Shares = (0.1, 0.25, 0.5, 1.0),
    seeds: Count = 3,
    overrides: Overrides,
) -> None:
    """What more labels are worth.

    Any config key can be set as --config.KEY=VALUE; `tst-jax configs --keys` lists them.

    For example:
      tst-jax study labels --data=train.ts --workdir=runs/labels

    Args:
        workdir: Where the study goes.
        shares: Of the labels (default: 0.1,0.25,0.5,1).
        seeds: How often each run is repeated (default: 3).
    """
    with _study("labels", workdir) as folder:
        from tst_jax.studies import designs

        base = _config(problem, overrides)
        folder.complete("labels", base, designs.labels(folder, base, shares), seeds)


@study.command
def unlabelled(
    *,
    workdir: Folder,
    problem: Problem = DEFAULT_PROBLEM,
    shares: Shares = (0.0, 0.25, 0.5, 1.0),
    label_shares: Shares = (1.0,),
    seeds: Count = 3,
    overrides: Overrides,
) -> None:
    """What more unlabelled data is worth.

    Any config key can be set as --config.KEY=VALUE; `tst-jax configs --keys` lists them.

    For example:
      tst-jax study unlabelled --data=train.ts --label-shares=0.1 --workdir=runs/unlabelled

    Args:
        workdir: Where the study goes.
        shares: Of the samples to pre-train on (default: 0,0.25,0.5,1).
        label_shares: Of the labels, a curve for each (default: 1).
        seeds: How often each run is repeated (default: 3).
    """
    with _study("unlabelled", workdir) as folder:
        from tst_jax.studies import designs

        base = _config(problem, overrides)
        runs = designs.unlabelled(folder, base, shares, label_shares)
        folder.complete("unlabelled", base, runs, seeds)


@contextlib.contextmanager
def _study(kind: str, workdir: str) -> Iterator["Study"]:
    """Opens a study's folder. Once its runs are done, saves and prints their table."""
    with importing():
        from tst_jax import files
        from tst_jax.cli import runtime
        from tst_jax.cli.progress import Progress
        from tst_jax.core import plots
        from tst_jax.studies import views
        from tst_jax.studies.study import PLOT, RESULTS, TABLE, Study
        from tst_jax.training import devices

    runtime.cache_compilations()
    devices.use_all_cores()
    with Progress() as progress:
        folder = Study(workdir, progress.training)
        yield folder
    table, figure = getattr(views, kind)(folder.rows)
    files.write(folder.folder / TABLE, table)
    files.write(folder.folder / PLOT, plots.to_bytes(figure))
    print(f"{table}\n{RESULTS}, {TABLE} and {PLOT} are in {workdir}.")


def _config(problem: Problem, overrides: Overrides) -> "ConfigDict":
    """Returns the named config, changed by the flags, and then by the overrides."""
    from tst_jax.config import checked
    from tst_jax.run.workdir import load_config

    flags = {
        "data.train": problem.data,
        "data.test": problem.test,
        "data.validation": problem.validation,
        "task": problem.task,
        "effort": problem.effort,
    }
    changes = {key: value for key, value in flags.items() if value is not None} | overrides
    unnamed = {"data.name": None} if problem.data else {}  # the file replaces a config's data set
    return checked(load_config(problem.config), unnamed | changes)


def _default_workdir(problem: Problem) -> str:
    from tst_jax.config import split_recipe

    name, recipe = split_recipe(problem.config)
    stem = Path(problem.data).name.partition(".")[0] if problem.data else Path(name).stem
    return f"runs/{stem}_{recipe}" if recipe else f"runs/{stem}"


def _next_command(config: "ConfigDict", verb: str, workdir: str) -> str:
    """Returns a command that applies the new model to its test data, or else its training data."""
    from tst_jax.corpus.reader import is_corpus
    from tst_jax.io import archives
    from tst_jax.io.text import named_suffix

    data = config.data
    train, test = (data.train, data.test) if data.train else archives.locate(data.name, data.root)
    source = test or train
    out = "filled" if verb == "impute" else verb
    if not is_corpus(source):  # a corpus's answers are a folder
        out += (named_suffix(Path(source)) or ".npy") if verb == "impute" else ".csv"
    return shlex.join(["tst-jax", verb, workdir, str(source), f"--out={out}"])
