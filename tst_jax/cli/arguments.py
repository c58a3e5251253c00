"""The commands and their flags."""

import argparse
import contextlib
import functools
from pathlib import Path
from typing import Any, NoReturn

import tst_jax
from tst_jax.errors import InputError

OVERRIDES = "Any config key can be set as --config.KEY=VALUE; `tst-jax configs --keys` lists them."
READING = "How the input is read can be changed as --config.data.KEY=VALUE."
TASKS = "classification, regression, imputation or forecasting"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[0].upper()}{message[1:]}. See `{self.prog} --help`.")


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


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="tst-jax",
        description="The Time Series Transformer: classify, regress, impute, forecast and embed.",
        epilog="example:\n  tst-jax train --data=sensors.csv --task=imputation "
        "--workdir=runs/sensors\n"
        "  tst-jax impute runs/sensors sensors.csv --out=filled.csv",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"tst-jax {tst_jax.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    command = functools.partial(_command, commands)

    def with_model(name: str, purpose: str, example: str) -> argparse.ArgumentParser:
        sub = command(name, purpose, example, READING)
        sub.add_argument("model", metavar="MODEL", help="a workdir, or its model/ folder")
        sub.add_argument("input", metavar="INPUT", help="a data file or folder")
        return sub

    def with_output(sub: argparse.ArgumentParser, what: str) -> argparse.ArgumentParser:
        sub.add_argument("--out", type=Path, required=True, metavar="FILE", help=what)
        sub.add_argument("--overwrite", action="store_true", help="replace outputs that exist")
        return sub

    sub = command(
        "train",
        "train and test a model, or resume its run",
        "--config=pm25 --workdir=runs/pm25",
        OVERRIDES,
    )
    _add_problem(sub)
    sub.add_argument("--workdir", metavar="DIR", help="where the run goes (default: runs/NAME)")
    hosts = sub.add_argument_group("several hosts")
    hosts.add_argument("--coordinator", metavar="HOST:PORT", help="the address of process 0")
    hosts.add_argument("--num-processes", type=int, metavar="N", help="how many there are")
    hosts.add_argument("--process-id", type=int, metavar="I", help="which one this is, from 0")
    hosts.add_argument(
        "--detect-cluster", action="store_true", help="ask the TPU pod or Slurm instead"
    )

    sub = with_model("evaluate", "score a model beside a baseline", "runs/pm25 test.ts")
    sub.add_argument("--json", action="store_true", help="print the metrics as JSON")
    tables = ".csv, .tsv, .xlsx, .parquet or .npy"
    with_output(
        with_model(
            "predict", "predict labels or targets", "runs/pm25 new.ts --out=predictions.csv"
        ),
        tables,
    )
    sub = with_output(
        with_model("impute", "fill a file's gaps", "runs/sensors sensors.csv --out=filled.csv"),
        "the filled copy",
    )
    sub.add_argument(
        "--mark", action="store_true", help="add a 0/1 column per channel for filled cells"
    )
    sub.add_argument("--insert-missing", action="store_true", help="add rows for absent timestamps")
    sub.add_argument(
        "--plot", type=Path, metavar="FILE", help="draw some filled gaps (.png, .svg or .pdf)"
    )
    sub = with_output(
        with_model("forecast", "continue each series", "runs/load load.csv --out=next.csv"), tables
    )
    sub.add_argument(
        "--plot", type=Path, metavar="FILE", help="draw the first series (.png, .svg or .pdf)"
    )
    sub = with_output(
        with_model("embed", "turn series into vectors", "runs/pm25 new.ts --out=vectors.npy"),
        tables,
    )
    sub.add_argument("--per-step", action="store_true", help="a vector per step, not per sample")

    _add_studies(
        command(
            "study",
            "compare many runs, or resume doing so",
            "labels --data=train.ts --workdir=runs/labels",
        )
    )

    sub = command("inspect", "show how a file is understood", "sensors.csv", READING)
    sub.add_argument("input", metavar="FILE", help="a data file or folder")
    sub.add_argument("--task", help=f"read it as for {TASKS}")
    sub = command("configs", "list the named configs, or explain config keys", "--keys train")
    sub.add_argument(
        "--keys", nargs="?", const="", metavar="PREFIX", help="keys, with defaults and meanings"
    )

    sub = command(
        "export", "write a StableHLO artifact that needs only JAX", "runs/pm25 --out=pm25.jax"
    )
    sub.add_argument("model", metavar="MODEL", help="a workdir, or its model/ folder")
    sub.add_argument(
        "--method",
        choices=("predict", "impute", "forecast", "embed"),
        help="default: the model's task",
    )
    with_output(sub, "the artifact")
    sub = command(
        "import-torch",
        "convert a checkpoint of the official PyTorch code",
        "model_best.pth --data=TRAIN.ts --configuration=configuration.json --out=imported",
    )
    sub.add_argument("checkpoint", type=Path, metavar="FILE.pth")
    sub.add_argument(
        "--data",
        type=Path,
        required=True,
        metavar="FILE",
        help="its training file, for scaling and class names",
    )
    sub.add_argument(
        "--configuration", type=Path, metavar="FILE", help="the run's configuration.json"
    )
    sub.add_argument("--num-heads", type=int, metavar="N", help="if there is no configuration.json")
    sub.add_argument("--activation", choices=("gelu", "relu"), help="likewise")
    sub.add_argument(
        "--task", choices=("classification", "regression"), help="if the training file does not say"
    )
    sub.add_argument(
        "--out",
        type=Path,
        required=True,
        metavar="DIR",
        help="the model's folder, which must be new",
    )
    return parser


def _command(
    commands: Any, name: str, purpose: str, example: str, note: str = ""
) -> argparse.ArgumentParser:
    sub = commands.add_parser(
        name,
        help=purpose,
        description=f"{purpose[0].upper()}{purpose[1:]}.\n{note}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    sub.epilog = f"example:\n  {sub.prog} {example}"
    return sub


def _add_problem(sub: argparse.ArgumentParser) -> None:
    sub.add_argument(
        "--config",
        default="default",
        metavar="NAME[:RECIPE]",
        help="a named config, a .py file or a run's config.json",
    )
    sub.add_argument("--data", metavar="FILE", help="the training data")
    sub.add_argument("--test", metavar="FILE", help="the test data, scored once at the end")
    sub.add_argument("--task", help=TASKS)


def _add_studies(parser: argparse.ArgumentParser) -> None:
    kinds = parser.add_subparsers(dest="kind", required=True, metavar="STUDY")

    def study(name: str, purpose: str, example: str) -> argparse.ArgumentParser:
        sub = _command(kinds, name, purpose, f"{example} --workdir=runs/{name}", OVERRIDES)
        sub.add_argument("--workdir", required=True, metavar="DIR", help="where the study goes")
        if name != "benchmark":
            _add_problem(sub)
        if name != "tune":
            sub.add_argument("--seeds", type=_count, default=3, metavar="N", help="(default: 3)")
        return sub

    def shares(sub: argparse.ArgumentParser, flag: str, default: str, what: str) -> None:
        meaning = f"{what} (default: {default})"
        sub.add_argument(flag, type=_shares, default=default, metavar="A,B", help=meaning)

    sub = study(
        "benchmark", "data sets × methods × seeds", "handwriting Libras --methods=tuned,rocket"
    )
    sub.add_argument(
        "data_sets", nargs="+", metavar="DATA_SET", help="a config, or a data set's name"
    )
    sub.add_argument(
        "--methods",
        type=_words,
        default="tuned",
        metavar="A,B",
        help="tuned (the default), paper, paper_scratch, default, rocket, xgboost",
    )
    sub = study(
        "sweep",
        "every combination of some keys' values",
        "--config=pm25 --vary=model.norm=batch,layer",
    )
    vary: dict[str, Any] = {"type": _values, "action": "append", "default": []}
    sub.add_argument("--vary", required=True, metavar="KEY=A,B", help="once per key", **vary)
    sub = study(
        "tune",
        "search on validation data, then test once",
        "--data=train.ts --vary=model.dropout=0..0.3",
    )
    sub.add_argument(
        "--vary",
        metavar="KEY=A,B|LOW..HIGH",
        help="once per key (default: learning rate, dropout, width and depth)",
        **vary,
    )
    sub.add_argument("--trials", type=_count, default=20, metavar="N", help="(default: 20)")
    sub = study("labels", "what more labels are worth", "--data=train.ts")
    shares(sub, "--shares", "0.1,0.25,0.5,1", "of the labels")
    sub = study(
        "unlabelled", "what more unlabelled data is worth", "--data=train.ts --label-shares=0.1"
    )
    shares(sub, "--shares", "0,0.25,0.5,1", "of the samples to pre-train on")
    shares(sub, "--label-shares", "1", "of the labels, a curve for each")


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
