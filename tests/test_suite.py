"""The benchmark suite's command, arithmetic, outages and resuming, without any training."""

import importlib
import re
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

BENCHMARKS = Path(__file__).parents[1] / "benchmarks"
with pytest.MonkeyPatch.context() as patch:
    patch.syspath_prepend(BENCHMARKS)
    suite, runner, gaps, classification = map(
        importlib.import_module, ["suite", "runner", "jobs.gaps", "jobs.classification"]
    )
NAMES = [*suite.summaries("jobs"), *suite.summaries("measures")]


def test_the_help_lists_every_benchmark_once(capsys):
    with pytest.raises(SystemExit, match="0"):
        suite.main(["--help"])
    assert re.findall(r"^  ([a-z_]+) ", capsys.readouterr().out.split("jobs:")[1], re.M) == NAMES
    assert len(set(NAMES)) == len(NAMES)


@pytest.mark.parametrize("name", NAMES)
def test_each_benchmark_describes_itself(name, monkeypatch, capsys):
    monkeypatch.syspath_prepend(BENCHMARKS)
    monkeypatch.delenv("TST_DATA_DIR", raising=False)
    with pytest.raises(SystemExit, match="0"):
        suite.main([name, "--help"])
    assert (suite.summaries("jobs") | suite.summaries("measures"))[name] in capsys.readouterr().out


SPAWNING = '''"""Prints a row from a spawned process."""
import multiprocessing
from common import print_row
def child(cells):
    print_row(cells)
def main(argv):
    multiprocessing.get_context("spawn").Process(target=child, args=[argv]).start()
'''


def test_a_new_measure_is_found_and_can_spawn(tmp_path):
    for name in ("suite.py", "common.py"):
        shutil.copy(BENCHMARKS / name, tmp_path)
    (tmp_path / "measures").mkdir()
    (tmp_path / "measures/spawning.py").write_text(SPAWNING)
    command = [sys.executable, tmp_path / "suite.py", "spawning", "--flag=1", "word"]
    assert subprocess.check_output(command, text=True) == "| --flag=1 | word |\n"


def row(name, error, **others):
    return {"set": name, "case": "", "error": error, "floor": 0, "seconds": 1} | others


def test_ratios_are_to_the_better_rival_and_floored():
    ours = [row("a", 0.1), row("a", 0.3), row("b", 0, floor=0.05), row("c", 0, floor=0.05)]
    rivals = [row(*own, method="x") for own in [("a", 0.4), ("b", 0.75), ("c", 0)]]
    recorded = [row("a", "0.8", commit="abc", flags="")]
    lines = runner.compare(ours, [*rivals, row("a", 0.1, method="y")], recorded)
    assert [line["over rival"] for line in lines] == pytest.approx([2, 1 / 16, 1])
    assert list(runner.summary(lines, "over rival")) == [
        ["over rival", "all", 3, pytest.approx(0.5), "2.000 (a)"]
    ]
    assert list(runner.summary(lines, "over record")) == [
        ["over record", "all", 1, pytest.approx(0.25), "0.250 (a)"]
    ]


def test_each_case_has_its_own_summary():
    cells = [("a", "short", 1), ("b", "short", 4), ("a", "long", 16)]
    lines = [{"set": name, "case": case, "ratio": ratio} for name, case, ratio in cells]
    assert [own[1:] for own in runner.summary(lines, "ratio")] == [
        ["all", 2, pytest.approx(4), "16.000 (a, long)"],
        ["short", 2, pytest.approx(2), "4.000 (b, short)"],
        ["long", 1, pytest.approx(16), "16.000 (a, long)"],
    ]


@pytest.mark.parametrize(
    ("rows", "counts"),
    [(239, {3: 3}), (240, {3: 3, 24: 3}), (1679, {3: 6, 24: 3}), (13440, {3: 45, 24: 14, 168: 4})],
)
def test_outages_are_whole_apart_and_at_most_a_tenth_of_the_table(rows, counts):
    lengths = gaps.cut(rows, 2)
    for channel in lengths.T:
        starts, ends = np.flatnonzero(np.diff(channel > 0)).reshape(-1, 2).T + 1
        assert (ends - starts == channel[starts]).all()
        assert (np.r_[starts, rows] - np.r_[0, ends] >= 2).all()
        assert dict(zip(*np.unique(channel[starts], return_counts=True), strict=True)) == counts
    assert not (lengths == 168).all(axis=1).any()
    assert (lengths == gaps.cut(rows, 2)).all()


def test_a_table_has_normal_rows_and_varying_channels(tmp_path):
    steps = np.arange(20.0)
    np.savez(tmp_path / "a.npz", normal=np.c_[steps, steps < 1, steps < 2], later=np.ones((5, 3)))
    assert gaps.table(tmp_path / "a.npz").sum().tolist() == [190, 2]


def test_errors_are_in_standard_deviations_and_round_the_circle():
    truth = pd.DataFrame({"x": [0, 2, 4, np.nan], "wd (deg)": [350, 250, 150, np.nan]})
    filled = pd.DataFrame({"x": [0, 2.2, 4, 9], "wd (deg)": [60, 250, 150, 9]})
    lengths = np.array([[0, 3], [3, 0], [0, 0], [3, 3]])
    interval = filled.to_numpy() - [0.1, 80], filled.to_numpy() + 1
    assert list(gaps.score(truth, lengths, filled, interval)) == [
        {"case": "3 rows", "error": pytest.approx(0.5), "in 90% interval": 0.5}  # 0.1 and 0.7
    ]
    with pytest.raises(ValueError, match="unfilled"):
        list(gaps.score(truth, lengths, filled.mask(lengths > 0)))


def test_a_rival_crosses_north():
    damaged = pd.DataFrame({"x": [350, np.nan, 30], "wd (deg)": [350, np.nan, 30]})
    filled = gaps.on_the_circle(pd.DataFrame.interpolate, damaged)
    assert filled.loc[1, damaged.columns].tolist() == pytest.approx([190, 10])


def test_sets_with_classes_are_found(tmp_path):
    for stem, y in [("ucr/A", ["p", "q"]), ("B/B", ["p", "q"]), ("C/C", [0.5, 1.5])]:
        (tmp_path / stem).parent.mkdir()
        for split in ("TRAIN", "TEST"):
            np.savez(tmp_path / f"{stem}_{split}.npz", X=np.arange(8.0).reshape(2, 4, 1), y=y)
    listed = "dataset,half,MiniROCKET\nA,confirm,0.75\nAbsent,tune,1\n"
    (tmp_path / "ucr/published.csv").write_text(listed)
    found = classification.sets(tmp_path)
    halves = {name: half for name, (half, _) in found.items()}
    assert halves == {"A": "confirm", "Absent": "tune", "B": "tune", "Occupancy": "tune"}
    assert classification.published(found["A"][1])[0]["error"] == 0.25
    assert classification.published(found["B"][1]) == []


@pytest.fixture
def toy(tmp_path, monkeypatch):
    """A job whose sets are files that hold their error. Its `run` gives what was computed."""
    calls, sources = [], {commit: {"code.py": b"1"} for commit in (None, "HEAD", "old")}

    def ours(files, run):
        calls.append(files[0].name)
        return [{"case": "", "error": float(files[0].read_text()), "floor": 0, "seconds": 2.0}]

    def rivals(files, run):
        calls.append(f"rival {files[0].name}")
        return [{"method": "cheap", "case": "", "error": 0.4}]

    def run(*words):
        calls.clear()
        suite.main(["gaps", *words, f"--data={tmp_path}"])
        return calls

    halves = {"a": "tune", "b": "tune", "absent": "tune", "c": "confirm"}
    job = SimpleNamespace(
        sets=lambda folder: {name: (half, [folder / name]) for name, half in halves.items()},
        ours=ours,
        rivals=rivals,
        published=lambda files: [{"method": "quoted", "case": "", "error": 1}] * (c in files),
    )
    for path in (tmp_path / "a", tmp_path / "b", c := tmp_path / "c"):
        path.write_text("0.2")
    monkeypatch.setitem(sys.modules, "jobs.gaps", job)
    monkeypatch.setattr(runner, "SCRATCH", tmp_path / "scratch")
    monkeypatch.setattr(runner, "RECORDS", tmp_path)
    monkeypatch.setattr(runner, "source_files", sources.get)
    monkeypatch.setattr(runner, "git", lambda *_: b"abc1234\n")
    return SimpleNamespace(run=run, sources=sources)


def test_only_what_is_new_is_run(toy, capsys):
    assert toy.run("a") == ["a", "rival a"]
    assert toy.run() == ["b", "rival b"]
    assert "Skipping absent" in capsys.readouterr().err
    assert toy.run("--seeds=0,1") == ["a", "b"]
    assert "Training took 8 s" in capsys.readouterr().out
    assert toy.run("a", "--effort=quick") == ["a"]
    assert toy.run("a", "--race") == ["rival a"]
    toy.sources[None] = {"code.py": b"2"}
    assert toy.run() == ["a", "b"]
    assert toy.run("--release=old") == []
    with pytest.raises(SystemExit, match="tune half has no c"):
        toy.run("c")
    assert toy.run("--confirm") == ["c"]


def test_a_failure_spares_the_other_sets_and_is_tried_again(toy, tmp_path):
    (tmp_path / "a").write_text("broken")
    with pytest.raises(SystemExit, match=r"No result for a \(seed 0\)\.$"):
        toy.run()
    (tmp_path / "a").write_text("0.2")
    assert toy.run() == ["a"]


def test_the_record_outlives_the_scratch_files(toy, tmp_path, monkeypatch, capsys):
    for words in (["a"], ["a", "--effort=quick"], ["--confirm"]):
        toy.run(*words)
        assert toy.run(*words, "--record") == []
    monkeypatch.setattr(runner, "SCRATCH", tmp_path / "elsewhere")
    (tmp_path / "a").write_text("0.1")
    assert toy.run("a") == ["a"]
    assert "| a | 0.100 | 0.400 | 0.250 | 0.200 | 0.500 | abc1234 |" in capsys.readouterr().out
    toy.run("a", "--record")
    assert runner.distinct(
        runner.read_record(tmp_path / "gaps.csv"), "method", "flags", "error"
    ) == [
        ("cheap", "", "0.4"),
        ("tst-jax", "", "0.1"),
        ("tst-jax", "--effort=quick", "0.2"),
        ("tst-jax", "", "0.2"),
    ]
    toy.sources[None] = {"code.py": b"2"}
    with pytest.raises(SystemExit, match="Commit the source first"):
        toy.run("a", "--record")
