"""`tst-jax study`."""

import argparse

from tst_jax import files
from tst_jax.cli import display, runtime
from tst_jax.cli.train import requested_config
from tst_jax.errors import InputError
from tst_jax.report import plots
from tst_jax.studies import designs, views
from tst_jax.studies.study import PLOT, RESULTS, TABLE, Study
from tst_jax.training import devices


def study(args: argparse.Namespace) -> None:
    runtime.cache_compilations()
    devices.use_all_cores()
    with display.progress() as observe:
        folder = Study(args.workdir, observe)
        closing = _tune(folder, args) if args.kind == "tune" else _complete(folder, args)
    table, figure = getattr(views, args.kind)(folder.rows)
    files.write(folder.folder / TABLE, table)
    files.write(folder.folder / PLOT, plots.to_bytes(figure))
    print(f"{table}\n{RESULTS}, {TABLE} and {PLOT} are in {args.workdir}.{closing}")


def _tune(folder: Study, args: argparse.Namespace) -> str:
    from tst_jax.studies import tuning  # Optuna is slow to import, and only this study needs it

    best = tuning.tune(folder, requested_config(args), _varied(args), args.trials)
    return f"\nThe best model is in {folder.workdir(best)}."


def _complete(folder: Study, args: argparse.Namespace) -> str:
    base = None if args.kind == "benchmark" else requested_config(args)
    if base is None:
        runs = designs.benchmark(args.data_sets, args.methods, args.overrides)
    elif args.kind == "sweep":
        runs = designs.sweep(base, _varied(args))
    elif args.kind == "labels":
        runs = designs.labels(folder, base, args.shares)
    else:
        runs = designs.unlabelled(folder, base, args.shares, args.label_shares)
    folder.complete(args.kind, base, runs, args.seeds)
    return ""


def _varied(args: argparse.Namespace) -> dict[str, list[str]]:
    if len(dict(args.vary)) < len(args.vary):
        raise InputError("A key is varied twice. Give all its values at once: --vary=KEY=A,B.")
    return dict(args.vary)
