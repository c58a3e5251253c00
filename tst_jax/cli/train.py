"""`tst-jax train`."""

import argparse
import contextlib
import shlex
from pathlib import Path

from ml_collections import ConfigDict

from tst_jax import api, tasks
from tst_jax.cli import cluster, display, runtime
from tst_jax.config import checked, load_config
from tst_jax.config.loading import split_recipe
from tst_jax.corpus import reader as corpus
from tst_jax.io import archives
from tst_jax.io.text import named_suffix
from tst_jax.report import summary


def requested_config(args: argparse.Namespace) -> ConfigDict:
    paths = {"data.train": args.data, "data.test": args.test, "data.validation": args.validation}
    flags = paths | {"task": args.task, "effort": args.effort}
    changes = {key: value for key, value in flags.items() if value is not None} | args.overrides
    return checked(load_config(args.config), ({"data.name": None} if args.data else {}) | changes)


def train(args: argparse.Namespace) -> None:
    config = requested_config(args)
    workdir = args.workdir or _default_workdir(args)
    runtime.cache_compilations()
    runtime.compile_sooner()
    with (
        cluster.joined(args) as lead,
        display.progress() if lead else contextlib.nullcontext(lambda _: None) as observe,
    ):
        plan, result = api.carry_out(config, workdir, observe)
    if lead:
        task = tasks.find(result.model.task)
        print(*summary.verdict(result.metrics, task.METRICS), sep="\n")
        print(summary.advice(result.metrics, task.METRICS, result.model.config), end="", flush=True)
        api.report(plan, result, workdir)
        print(f"The model is in {workdir}, and report.html there has the details. Next, try:")
        print(f"  {_next_command(config, task.METHOD, workdir)}")


def _next_command(config: ConfigDict, method: str, workdir: str) -> str:
    data = config.data
    train, test = (data.train, data.test) if data.train else archives.locate(data.name, data.root)
    source = test or train
    out = f"filled{named_suffix(Path(source)) or '.npy'}" if method == "impute" else f"{method}.csv"
    if corpus.is_corpus(source):  # whose answers are a folder
        out = "filled" if method == "impute" else method
    return shlex.join(["tst-jax", method, workdir, str(source), f"--out={out}"])


def _default_workdir(args: argparse.Namespace) -> str:
    name, recipe = split_recipe(args.config)
    stem = Path(args.data).name.partition(".")[0] if args.data else Path(name).stem
    return f"runs/{stem}" + (f"_{recipe}" if recipe else "")
