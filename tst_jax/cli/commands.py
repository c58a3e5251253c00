"""The commands: a typed function for each, whose docstring is its help.

A command imports what it needs when it runs, so that help and mistakes in flags cost no time. Those
that only pass their arguments on do so as `**locals()`.
"""

import ast
import contextlib
import gc
import os
import shlex
import sys
import textwrap
from collections.abc import Iterator
from functools import partial
from json import dumps
from pathlib import Path
from typing import Any, Literal

from tst_jax.cli import (
    DEFAULT_PROBLEM,
    ONE_HOST,
    Cluster,
    Count,
    File,
    Folder,
    Integer,
    LocalFile,
    Overrides,
    Problem,
    Shares,
    Varied,
    Words,
    varied,
)
from tst_jax.cli.progress import Progress
from tst_jax.errors import InputError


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
    with _importing():
        from tst_jax import report, run
        from tst_jax.cli import runtime

    config = _config(problem, overrides)
    workdir = workdir or _default_workdir(problem)
    runtime.cache_compilations()
    runtime.compile_sooner()
    with runtime.joined(cluster) as lead, Progress() as progress:
        plan = run.plan_for(config, workdir)
        observe = progress.training if lead else lambda _: None
        result = run.run(plan, workdir, observe, partial(report.precompile, plan))
    if lead:
        judged = result.metrics, plan.job.metrics
        print(*report.summary.verdict(*judged), sep="\n")
        gains = plan.job.gains(result.model)
        print(report.summary.advice(*judged, result.model.config, gains), end="", flush=True)
        report.write(plan, result, workdir)
        print(f"The model is in {workdir}, and report.html there has the details. Next, try:")
        print(f"  {_next_command(config, plan.job.verb.NAME, workdir)}")


def evaluate(model: str, input: str, /, *, json: bool = False, overrides: Overrides) -> None:
    """Score a model beside a baseline.

    How the input is read can be changed as --config.data.KEY=VALUE.

    For example:
      tst-jax evaluate runs/pm25 test.ts

    Args:
        model: A workdir, its model/ folder, or hf://amazon/chronos-2.
        input: A data file, a folder or a corpus.
        json: Print the metrics as JSON.
    """
    with _importing():
        from tst_jax import jobs
        from tst_jax.cli import outputs
        from tst_jax.report import summary

    fitted = outputs.load(model, overrides, "evaluate", input)
    metrics = jobs.evaluate(fitted, input)
    judged_by = jobs.find(fitted.config.task).metrics
    print(dumps(metrics, indent=2) if json else summary.as_text(metrics, judged_by))


def predict(
    model: str,
    input: str,
    /,
    *,
    out: File,
    overwrite: bool = False,
    cluster: Cluster = ONE_HOST,
    overrides: Overrides,
) -> None:
    """Predict labels or targets.

    How the input is read can be changed as --config.data.KEY=VALUE.

    For example:
      tst-jax predict runs/pm25 new.ts --out=predictions.csv

    Args:
        model: A workdir, or its model/ folder.
        input: A data file, a folder or a corpus.
        out: A .csv, .tsv, .xlsx, .parquet or .npy file.
            For a corpus, a folder: on a disk, gs:// or s3://.
        overwrite: Replace outputs that exist.
    """
    _answer("predict", **locals())


def impute(
    model: str,
    input: str,
    /,
    *,
    out: File,
    overwrite: bool = False,
    plot: LocalFile | None = None,
    mark: bool = False,
    insert_missing: bool = False,
    quantiles: str | None = None,
    max_gap: str | None = None,
    inside: bool = False,
    repair: bool = False,
    false_alarms: float | None = None,
    cluster: Cluster = ONE_HOST,
    overrides: Overrides,
) -> None:
    """Fill a file's gaps.

    How the input is read can be changed as --config.data.KEY=VALUE.

    For example:
      tst-jax impute runs/sensors sensors.csv --out=filled.csv

    Args:
        model: A workdir, its model/ folder, or hf://amazon/chronos-2.
        input: A data file, a folder or a corpus.
        out: The filled copy.
            For a corpus, a folder: on a disk, gs:// or s3://.
        overwrite: Replace outputs that exist.
        plot: Draw some filled gaps (.png, .svg or .pdf).
        mark: Add 0/1 columns for the filled cells, and for any repaired ones.
        insert_missing: Add rows for absent timestamps.
        quantiles: Add these quantiles, such as 0.05,0.95.
        max_gap: Leave longer gaps empty: a number of steps, or a time such as 6h.
        inside: Leave gaps before a channel's first reading and after its last.
        repair: Also replace the readings that `detect` blames.
        false_alarms: The share of normal rows that may alarm (default: 0.01).
    """
    _answer("impute", **locals())


def detect(
    model: str,
    input: str,
    /,
    *,
    out: File,
    overwrite: bool = False,
    plot: LocalFile | None = None,
    events: LocalFile | None = None,
    false_alarms: float | None = None,
    by_channel: bool = False,
    causal: bool = False,
    whole_system: bool = False,
    cluster: Cluster = ONE_HOST,
    overrides: Overrides,
) -> None:
    """Find wrong readings and incidents, with an imputer.

    How the input is read can be changed as --config.data.KEY=VALUE.

    For example:
      tst-jax detect runs/sensors sensors.csv --out=scores.csv --events=events.csv

    Args:
        model: A workdir, or its model/ folder.
        input: A data file, a folder or a corpus.
        out: A table with each row's score.
            For a corpus, a folder: on a disk, gs:// or s3://.
        overwrite: Replace outputs that exist.
        plot: Draw the worst events (.png, .svg or .pdf).
        events: A table of the events, the worst first.
        false_alarms: The share of normal rows that may alarm (default: 0.01).
        by_channel: Add a score for each channel.
        causal: Score each row by the rows up to it alone, as live use must.
        whole_system: Alarm only for states never seen, not for single sensors.
    """
    _answer("detect", **locals())


def explain(
    model: str,
    input: str,
    /,
    *,
    out: File,
    overwrite: bool = False,
    plot: LocalFile | None = None,
    target: str | None = None,
    overrides: Overrides,
) -> None:
    """Show which cells made each prediction.

    How the input is read can be changed as --config.data.KEY=VALUE.

    For example:
      tst-jax explain runs/pm25 new.ts --out=why.npy

    Args:
        model: A workdir, or its model/ folder.
        input: A data file, a folder or a corpus.
        out: A weight for each cell: a .npy file, or a table.
        overwrite: Replace outputs that exist.
        plot: Draw a few samples with their weights (.png, .svg or .pdf).
        target: Which of a regressor's targets (default: the first).
    """
    with Progress() as progress:
        _answer("explain", **locals() | {"progress": progress.count})


def forecast(
    model: str,
    input: str,
    /,
    *,
    out: File,
    overwrite: bool = False,
    plot: LocalFile | None = None,
    quantiles: str | None = None,
    cluster: Cluster = ONE_HOST,
    overrides: Overrides,
) -> None:
    """Continue each series.

    How the input is read can be changed as --config.data.KEY=VALUE.

    For example:
      tst-jax forecast runs/load load.csv --out=next.csv
      tst-jax forecast hf://amazon/chronos-2 load.csv --config.data.horizon=12 --out=next.csv

    Args:
        model: A workdir, its model/ folder, or hf://amazon/chronos-2.
        input: A data file, a folder or a corpus.
        out: A .csv, .tsv, .xlsx, .parquet or .npy file.
            For a corpus, a folder: on a disk, gs:// or s3://.
        overwrite: Replace outputs that exist.
        plot: Draw the first series (.png, .svg or .pdf).
        quantiles: Add these quantiles, such as 0.05,0.95.
    """
    _answer("forecast", **locals())


def embed(
    model: str,
    input: str,
    /,
    *,
    out: File,
    overwrite: bool = False,
    per_step: bool = False,
    cluster: Cluster = ONE_HOST,
    overrides: Overrides,
) -> None:
    """Turn series into vectors.

    How the input is read can be changed as --config.data.KEY=VALUE.

    For example:
      tst-jax embed runs/pm25 new.ts --out=vectors.npy

    Args:
        model: A workdir, or its model/ folder.
        input: A data file, a folder or a corpus.
        out: A .csv, .tsv, .xlsx, .parquet or .npy file.
            For a corpus, a folder: on a disk, gs:// or s3://.
        overwrite: Replace outputs that exist.
        per_step: A vector per step, not per sample.
    """
    _answer("embed", **locals())


def inspect(input: str, /, *, task: str | None = None, overrides: Overrides) -> None:
    """Show how a file is understood, or how a model reads its data.

    How the input is read can be changed as --config.data.KEY=VALUE.

    For example:
      tst-jax inspect sensors.csv

    Args:
        input: A data file, a folder, a corpus or a model.
        task: classification, regression, imputation, forecasting or pretraining.
    """
    with _importing():
        from tst_jax import files
        from tst_jax.corpus import description, reader
        from tst_jax.io.schema import Schema

    schema = Schema().changed({"task": task} | overrides)
    if any(files.version(f"{input}/{part}record/record.json") for part in ("", "model/")):
        from tst_jax.run.checkpoint import load_model

        print(description.describe_model(load_model(input).schema))
        return
    if reader.is_corpus(input):
        corpus = reader.open_for(input, schema)
        facts, task = description.describe_corpus(corpus, schema.task)
        input = corpus.name
        overrides = {}  # a corpus was read when it was packed
    else:
        facts, task = description.describe_file(input, schema)
    workdir = _default_workdir(Problem(data=input))
    command = ["tst-jax", "train", f"--data={input}", f"--task={task}", f"--workdir={workdir}"]
    command += [f"--config.{key}={value}" for key, value in overrides.items()]
    print(f"{facts}\n\nTo train on it:\n  {shlex.join(command)}")


def pack(
    sources: list[str],
    /,
    *,
    out: str,
    task: str | None = None,
    overwrite: bool = False,
    overrides: Overrides,
) -> None:
    """Join any number of files into a corpus, which may exceed memory.

    How the input is read can be changed as --config.data.KEY=VALUE.

    For example:
      tst-jax pack 'fleet/*.parquet' --out=fleet.zarr

    Args:
        sources: Files, folders or patterns in quotes.
        out: The corpus, NAME.zarr: on a disk, gs:// or s3://.
        task: classification, regression, imputation, forecasting or pretraining.
        overwrite: Replace a corpus that exists.
    """
    with _importing():
        from tst_jax.corpus import pack
        from tst_jax.io.schema import Schema

    schema = Schema().changed({"task": task} | overrides)
    for key in overrides:
        if key.removeprefix("data.") not in vars(schema):
            raise InputError(f"{key} does not say how to read files. Pass it to `tst-jax train`.")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with Progress() as progress:
        pack.pack(sources, out, schema, overwrite, cores or 1, progress.count)
    inspect(out, task=schema.task, overrides={})


def configs(*, keys: str | bool = False) -> None:
    """List the named configs, or explain config keys.

    For example:
      tst-jax configs --keys train

    Args:
        keys: Show the keys with their defaults and meanings: all, or those with this prefix.
    """
    from tst_jax.config import lookup, named_configs
    from tst_jax.config.keys import KEYS

    if keys is False:
        for name, path in named_configs().items():
            print(f"{name:17}{ast.get_docstring(ast.parse(path.read_bytes()))}")
        print("\nUse one as --config=NAME, NAME:paper or NAME:paper_scratch.")
        return
    prefix = "" if keys is True else keys
    for name in [name for name in KEYS if name.startswith(prefix)] or [prefix]:
        key = lookup(name)  # it refuses a prefix that no key has, and offers the nearest
        print(f"{name}  ({key.accepts}; default: {key.defaults})")
        print(textwrap.indent(textwrap.fill(key.meaning.replace("`", ""), 92), "    "))


def export(
    model: str,
    /,
    *,
    out: LocalFile,
    overwrite: bool = False,
    method: Literal["predict", "impute", "forecast", "embed", "detect"] | None = None,
    quantiles: str | None = None,
    calendar: bool = False,
    causal: bool = False,
) -> None:
    """Write a StableHLO artifact that needs only JAX.

    For example:
      tst-jax export runs/pm25 --out=pm25.jax

    Args:
        model: A workdir, or its model/ folder.
        out: The artifact.
        overwrite: Replace an artifact that exists.
        method: What it computes (default: the model's task).
        quantiles: Add these quantiles, such as 0.05,0.95.
        calendar: Take the calendar as a second argument.
        causal: Score each row by the rows up to it alone, as live use must.
    """
    with _importing():
        from tst_jax import files, interop, jobs
        from tst_jax.cli import outputs

    outputs.check_path(out, overwrite, model)
    fitted = outputs.load(model, {}, "export")
    verb = method or jobs.find(fitted.config.task).verb.NAME
    answer = jobs.ask(fitted, verb, quantiles=quantiles, causal=causal)
    artifact, notes = interop.export(answer, calendar)
    files.write(out, artifact)
    print(f"Wrote {out}.", *notes, sep="\n")


def import_torch(
    checkpoint: Path,
    /,
    *,
    data: Path,
    out: Path,
    configuration: Path | None = None,
    num_heads: Integer | None = None,
    activation: Literal["gelu", "relu"] | None = None,
    task: Literal["classification", "regression"] | None = None,
) -> None:
    """Convert a checkpoint of the official PyTorch code.

    For example:
      tst-jax import-torch best.pth --data=TRAIN.ts --configuration=configuration.json --out=new

    Args:
        checkpoint: Its weights, a .pth file.
        data: Its training file, for scaling and classes.
        out: The model's folder, which must be new.
        configuration: The run's configuration.json.
        num_heads: Needed if there is no configuration.json.
        activation: Likewise.
        task: Needed if its training file does not say.
    """
    if out.exists():
        raise InputError(f"{out} already exists. Name a new folder.")
    with _importing():
        from tst_jax.interop import official
        from tst_jax.run.checkpoint import save_model

    settings = {"task": task, "num_heads": num_heads, "activation": activation}
    model = official.import_checkpoint(checkpoint, data, configuration, settings)
    save_model(model, out)
    print(f"Saved a model for {model.config.task} in {out}.")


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
    _compare("benchmark", changes=overrides, **locals())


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
    _compare("sweep", workdir, overrides, problem, seeds, choices=varied(vary))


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
    best = _compare("tune", workdir, overrides, problem, space=varied(vary), trials=trials)
    print(f"The best model is in {best}.")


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
    _compare("labels", **locals())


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
    _compare("unlabelled", **locals())


def _answer(verb: str, **arguments: Any) -> None:
    with _importing():
        from tst_jax.cli import outputs

    outputs.write_answer(verb, **arguments)


def _compare(
    kind: str,
    workdir: str,
    overrides: Overrides,
    problem: Problem | None = None,
    seeds: int = 0,
    **arguments: Any,
) -> Path:
    """Carries out a study, saves and prints its table, and returns the workdir of its last run.

    Args:
        kind: The name of its functions in `designs` and in `views`.
        workdir: Its folder.
        overrides: Changes to the config of `problem`.
        problem: What its runs vary, if they share a config.
        seeds: How often each run is repeated. A search has none, as it runs its trials itself.
        **arguments: For its design.
    """
    with _importing():
        from tst_jax import studies
        from tst_jax.cli import runtime
        from tst_jax.studies import designs, views
        from tst_jax.training import devices

    runtime.cache_compilations()
    devices.use_all_cores()
    with Progress() as progress:
        base = problem and _config(problem, overrides)
        study = studies.Study(workdir, kind, base, progress.training)
        runs = getattr(designs, kind)(study, **arguments)
        if seeds:
            study.complete(runs, seeds)
    table, figure = getattr(views, kind)(study.rows)
    study.save(table, figure)
    print(f"{table}\n{studies.RESULTS}, {studies.TABLE} and {studies.PLOT} are in {workdir}.")
    return study.workdir(runs[-1])


def _config(problem: Problem, overrides: Overrides) -> Any:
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
    """Returns a folder in runs/ that is named after the data, or else after the config."""
    from tst_jax.config import split_recipe

    name, recipe = split_recipe(problem.config)
    stem = Path(problem.data).name.partition(".")[0] if problem.data else Path(name).stem
    return f"runs/{stem}_{recipe}" if recipe else f"runs/{stem}"


def _next_command(config: Any, verb: str, workdir: str) -> str:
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


@contextlib.contextmanager
def _importing() -> Iterator[None]:
    """Hides large libraries from the garbage collector, while they load and afterwards.

    It would otherwise keep walking their objects, and do so again at exit.
    """
    first_time = "jax" not in sys.modules  # later, freezing would keep real garbage for good
    gc.disable()
    try:
        yield
    finally:
        if first_time:
            gc.freeze()
        gc.enable()
