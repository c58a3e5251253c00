"""What the benchmarks share: running the command, measuring it, and printing tables."""

import argparse
import contextlib
import importlib.metadata
import os
import platform
import re
import resource
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

COMMAND = [sys.executable, "-P", "-m", "tst_jax"]
ROOT = Path(__file__).resolve().parents[1]
RESULTS = ROOT / "benchmarks/results"
BLUE = "#2563a8"
ORANGE = "#e06c1f"
GREY = "#8a8f98"


def argument_parser(path, description):
    """Returns a parser for the benchmark in this file, under the name that the suite gives it."""
    return argparse.ArgumentParser(
        prog=f"suite.py {Path(path).stem}",
        description=description,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )


def data_folder():
    return Path(os.environ.get("TST_DATA_DIR") or sys.exit("Set TST_DATA_DIR to the data folder."))


def split_files(name):
    """Returns the training file and the test file of a data set."""
    return [next(data_folder().glob(f"*/{name}_{part}.*")) for part in ("TRAIN", "TEST")]


def cache_compilations():
    """Lets the many runs of one measure share their compiled programs."""
    import jax  # late, since the processes that time PyTorch import this file too

    jax.config.update("jax_compilation_cache_dir", str(ROOT / "runs/compiled"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


@dataclass
class Cost:
    seconds: float
    peak_megabytes: float
    anonymous_megabytes: float  # without mapped files, which the system can drop at will


def measure(*words, program=COMMAND, **options):
    """Runs `tst-jax`, or another program. Memory is read from Linux's /proc."""
    started, peaks = time.perf_counter(), {"VmHWM": 0, "RssAnon": 0}
    process = subprocess.Popen([*program, *map(str, words)], stdout=subprocess.DEVNULL, **options)
    while process.poll() is None:
        with contextlib.suppress(OSError):
            for name, size in re.findall(
                r"(VmHWM|RssAnon):\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text()
            ):
                peaks[name] = max(peaks[name], int(size) / 1024)
        time.sleep(0.02)
    if process.returncode:
        sys.exit(f"{words} failed")
    return Cost(time.perf_counter() - started, *peaks.values())


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        2**20 if sys.platform == "darwin" else 2**10
    )


def print_row(cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_table(header, rows):
    for cells in (header, ["---"] * len(header), *rows):
        print_row(cells)


def describe_machine(*packages):
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in packages)
    machine = f"{os.cpu_count()} cores, {platform.machine()}"
    return f"\n{machine}, Python {platform.python_version()}, {versions}"
