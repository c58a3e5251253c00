"""Each job on the CPU and on a GPU: its time, its test score, and whether the answers agree.

    python benchmarks/suite.py devices [TASK ...]

It reads NATOPS, BeijingPM25Quality, ETTh1 and the Dongsi table. The two platforms run at once,
each on half of the cores, and every job starts with an empty compilation cache. The difference is
the largest between their answers from the CPU's model, in standard deviations of its column.
"""

import contextlib
import json
import os
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
from common import argument_parser, data_folder, describe_machine, measure, print_row, print_table

PLATFORMS = {"cpu": "cpu", "gpu": "cuda,cpu"}
AIR, AIR_ROWS = "tables/PRSA_Data_Dongsi_20130301-20170228.csv", 17_520
NATOPS = "NATOPS/NATOPS_TEST.ts"
PM25 = "BeijingPM25Quality/BeijingPM25Quality_TEST.ts.gz"
# The flags of `train`, the headline score, the commands that answer, and what they answer for.
JOBS = {
    "classification": ("--config.data.name=NATOPS", "accuracy", ["predict"], NATOPS),
    "regression": ("--config=pm25 --config.pretrain.epochs=5", "rmse", ["predict"], PM25),
    "imputation": ("--data=air.csv", "relative_error", ["impute", "detect"], "air.csv"),
    "forecasting": ("--config=etth1_forecast", "mse", ["forecast"], "ETTh1/ETTh1.csv"),
    "pretraining": ("--config.data.name=NATOPS", "neighbour_accuracy", ["embed"], NATOPS),
}


def timed(platform, cache, *words):
    """Returns the seconds that a command takes."""
    settings = {"JAX_PLATFORMS": PLATFORMS[platform], "TST_CACHE_DIR": f"cache-{platform}-{cache}"}
    return measure(*words, env=os.environ | settings).seconds


def answer(data, job, platform, trained_on):
    """Returns the seconds that a platform takes to answer, and the numbers of each answer."""
    _, _, commands, source = JOBS[job]
    source = source if Path(source).exists() else data / source
    seconds, tables = 0, []
    for command in commands:
        out = f"{platform}-{trained_on}-{job}-{command}.csv"
        seconds += timed(platform, job, command, f"{trained_on}-{job}", source, f"--out={out}")
        tables.append(pd.read_csv(out).select_dtypes("float"))
    return seconds, tables


def train_and_answer(data, job, platform):
    """Returns the seconds to train and to answer, the test score, and the answers."""
    flags, headline, _, _ = JOBS[job]
    workdir = Path(f"{platform}-{job}")
    words = "train", *flags.split(), f"--task={job}", f"--workdir={workdir}"
    training = timed(platform, job, *words)
    score = json.loads((workdir / "metrics.json").read_text())["test"][headline]
    answering, tables = answer(data, job, platform, trained_on=platform)
    return [f"{training:.0f}", f"{answering:.0f}", f"{headline} {score:.4g}"], tables


def main(argv):
    parser = argument_parser(__file__, __doc__)
    parser.add_argument("jobs", nargs="*", default=list(JOBS))
    args = parser.parse_args(argv)
    data = data_folder().resolve()
    os.environ["TST_DATA_DIR"] = str(data)
    cores = sorted(os.sched_getaffinity(0))
    halves = cores[: len(cores) // 2], cores[len(cores) // 2 :]
    # A thread's cores are also those of the commands that it starts.
    cpu, gpu = (ThreadPoolExecutor(1, "", os.sched_setaffinity, (0, half)) for half in halves)
    columns = [
        f"{name} {what}" for name in ("CPU", "GPU") for what in ("train, s", "answer, s", "test")
    ]
    print_table(["Job", *columns, "Largest difference"], [])
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), cpu, gpu:
        lines = (data / AIR).read_text().splitlines(keepends=True)
        Path("air.csv").write_text("".join(lines[: 1 + AIR_ROWS]))
        on_cpu = [cpu.submit(train_and_answer, data, job, "cpu") for job in args.jobs]
        on_gpu = [gpu.submit(train_and_answer, data, job, "gpu") for job in args.jobs]
        for job, cpu_run, gpu_run in zip(args.jobs, on_cpu, on_gpu, strict=True):
            cpu_cells, expected = cpu_run.result()
            _, actual = gpu.submit(answer, data, job, "gpu", trained_on="cpu").result()
            pairs = zip(expected, actual, strict=True)
            differences = [f"{(abs(a - b).max() / a.std()).max():.0e}" for a, b in pairs]
            print_row([job, *cpu_cells, *gpu_run.result()[0], ", ".join(differences)])
    print(describe_machine("jax", "flax"))
