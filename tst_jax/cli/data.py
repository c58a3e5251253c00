"""The commands about data and settings: inspect, pack and configs. They do not load JAX."""

import ast
import os
import shlex
import textwrap
from pathlib import Path

from tst_jax.cli import importing
from tst_jax.cli.options import Overrides
from tst_jax.errors import InputError


def inspect(input: str, /, *, task: str | None = None, overrides: Overrides) -> None:
    """Show how a file is understood.

    How the input is read can be changed as --config.data.KEY=VALUE.

    For example:
      tst-jax inspect sensors.csv

    Args:
        input: A data file, a folder or a corpus.
        task: classification, regression, imputation, forecasting or pretraining.
    """
    with importing():
        from tst_jax.corpus import description, reader
        from tst_jax.io.overrides import changed_reading
        from tst_jax.io.reading import Reading

    reading = changed_reading(Reading(), {"task": task} | overrides)
    if reader.is_corpus(input):
        corpus = reader.open_for(input, reading)
        _print_description(corpus.name, *description.describe_corpus(corpus, reading.task), {})
    else:
        _print_description(input, *description.describe_file(input, reading), overrides)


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
    with importing():
        from tst_jax.cli.progress import Progress
        from tst_jax.corpus import description, pack, reader
        from tst_jax.io.overrides import changed_reading
        from tst_jax.io.reading import Reading

    reading = changed_reading(Reading(), {"task": task} | overrides)
    for key in overrides:
        if key.removeprefix("data.") not in vars(reading):
            raise InputError(f"{key} does not say how to read files. Pass it to `tst-jax train`.")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with Progress() as progress:
        pack.pack(sources, out, reading, overwrite, cores or 1, progress.count)
    corpus = reader.Corpus(out)
    _print_description(corpus.name, *description.describe_corpus(corpus, reading.task), {})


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


def _print_description(path: str, facts: str, task: str, overrides: Overrides) -> None:
    workdir = f"runs/{Path(path).name.partition('.')[0]}"
    command = ["tst-jax", "train", f"--data={path}", f"--task={task}", f"--workdir={workdir}"]
    command += [f"--config.{key}={value}" for key, value in overrides.items()]
    print(f"{facts}\n\nTo train on it:\n  {shlex.join(command)}")
