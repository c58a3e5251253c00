"""Refusing a command's outputs before any work is spent on them, or any file is lost to them."""

import argparse
from pathlib import Path

from tst_jax import files
from tst_jax.errors import InputError
from tst_jax.io import text
from tst_jax.io.source import ARRAYS, Source
from tst_jax.model import answers
from tst_jax.trained import Trained

MODEL_PARTS = ("model", "arrays", "record")  # of a workdir, and of a model's own folder


def check_paths(args: argparse.Namespace) -> None:
    """Only a plain `impute` may write to its input, since it gives all the readings back."""
    paths = list(filter(None, (getattr(args, flag, None) for flag in ("out", "events", "plot"))))
    read = [Path(args.model, part) for part in MODEL_PARTS]
    read += filter(None, [getattr(args, "overrides", {}).get("data.labels")])
    for path in paths:
        in_place = args.command == "impute" and path is args.out and not args.repair
        _require_apart(path, *read, *([] if in_place or "input" not in args else [args.input]))
        files.require_new(path, args.overwrite)
    if len({path.resolve() for path in paths}) < len(paths):
        raise InputError("Two outputs have the same name. Give each its own.")


def check_formats(args: argparse.Namespace, *more_suffixes: str) -> None:
    from tst_jax.io.tables.output import SUFFIXES  # pandas is slow to import

    if text.named_suffix(args.out) not in (*SUFFIXES, *ARRAYS, *more_suffixes):
        raise InputError(
            f"{args.out} has no known extension. Use .csv, .tsv, .xlsx, .parquet or .npy."
        )
    if getattr(args, "plot", None):
        from tst_jax.report import plots

        plots.check_format(args.plot.suffix)


def check_room(args: argparse.Namespace, trained: Trained, source: Source) -> None:
    """Once the input is read: the output must hold the answer, and all of a file it replaces."""
    from tst_jax.io.tables.output import require_room

    fills = args.command == "impute"
    if fills and not source.origin.keeps_all(bool(args.quantiles), args.insert_missing):
        _require_apart(args.out, args.input)
    if not (fills and text.named_suffix(Path(args.input)) == ".xlsm"):
        require_room(args.out, _least_rows(args, trained, source))


def _require_apart(path: Path, *inputs: files.PathLike) -> None:
    if any(files.is_within(path, source) for source in inputs):
        raise InputError(
            f"{path} is the input, or part of it, and would be lost. Name another output."
        )


def _least_rows(args: argparse.Namespace, trained: Trained, source: Source) -> int:
    series = source.series
    if args.command == "forecast":
        return len(series) * trained.arch.horizon
    if args.command == "predict":
        return len(answers.prediction_windows(trained, source))
    by_step = args.command in ("detect", "explain") or getattr(args, "per_step", False)
    if source.rows and (by_step or args.command == "impute"):
        return len(source.rows[0])
    return int(series.lengths.sum()) if by_step else len(series)
