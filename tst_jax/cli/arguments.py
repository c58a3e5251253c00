"""The commands and their flags."""

import argparse
import contextlib
import functools
import re
from pathlib import Path
from typing import Any, NoReturn

from tst_jax.errors import InputError
from tst_jax.version import __version__

OVERRIDES = "Any config key can be set as --config.KEY=VALUE; `tst-jax configs --keys` lists them."
READING = "How the input is read can be changed as --config.data.KEY=VALUE."
TABLES = ".csv, .tsv, .xlsx, .parquet or .npy"
METHODS = ("predict", "impute", "forecast", "embed", "detect")
PURPOSES = {
    "train": "train and test a model, or resume its run",
    "evaluate": "score a model beside a baseline",
    "predict": "predict labels or targets",
    "impute": "fill a file's gaps",
    "detect": "find wrong readings and incidents, with an imputer",
    "explain": "show which cells made each prediction",
    "forecast": "continue each series",
    "embed": "turn series into vectors",
    "pack": "join any number of files into a corpus, which may exceed memory",
    "inspect": "show how a file is understood",
    "configs": "list the named configs, or explain config keys",
    "export": "write a StableHLO artifact that needs only JAX",
    "import-torch": "convert a checkpoint of the official PyTorch code",
    "study": "compare many runs, or resume doing so",
    "benchmark": "data sets × methods × seeds",
    "sweep": "every combination of some keys' values",
    "tune": "search on validation data, then test once",
    "labels": "what more labels are worth",
    "unlabelled": "what more unlabelled data is worth",
}

Flag = tuple[str, dict[str, Any]]  # a name, and argparse's options for it


def _flag(name: str, metavar: str | None, meaning: str, **options: Any) -> Flag:
    return name, {"metavar": metavar, "help": meaning, **options}


def _switch(name: str, meaning: str) -> Flag:
    return name, {"action": "store_true", "help": meaning}


def _local(text: str) -> Path:
    if "://" in text:
        raise argparse.ArgumentTypeError(f"{text} is not on this machine; write here, then copy it")
    return Path(text)


def _output(what: str) -> tuple[Flag, Flag]:
    out = _flag("--out", "FILE", what, type=_local, required=True)
    return out, _switch("--overwrite", "replace outputs that exist")


def _answers(what: str) -> tuple[Flag, ...]:
    meaning = f"{what}; for a corpus, a folder for Parquet parts, which may be on gs:// or s3://"
    return _flag("--out", "FILE", meaning, required=True), _output(what)[1], *HOSTS


def _plot(what: str) -> Flag:
    return _flag("--plot", "FILE", f"draw {what} (.png, .svg or .pdf)", type=_local)


MODEL = _flag("model", "MODEL", "a workdir, or its model/ folder")
QUANTILES = _flag("--quantiles", "A,B", "add these quantiles, such as 0.05,0.95")
FALSE_ALARMS = _flag(
    "--false-alarms", "SHARE", "of normal rows that may alarm (default: 0.01)", type=float
)
CAUSAL = _switch("--causal", "score each row by the rows up to it alone, as live use must")
TASK = _flag("--task", None, "classification, regression, imputation, forecasting or pretraining")
PROBLEM = (
    _flag("--config", "NAME[:RECIPE]", "a name, a .py file or a config.json", default="default"),
    _flag("--data", "FILE", "the training data"),
    _flag("--test", "FILE", "the test data, scored once at the end"),
    _flag("--validation", "FILE", "your own validation data (default: part of --data)"),
    TASK,
    _flag("--effort", None, "quick (no networks), normal (the default) or thorough (minutes)"),
)
WORKDIR = _flag("--workdir", "DIR", "where the run goes (default: runs/NAME)")
HOSTS = (
    _flag("--coordinator", "HOST:PORT", "on several hosts: the address of process 0"),
    _flag("--num-processes", "N", "how many there are", type=int),
    _flag("--process-id", "I", "which one this is, from 0", type=int),
    _switch("--detect-cluster", "ask the TPU pod or Slurm instead"),
)
IMPORT = (
    _flag("checkpoint", "FILE.pth", "its weights", type=Path),
    _flag("--data", "FILE", "its training file, for scaling and classes", type=Path, required=True),
    _flag("--configuration", "FILE", "the run's configuration.json", type=Path),
    _flag("--num-heads", "N", "if there is no configuration.json", type=int),
    _flag("--activation", None, "likewise", choices=("gelu", "relu")),
    _flag("--task", None, "if its file does not say", choices=("classification", "regression")),
    _flag("--out", "DIR", "the model's folder, which must be new", type=Path, required=True),
)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(formatter_class=argparse.RawDescriptionHelpFormatter, **options)

    def error(self, message: str) -> NoReturn:
        hint = OVERRIDES if re.search(r"\w\.\w+=", message) else f"See `{self.prog} --help`."
        raise InputError(f"{message[0].upper()}{message[1:]}. {hint}")


def parse(argv: list[str]) -> argparse.Namespace:
    """The flags, with every --config.KEY=VALUE gathered in `overrides`."""
    overrides, rest, words = {}, [], iter(argv)
    for word in words:
        if word.startswith("--config."):
            key, equals, value = word.removeprefix("--config.").partition("=")
            following = value if equals else next(words, None)
            if following is None or (not equals and following.startswith("--")):
                raise InputError(f"{word} needs a value, as in {word}=VALUE.")
            overrides[key] = following
        else:
            rest.append(word)
    return _parser().parse_args(rest or ["--help"], argparse.Namespace(overrides=overrides))


def _parser() -> _Parser:
    parser = _Parser(
        prog="tst-jax",
        description="The Time Series Transformer: classify, regress, impute, forecast and embed.",
        epilog="example:\n  tst-jax train --data=sensors.csv --task=imputation "
        "--workdir=runs/sensors\n"
        "  tst-jax impute runs/sensors sensors.csv --out=filled.csv",
    )
    parser.add_argument("--version", action="version", version=f"tst-jax {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    command = functools.partial(_command, commands)

    def with_model(name: str, example: str, *flags: Flag) -> None:
        source = _flag("input", "INPUT", "a data file, a folder or a corpus")
        command(name, example, MODEL, source, *flags, note=READING)

    command("train", "--config=pm25 --workdir=runs/pm25", *PROBLEM, WORKDIR, *HOSTS, note=OVERRIDES)
    with_model("evaluate", "runs/pm25 test.ts", _switch("--json", "print the metrics as JSON"))
    with_model("predict", "runs/pm25 new.ts --out=predictions.csv", *_answers(TABLES))
    mark = _switch("--mark", "add 0/1 columns for the filled cells, and for any repaired ones")
    insert = _switch("--insert-missing", "add rows for absent timestamps")
    longest = _flag("--max-gap", "LENGTH", "leave longer gaps empty: steps, or a time such as 6h")
    inside = _switch("--inside", "leave gaps before a channel's first reading and after its last")
    filling: tuple[Flag, ...] = (
        *_answers("the filled copy"),
        mark,
        insert,
        _plot("some filled gaps"),
        QUANTILES,
    )
    repair = _switch("--repair", "also replace the readings that `detect` blames")
    filling += longest, inside, repair, FALSE_ALARMS
    with_model("impute", "runs/sensors sensors.csv --out=filled.csv", *filling)
    events = _flag("--events", "FILE", "a table of the events, the worst first", type=_local)
    by_channel = _switch("--by-channel", "add a score for each channel")
    finding: tuple[Flag, ...] = (
        *_answers("a table with each row's score"),
        events,
        _plot("the worst events"),
    )
    whole = _switch("--whole-system", "alarm only for states never seen, not for single sensors")
    finding += FALSE_ALARMS, by_channel, CAUSAL, whole
    with_model("detect", "runs/sensors sensors.csv --out=scores.csv --events=events.csv", *finding)
    weights = (
        *_output("a weight for each cell: .npy, or a table"),
        _plot("a few samples with their weights"),
    )
    target = _flag("--target", "NAME", "which of a regressor's targets (default: the first)")
    with_model("explain", "runs/pm25 new.ts --out=why.npy", *weights, target)
    plot = _plot("the first series")
    with_model("forecast", "runs/load load.csv --out=next.csv", *_answers(TABLES), plot, QUANTILES)
    per_step = _switch("--per-step", "a vector per step, not per sample")
    with_model("embed", "runs/pm25 new.ts --out=vectors.npy", *_answers(TABLES), per_step)
    _add_studies(command("study", "labels --data=train.ts --workdir=runs/labels"))
    source = _flag("input", "FILE", "a data file, a folder or a corpus")
    command("inspect", "sensors.csv", source, TASK, note=READING)
    sources = _flag("sources", "SOURCE", "a file, a folder or a pattern in quotes", nargs="+")
    out = _flag("--out", "NAME.zarr", "the corpus: on a disk, gs:// or s3://", required=True)
    replace = _switch("--overwrite", "replace a corpus that exists")
    command("pack", "'fleet/*.parquet' --out=fleet.zarr", sources, out, TASK, replace, note=READING)
    keys = _flag("--keys", "PREFIX", "keys, with defaults and meanings", nargs="?", const="")
    command("configs", "--keys train", keys)
    method = _flag("--method", None, "default: the model's task", choices=METHODS)
    calendar = _switch("--calendar", "take the calendar as a second argument")
    artifact = *_output("the artifact"), QUANTILES, calendar, CAUSAL
    command("export", "runs/pm25 --out=pm25.jax", MODEL, method, *artifact)
    example = "model_best.pth --data=TRAIN.ts --configuration=configuration.json --out=imported"
    command("import-torch", example, *IMPORT)
    return parser


def _command(commands: Any, name: str, example: str, *flags: Flag, note: str = "") -> _Parser:
    purpose = PURPOSES[name]
    description = f"{purpose[0].upper()}{purpose[1:]}.\n{note}"
    sub = commands.add_parser(name, help=purpose, description=description, allow_abbrev=False)
    sub.epilog = f"example:\n  {sub.prog} {example}"
    for flag, options in flags:
        sub.add_argument(flag, **options)
    return sub


def _add_studies(parser: _Parser) -> None:
    kinds = parser.add_subparsers(dest="kind", required=True, metavar="STUDY")
    workdir = _flag("--workdir", "DIR", "where the study goes", required=True)
    seeds = _flag("--seeds", "N", "(default: 3)", type=_count, default=3)

    def study(name: str, example: str, *flags: Flag) -> None:
        _command(kinds, name, f"{example} --workdir=runs/{name}", workdir, *flags, note=OVERRIDES)

    def shares(name: str, default: str, what: str) -> Flag:
        return _flag(name, "A,B", f"{what} (default: {default})", type=_shares, default=default)

    def vary(metavar: str, meaning: str, **more: Any) -> Flag:
        return _flag("--vary", metavar, meaning, type=_values, action="append", default=[], **more)

    data_sets = _flag("data_sets", "DATA_SET", "a config, or a data set's name", nargs="+")
    known = "tuned (the default), paper, paper_scratch, default, rocket, xgboost, ridge"
    methods = _flag("--methods", "A,B", known, type=_words, default="tuned")
    study("benchmark", "handwriting Libras --methods=tuned,rocket", seeds, data_sets, methods)
    keys = vary("KEY=A,B", "once per key", required=True)
    study("sweep", "--config=pm25 --vary=model.norm=batch,layer", *PROBLEM, seeds, keys)
    keys = vary("KEY=A,B|LOW..HIGH", "once per key (default: learning rate, dropout, width, depth)")
    trials = _flag("--trials", "N", "(default: 20)", type=_count, default=20)
    study("tune", "--data=train.ts --vary=model.dropout=0..0.3", *PROBLEM, keys, trials)
    labelled = shares("--shares", "0.1,0.25,0.5,1", "of the labels")
    study("labels", "--data=train.ts", *PROBLEM, seeds, labelled)
    pretrained = shares("--shares", "0,0.25,0.5,1", "of the samples to pre-train on")
    labelled = shares("--label-shares", "1", "of the labels, a curve for each")
    study("unlabelled", "--data=train.ts --label-shares=0.1", *PROBLEM, seeds, pretrained, labelled)


def _words(text: str) -> list[str]:
    words = list(dict.fromkeys(word.strip() for word in text.split(",")))
    if not all(words):
        raise argparse.ArgumentTypeError(f"{text!r} is not a list with commas between its items")
    return words


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of 1 or more")
    return int(text)


def _shares(text: str) -> list[float]:
    with contextlib.suppress(ValueError):
        shares = sorted({float(word) for word in _words(text)})
        if all(0 <= share <= 1 for share in shares):
            return shares
    raise argparse.ArgumentTypeError(
        f"{text!r} is not a list of shares from 0 to 1, as in 0.1,0.5,1"
    )


def _values(text: str) -> tuple[str, list[str]]:
    key, equals, values = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} has no values; write KEY=A,B")
    return key, _words(values)
