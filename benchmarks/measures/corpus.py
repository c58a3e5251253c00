"""What a packed corpus costs, on a generated fleet of sensors.

    python benchmarks/suite.py corpus [size] [speed] [feed] [hosts]

size: the memory and time of packing and training, at 10⁸ and 10⁹ cells. It needs 20 GB of disk.
speed: the same run from a corpus and from memory.
feed: the examples that one host can read and prepare, if its devices take no time.
hosts: the bytes that one host reads, and each of two.
"""

import contextlib
import functools
import os
import re
import socket
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
from common import COMMAND, argument_parser, describe_machine, print_row
from scipy.signal import lfilter

import tst_jax

CHANNELS, FILES = 10, 100
TASKS = "pretraining", "imputation", "forecasting"
# As the command, but at its end it says how much of the corpus it has read.
COUNTING = """
import runpy, sys, tensorstore
try:
    runpy.run_module("tst_jax", run_name="__main__")
finally:
    (read,) = tensorstore.experimental_collect_matching_metrics(
        "/tensorstore/kvstore/file/bytes_read"
    )
    print("Bytes read:", sum(count["value"] for count in read["values"]), file=sys.stderr)
"""
# As the command, but it only reads the batches of the first stage.
FEEDING = """
import itertools, os, runpy, sys, time
from tst_jax.training.loop import Trainer
def run(trainer, *_):
    reader, started, steps = trainer.stage.reader(), time.perf_counter(), 0
    for dispatch in itertools.islice(trainer._dispatches(0, 0), 30):
        steps += trainer._stack(reader, dispatch)[1]
    rate = steps * trainer.stage.samples_per_step / (time.perf_counter() - started)
    print(f"Fed {rate:.0f} samples/s", file=sys.stderr)
    os._exit(0)
Trainer.run = run
runpy.run_module("tst_jax", run_name="__main__")
"""


def fleet(folder, cells):
    """A file for each machine: slow noise that its channels share, a daily cycle, and gaps."""
    steps, mix = cells // (FILES * CHANNELS), np.random.default_rng(0).normal(size=(4, CHANNELS))
    folder.mkdir()
    for number in range(FILES):
        rng = np.random.default_rng([1, number])
        x = lfilter([0.3], [1, -0.95], rng.normal(size=(steps, 4)), axis=0) @ mix
        x += np.sin(np.arange(steps)[:, None] * 2 * np.pi / 144 + np.arange(CHANNELS))
        x += 0.1 * rng.normal(size=x.shape)
        x[rng.random(x.shape) < 0.02] = np.nan
        frame = pd.DataFrame(x.astype(np.float32)).add_prefix("sensor_")
        frame.insert(0, "time", pd.date_range("2005", periods=steps, freq="10min"))
        frame.to_parquet(folder / f"machine_{number:03}.parquet")
    return folder


class Run:
    """A command's timed lines, and the peak of the memory of all its processes together."""

    def __init__(self, *words, program=COMMAND, **environment):
        self.started, self.lines, self.peak = time.perf_counter(), [], 0
        self._cache = tempfile.TemporaryDirectory()  # so that every run compiles
        self._process = psutil.Popen(
            [*program, *map(str, words)],
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            text=True,
            env=os.environ | {"TST_CACHE_DIR": self._cache.name} | environment,
        )
        self._listener = threading.Thread(target=self._listen)
        self._listener.start()

    def _listen(self):
        for line in self._process.stderr:
            self.lines.append((time.perf_counter() - self.started, line))

    def finish(self):
        while self._process.poll() is None:
            with contextlib.suppress(psutil.Error):
                family = [self._process, *self._process.children(recursive=True)]
                self.peak = max(self.peak, sum(process.memory_info().rss for process in family))
            time.sleep(0.05)
        self.seconds = time.perf_counter() - self.started
        self._listener.join()
        if self._process.returncode:
            sys.exit("".join(line for _, line in self.lines))
        return self

    def numbers(self, pattern):
        """The time and the number of shares line that has the pattern."""
        matches = ((when, re.search(pattern, line)) for when, line in self.lines)
        return [(when, int(match[1].replace(",", ""))) for when, match in matches if match]


@functools.cache
def packed(folder, cells):
    files, corpus = fleet(folder / f"fleet{cells}", cells), folder / f"{cells}.zarr"
    return files, corpus, Run("pack", files, f"--out={corpus}").finish()


def size(folder):
    print_row(["Cells", "Command", "First step, s", "Whole, s", "Peak GB"])
    for cells in (10**8, 10**9):
        _, corpus, packing = packed(folder, cells)
        print_row([f"{cells:,}", "pack", "", f"{packing.seconds:.0f}", f"{packing.peak / 1e9:.2f}"])
        for task in TASKS:
            flags = f"--data={corpus}", f"--task={task}", f"--workdir={folder}/{task}{cells}"
            run = Run("train", *flags).finish()
            first = run.numbers(r"train: epoch (\d+)")[0][0]
            cost = f"{first:.0f}", f"{run.seconds:.0f}", f"{run.peak / 1e9:.2f}"
            print_row([f"{cells:,}", task, *cost])


def speed(folder):
    """The file's run is given the corpus's schedule, so that both take the same steps."""
    files, corpus, _ = packed(folder, 5 * 10**7)
    # As one table, since a folder is read without its times, and so without the calendar.
    machines = (pd.read_parquet(path).assign(id=path.stem) for path in sorted(files.iterdir()))
    pd.concat(machines).to_parquet(table := folder / "fleet.parquet", index=False)
    print_row(["Task", "Samples/s from memory", "From the corpus", "Ratio", "Waiting for data"])
    for task in TASKS:
        speeds, waiting = {corpus: [], table: []}, []
        for turn, data in enumerate([corpus, table] * 3):
            flags = [f"--data={data}", f"--task={task}", f"--workdir={folder}/{task}-{turn}"]
            flags += same_steps(folder / f"{task}-0") if turn else ["--config.train.epochs=1"]
            run = Run("train", *flags).finish()
            speeds[data].append(run.numbers(r"train: .* ([\d,]+) samples/s")[-1][1])
            waiting += [run.numbers(r"train: .* (\d+)% waiting")[-1][1]] * (data == corpus)
        first, second = (tst_jax.load(folder / f"{task}-{turn}") for turn in (0, 1))
        if first.config.model != second.config.model:
            sys.exit(f"The two {task} runs have different networks, so their speeds say nothing.")
        stored, held = map(statistics.median, speeds.values())
        print_row([task, speeds[table], speeds[corpus], f"{stored / held:.2f}", f"{max(waiting)}%"])


def same_steps(workdir):
    config = tst_jax.load(workdir).config
    keys = "data.window", "data.stride", "train.epochs", "train.batch_size", "model.network"
    return [f"--config.{key}={config[key]}" for key in keys]


def feed(folder):
    _, corpus, _ = packed(folder, 10**9)
    flags = f"--data={corpus}", "--task=pretraining", "--config.data.window=144"
    flags += "--config.train.batch_size=512", "--config.train.epochs=50", "--config.data.stride=1"
    program = [sys.executable, "-P", "-c", FEEDING]
    runs = (Run("train", *flags, f"--workdir={folder}/feed{i}", program=program) for i in range(3))
    print("Samples/s:", *(run.finish().numbers(r"Fed (\d+)")[0][1] for run in runs))


def hosts(folder):
    _, corpus, _ = packed(folder, 10**8)
    print_row(["Task", "One host, MB", "Each of two, MB"])
    for task in TASKS[:2]:
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            two = f"--coordinator=127.0.0.1:{probe.getsockname()[1]}", "--num-processes=2"
        words = "train", f"--data={corpus}", f"--task={task}"
        options = {"program": [sys.executable, "-P", "-c", COUNTING], "JAX_NUM_CPU_DEVICES": "2"}
        runs = [Run(*words, f"--workdir={folder}/{task}-one", **options).finish()]
        words = *words, f"--workdir={folder}/{task}-two", *two
        options |= {"JAX_NUM_CPU_DEVICES": "1"}
        runs += map(Run.finish, [Run(*words, f"--process-id={i}", **options) for i in range(2)])
        one, *shares = (f"{run.numbers(r'Bytes read: (.+)')[0][1] / 1e6:,.0f}" for run in runs)
        print_row([task, one, " and ".join(shares)])


def main(argv):
    parser = argument_parser(__file__, __doc__)
    cases = {case.__name__: case for case in (size, speed, feed, hosts)}
    parser.add_argument("cases", nargs="*", default=list(cases))
    names = parser.parse_args(argv).cases
    with tempfile.TemporaryDirectory() as scratch:
        for name in names:
            cases[name](Path(scratch))
    print(describe_machine("jax", "tensorstore"))
