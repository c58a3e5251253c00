"""`tst-jax pack`."""

import argparse
import os

from tst_jax.cli import lookup, meter
from tst_jax.config.values import convert
from tst_jax.corpus import pack as packing
from tst_jax.corpus import reader as corpus
from tst_jax.errors import InputError
from tst_jax.io.reading import Reading


def pack(args: argparse.Namespace) -> None:
    reading = lookup.changed_reading(Reading(task=convert("task", args.task)), args.overrides)
    for key in args.overrides:
        if key.removeprefix("data.") not in vars(reading):
            raise InputError(f"{key} does not say how to read files. Pass it to `tst-jax train`.")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with meter.progress() as progress:
        packing.pack(args.sources, args.out, reading, args.overwrite, cores or 1, progress)
    lookup.describe_corpus(corpus.Corpus(args.out), reading.task)
