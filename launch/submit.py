"""What the cluster launchers share."""

import argparse
import shlex
import subprocess

COMMANDS = ("train", "predict", "impute", "forecast", "embed")  # that hosts can share
WORDS = "after --, the flags of `tst-jax train`; or another command for a corpus, with its own"


def parser(description: str | None) -> argparse.ArgumentParser:
    own = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    own.add_argument("--dry-run", action="store_true", help="print the command, and run nothing")
    own.add_argument("train", nargs="+", help=WORDS)
    return own


def parse(parser: argparse.ArgumentParser) -> argparse.Namespace:
    """With the `command`, which is train unless the words after -- begin with another."""
    args = parser.parse_args()
    args.command = args.train.pop(0) if args.train[0] in COMMANDS else "train"
    return args


def run(parser: argparse.ArgumentParser, command: list[str], dry_run: bool, remedy: str) -> int:
    if dry_run:
        print(shlex.join(command))
        return 0
    try:
        return subprocess.call(command)
    except FileNotFoundError:
        parser.error(f"{command[0]} is not installed. {remedy}, or pass --dry-run")
