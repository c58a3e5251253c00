"""Runs a job's defaults on every suitable set, beside its rival and the last record.

    TST_DATA_DIR=… python benchmarks/suite.py JOB [SET …] [--confirm] [--FLAG_OF_TRAIN=VALUE …]

Choices are made on the tune half; the confirm half is for when they are settled. Each run is a
whole command with an empty compilation cache. Finished runs are kept in runs/suite/JOB under a hash
of the source and the flags, and are not repeated. Delete that folder if the job itself changes.

A job is a file in jobs/ with these functions:

    sets(folder)          {name: (half, files)}, also of sets that are expected but absent
    ours(files, run)      a row for each case, such as a length of outage: `case`, `error`, a
                          `floor` that is added to both sides of a ratio, and any other figures
    rivals(files, run)    rows of `method`, `case`, `error` and `seconds`
    published(files)      optional: rows that stand in for those, and are never recorded
"""

import compileall
import csv
import hashlib
import importlib.util
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from dataclasses import dataclass, field
from pathlib import Path
from statistics import fmean, geometric_mean

import joblib
from common import COMMAND, RESULTS, ROOT, argument_parser, measure, print_table

SCRATCH = ROOT / "runs/suite"
RECORDS = RESULTS / "suite"
SOURCE = ("tst_jax", "configs")
OURS = "tst-jax"
COLUMNS = ["set", "case", "method", "commit", "flags", "seed", "error", "floor"]
COSTS = ["seconds", "megabytes", "cores"]


@dataclass
class Run:
    """What a job is given: an empty folder, and commands that run the chosen source."""

    folder: Path
    log: Path
    source: Path | None = None
    flags: list[str] = field(default_factory=list)

    def command(self, *words, program=COMMAND):
        environment = os.environ | {"TST_CACHE_DIR": str(self.folder / "cache")}
        environment |= {"PYTHONPATH": str(self.source)} if self.source else {}
        with self.log.open("a") as log:
            cost = measure(*words, program=program, env=environment, stderr=log)
        return {"seconds": cost.seconds, "megabytes": cost.peak_megabytes}

    def train(self, *words):
        return self.command("train", *words, f"--workdir={self.folder / 'run'}", *self.flags)


def git(*words):
    return subprocess.check_output(["git", *words], cwd=ROOT)


def source_files(commit=None):
    """The contents, by path, of a commit's source, or else of the one that Python would import."""
    if commit:
        with tarfile.open(fileobj=io.BytesIO(git("archive", commit, *SOURCE))) as tar:
            return {own.name: tar.extractfile(own).read() for own in tar if own.isfile()}
    home = Path(importlib.util.find_spec("tst_jax").origin).parents[1]
    paths = (path for part in SOURCE for path in (home / part).rglob("*") if path.is_file())
    return {
        path.relative_to(home).as_posix(): path.read_bytes()
        for path in paths
        if "__pycache__" not in path.parts
    }


def unpack(source, folder):
    for name, content in source.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)
    compileall.compile_dir(folder, quiet=1)


def key(source, flags):
    return hashlib.sha256(repr((sorted(source.items()), flags)).encode()).hexdigest()[:12]


def write(path, text):
    """The file is there whole or not at all."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{os.getpid()}")
    partial.write_text(text)
    partial.replace(path)


def finished(path):
    return json.loads(path.read_text()) if path.exists() else []


def attempt(function, files, path, labels, **settings):
    """Keeps the function's rows at `path`. A failure leaves none, so it is tried again later."""
    log = path.with_suffix(".log")
    write(log, "")
    print(f"Running {path.relative_to(SCRATCH).with_suffix('')}", file=sys.stderr, flush=True)
    try:
        with tempfile.TemporaryDirectory() as folder:
            rows = function(files, Run(Path(folder), log, **settings))
    except (Exception, SystemExit) as error:
        print(f"Failed: {error!r}. See {log}", file=sys.stderr)
    else:
        write(path, json.dumps([labels | row | {"cores": joblib.cpu_count()} for row in rows]))


def select(rows, **wanted):
    return [row for row in rows if all(row.get(name, "") == wanted[name] for name in wanted)]


def mean(rows, column):
    values = [float(row[column]) for row in rows if row.get(column) not in (None, "")]
    return fmean(values) if values else None


def distinct(rows, *columns):
    return list(dict.fromkeys(tuple(row[column] for column in columns) for row in rows))


def read_record(path):
    return list(csv.DictReader(path.read_text().splitlines())) if path.exists() else []


def record(path, rows):
    """Replaces what was recorded for the same sets, methods and flags."""

    def subject(row):
        return row["set"], row["method"], row.get("flags", "")

    replaced = set(map(subject, rows))
    rows = [row for row in read_record(path) if subject(row) not in replaced] + rows
    columns = dict.fromkeys([*COLUMNS, *(name for row in rows for name in row)])
    writer = csv.DictWriter(text := io.StringIO(), columns, lineterminator="\n")
    writer.writeheader()
    for row in sorted(rows, key=subject):
        writer.writerow({k: f"{v:.6g}" if isinstance(v, float) else v for k, v in row.items()})
    write(path, text.getvalue())


def compare(ours, rivals, recorded):
    """A line for each set and case: means over seeds, and ratios to the best rival and record."""
    lines = []
    for name, case in distinct(ours, "set", "case"):
        own, others, last = (select(rows, set=name, case=case) for rows in (ours, rivals, recorded))
        error, floor = mean(own, "error"), mean(own, "floor")
        line = {"set": name, "case": case, OURS: error}
        line |= {row["method"]: float(row["error"]) for row in others}
        if others:
            line["over rival"] = (error + floor) / (min(float(r["error"]) for r in others) + floor)
        if last:
            line["record"] = mean(last, "error")
            line["over record"] = (error + floor) / (line["record"] + floor)
            line["recorded at"] = f"{last[0]['commit']} {last[0]['flags']}".strip()
        line |= {column: mean(own, column) for column in own[0] if column not in COLUMNS + COSTS}
        seconds = sum(mean([row], "seconds") or 0 for row in others)
        lines.append(line | {"seconds": mean(own, "seconds"), "rival seconds": seconds or None})
    return lines


def summary(lines, column):
    """The geometric mean of a ratio and its worst set: in all, and for each case of several."""
    lines = [line for line in lines if column in line]
    cases = [case for (case,) in distinct(lines, "case")]
    groups = {"all": lines} if lines else {}
    groups |= {case: select(lines, case=case) for case in cases if len(cases) > 1}
    for name, group in groups.items():
        worst = max(group, key=lambda line: line[column])
        where = ", ".join(filter(None, [worst["set"], worst["case"]]))
        ratio = geometric_mean(line[column] for line in group)
        yield [column, name, len(distinct(group, "set")), ratio, f"{worst[column]:.3f} ({where})"]


def show(ours, rivals, recorded):
    def text(value, column=""):
        digits = 1 if column.endswith("seconds") else 3
        return f"{value:.{digits}f}" if isinstance(value, float) else value or ""

    lines = compare(ours, rivals, recorded)
    methods = [method for (method,) in distinct(rivals, "method")]
    first = ["set", "case", OURS, *methods, "over rival", "record", "over record", "recorded at"]
    columns = dict.fromkeys([*first, *(column for line in lines for column in line)])
    columns = [column for column in columns if any(text(line.get(column)) for line in lines)]
    print("\nErrors, as means over seeds. A ratio below 1 is a gain.\n")
    print_table(columns, [[text(line.get(c), c) for c in columns] for line in lines])
    print()
    ratios = [*summary(lines, "over rival"), *summary(lines, "over record")]
    print_table(
        ["ratio", "case", "sets", "geometric mean", "worst"], [map(text, r) for r in ratios]
    )
    seconds = {(row["set"], row["seed"]): row["seconds"] for row in ours}
    cores = " or ".join(str(count) for (count,) in distinct(ours, "cores"))
    print(f"\nTraining took {sum(seconds.values()):.0f} s. Runs: {len(seconds)}. Cores: {cores}.")


def parse(job_name, description, words):
    parser = argument_parser(job_name, f"{description}\n{__doc__}")
    add, folder = parser.add_argument, os.environ.get("TST_DATA_DIR")
    add("sets", nargs="*", help="only these sets of the half")
    add("--confirm", action="store_true", help="the confirm half instead of the tune half")
    add("--data", type=Path, default=folder, required=not folder, help="default: TST_DATA_DIR")
    add("--seeds", default="0", help="such as 0,1,2")
    add("--release", metavar="COMMIT", help="run that commit's source")
    add("--race", action="store_true", help="time the rivals now, even if their errors are known")
    add("--record", action="store_true", help="run nothing, and record the finished results")
    args, args.flags = parser.parse_known_intermixed_args(words)
    if not all(flag.startswith("--") for flag in args.flags):
        parser.error("give the sets first, and train's flags as --FLAG=VALUE")
    args.seeds = [int(seed) for seed in args.seeds.split(",")]
    return args


def choose(job, args):
    half = "confirm" if args.confirm else "tune"
    known = {name: own[1] for name, own in job.sets(args.data.resolve()).items() if own[0] == half}
    if unknown := [name for name in args.sets if name not in known]:
        sys.exit(f"The {half} half has no {', '.join(unknown)}. It has: {', '.join(known)}.")
    for name in args.sets or known:
        if all(path.exists() for path in known[name]):
            yield name, known[name]
        else:
            print(f"Skipping {name}, which is not in {args.data}.", file=sys.stderr)


def main(job_name, words):
    job = importlib.import_module(f"jobs.{job_name}")
    args = parse(job_name, job.__doc__, words)
    source = source_files(args.release)
    if args.record and source != source_files(args.release or "HEAD"):
        sys.exit("A record names its commit. Commit the source first, or give --release.")
    home, record_path = SCRATCH / job_name / key(source, args.flags), RECORDS / f"{job_name}.csv"
    recorded, flags = read_record(record_path), " ".join(args.flags)
    ours, rivals, published, last, unfinished = [], [], [], [], []

    with tempfile.TemporaryDirectory() as copy:  # so that edits meanwhile do not reach the runs
        unpack(source, Path(copy))
        for name, files in choose(job, args):
            for seed in args.seeds:
                path = home / f"{name}.{seed}.json"
                if not (path.exists() or args.record):
                    labels = {"set": name, "method": OURS, "flags": flags, "seed": seed}
                    own = [*args.flags, f"--config.seed={seed}"]
                    attempt(job.ours, files, path, labels, source=Path(copy), flags=own)
                ours += finished(path)
                unfinished += [] if path.exists() else [f"{name} (seed {seed})"]

            path = home.parent / "rivals" / f"{name}.json"
            kept = [row for row in select(recorded, set=name) if row["method"] != OURS]
            quoted = job.published(files) if hasattr(job, "published") else []
            if not args.record and (args.race or not (path.exists() or kept or quoted)):
                path.unlink(missing_ok=True)
                attempt(job.rivals, files, path, {"set": name})
                unfinished += [] if path.exists() else [f"{name} (rivals)"]
            rivals += (measured := finished(path) or kept)
            published += [] if measured else [row | {"set": name} for row in quoted]
            before = select(recorded, set=name, method=OURS)
            last += select(before, flags=flags) or select(before, flags="")

    if ours:
        show(ours, rivals + published, last)
    if args.record and ours:
        commit = git("rev-parse", "--short", f"{args.release or 'HEAD'}^{{commit}}").decode()
        record(record_path, [row | {"commit": commit.strip()} for row in ours] + rivals)
        print(f"Recorded in {record_path}.")
    if unfinished or not ours:
        sys.exit(f"No result for {', '.join(unfinished) or 'any set'}.")
