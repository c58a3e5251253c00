"""Runs one benchmark. Most read their data sets from the folder that TST_DATA_DIR names.

A job, in jobs/, runs a task's defaults on many data sets beside a rival. A measure, in measures/,
answers one question in its own `main(argv)`. `NAME --help` describes either.
"""

import argparse
import ast
import importlib
import logging
from pathlib import Path

HOME = Path(__file__).resolve().parent


def summaries(folder):
    """Returns each module's name and first docstring line, without importing it."""
    return {
        path.stem: ast.get_docstring(ast.parse(path.read_bytes())).splitlines()[0]
        for path in sorted((HOME / folder).glob("[!_]*.py"))
    }


def listing(title, modules):
    return "\n".join([f"{title}:", *(f"  {name:16}{line}" for name, line in modules.items())])


def main(argv=None):
    jobs = summaries("jobs")
    measures = summaries("measures")
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog=f"{listing('jobs', jobs)}\n\n{listing('measures', measures)}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("name", choices=[*jobs, *measures], metavar="NAME", help="as listed below")
    parser.add_argument("arguments", nargs=argparse.REMAINDER, help="those of that benchmark")
    args = parser.parse_args(argv)
    # Imported late, because a measure's spawned processes load this file too, and are weighed.
    if args.name in jobs:
        importlib.import_module("runner").main(args.name, args.arguments)
    else:
        importlib.import_module(f"measures.{args.name}").main(args.arguments)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    main()
