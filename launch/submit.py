"""What the cluster launchers share."""

import argparse
import shlex
import subprocess


def parser(description: str | None) -> argparse.ArgumentParser:
    own = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    own.add_argument("--dry-run", action="store_true", help="print the command, and run nothing")
    own.add_argument("train", nargs="+", help="after --, the flags of `tst-jax train`")
    return own


def run(parser: argparse.ArgumentParser, command: list[str], dry_run: bool, remedy: str) -> int:
    if dry_run:
        print(shlex.join(command))
        return 0
    try:
        return subprocess.call(command)
    except FileNotFoundError:
        parser.error(f"{command[0]} is not installed. {remedy}, or pass --dry-run")
