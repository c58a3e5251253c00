"""The commands that use a saved model, and those that convert one."""

from json import dumps
from pathlib import Path
from typing import Literal

from tst_jax.cli import importing
from tst_jax.cli.options import ONE_HOST, Cluster, File, Integer, LocalFile, Overrides, Request
from tst_jax.errors import InputError


def evaluate(model: str, input: str, /, *, json: bool = False, overrides: Overrides) -> None:
    """Score a model beside a baseline.

    How the input is read can be changed as --config.data.KEY=VALUE.

    For example:
      tst-jax evaluate runs/pm25 test.ts

    Args:
        model: A workdir, or its model/ folder.
        input: A data file, a folder or a corpus.
        json: Print the metrics as JSON.
    """
    with importing():
        from tst_jax import jobs
        from tst_jax.cli import outputs
        from tst_jax.report import summary

    fitted = outputs.load(model, overrides)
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
    _answer(Request("predict", model, input, overrides, {}, out, overwrite), cluster)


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
        model: A workdir, or its model/ folder.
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
    options = {
        "mark": mark,
        "insert_missing": insert_missing,
        "quantiles": quantiles,
        "max_gap": max_gap,
        "inside": inside,
        "repair": repair,
        "false_alarms": false_alarms,
    }
    _answer(Request("impute", model, input, overrides, options, out, overwrite, plot), cluster)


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
    options = {
        "false_alarms": false_alarms,
        "by_channel": by_channel,
        "causal": causal,
        "whole_system": whole_system,
    }
    _answer(
        Request("detect", model, input, overrides, options, out, overwrite, plot, events), cluster
    )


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
    from tst_jax.cli.progress import Progress

    with Progress() as progress:
        options = {"target": target, "progress": progress.count}
        _answer(Request("explain", model, input, overrides, options, out, overwrite, plot))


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

    Args:
        model: A workdir, or its model/ folder.
        input: A data file, a folder or a corpus.
        out: A .csv, .tsv, .xlsx, .parquet or .npy file.
            For a corpus, a folder: on a disk, gs:// or s3://.
        overwrite: Replace outputs that exist.
        plot: Draw the first series (.png, .svg or .pdf).
        quantiles: Add these quantiles, such as 0.05,0.95.
    """
    _answer(
        Request(
            "forecast", model, input, overrides, {"quantiles": quantiles}, out, overwrite, plot
        ),
        cluster,
    )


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
    _answer(
        Request("embed", model, input, overrides, {"per_step": per_step}, out, overwrite), cluster
    )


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
    with importing():
        from tst_jax import files, jobs
        from tst_jax.cli import outputs
        from tst_jax.interop.export import export as serialised

    outputs.check_path(out, overwrite, model)
    fitted = outputs.load(model, {})
    verb = method or jobs.find(fitted.config.task).verb.NAME
    artifact, notes = serialised(
        jobs.ask(fitted, verb, quantiles=quantiles, causal=causal), calendar
    )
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
    with importing():
        from tst_jax.interop import official
        from tst_jax.run.checkpoint import save_model

    settings = {"task": task, "num_heads": num_heads, "activation": activation}
    model = official.import_checkpoint(checkpoint, data, configuration, settings)
    save_model(model, out)
    print(f"Saved a model for {model.config.task} in {out}.")


def _answer(request: Request, cluster: Cluster = ONE_HOST) -> None:
    with importing():
        from tst_jax.cli import outputs

    outputs.write_answer(request, cluster)
