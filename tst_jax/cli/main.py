"""Runs a command, and turns expected failures into one message and an exit status."""

import io
import logging
import os
import re
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

from cyclopts import App, CycloptsError, Parameter, UnknownOptionError

from tst_jax.cli import commands
from tst_jax.errors import InputError, TrainingStopped, explained
from tst_jax.version import __version__

COMMANDS = (
    "train", "evaluate", "predict", "impute", "detect", "explain", "forecast", "embed",
    "inspect", "pack", "configs", "export", "import_torch",
)  # fmt: skip
STUDIES = "benchmark", "sweep", "tune", "labels", "unlabelled"
KEYS_HINT = "Any config key can be set as --config.KEY=VALUE; `tst-jax configs --keys` lists them."

app = App(
    "tst-jax",
    """The Time Series Transformer: classify, regress, impute, forecast and embed.

    For example:
      tst-jax train --data=sensors.csv --task=imputation --workdir=runs/sensors
      tst-jax impute runs/sensors sensors.csv --out=filled.csv
    """,
    version=f"tst-jax {__version__}",
    help_format="plaintext",
    default_parameter=Parameter(
        negative=(),  # no flag has a --no-… or --empty-… twin
        allow_repeating=True,  # the last value holds
        json_list=False,  # brackets are text like any other
        show_default=False,  # the docstrings give them, as they are typed
    ),
)
study = App(
    "study",
    """Compare many runs, or resume doing so.

    Any config key can be set as --config.KEY=VALUE; `tst-jax configs --keys` lists them.

    For example:
      tst-jax study labels --data=train.ts --workdir=runs/labels
    """,
)
app.command(study)
for place, name in enumerate(COMMANDS):
    app.command(getattr(commands, name), sort_key=place)
for name in STUDIES:
    study.command(getattr(commands, name))


def main(argv: list[str] | None = None) -> int:
    """Runs a command, with its results on standard output and all else on standard error.

    Args:
        argv: The words after `tst-jax`; by default, those of this process.

    Returns:
        The exit status: 2 for a user's mistake, 130 for an interruption, 1 for other failures.
    """
    _set_up_messages()
    try:
        parse(sys.argv[1:] if argv is None else argv)()
        sys.stdout.flush()
    except BrokenPipeError:  # as after `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (InputError, TrainingStopped, KeyboardInterrupt, OSError) as error:
        message, status = explained(error)
        print(message, file=sys.stderr, flush=True)
        return status
    return 0


def parse(argv: list[str]) -> Callable[[], None]:
    """Returns the command that the words name, with its arguments bound.

    Args:
        argv: The words after `tst-jax`.

    Returns:
        A partial function. Its `overrides`, if it takes any, hold every --config.KEY=VALUE.
    """
    words, overrides = _split_overrides(argv)
    try:
        function, bound, unparsed = app.parse_args(words, print_error=False, exit_on_error=False)
    except CycloptsError as error:
        raise InputError(_explained(error, words)) from None
    return partial(function, *bound.args, **bound.kwargs, **dict.fromkeys(unparsed, overrides))


def _explained(error: CycloptsError, words: list[str]) -> str:
    """Returns the parser's message, or a better one for a flag that it does not know."""
    from tst_jax.config.keys import ending_in

    unknown = (
        [error.token.keyword] if isinstance(error, UnknownOptionError) else error.unused_tokens
    )
    command = " ".join(["tst-jax", *(error.command_chain or ())])
    names_a_key = re.search(r"(^| )-*\w+\.\w+=", " ".join(words))
    hint = KEYS_HINT if names_a_key else f"See `{command} --help`."
    for flag in re.findall(r"(?<!\S)--([\w-]+)(?=[= ]|$)", " ".join(map(str, unknown or ()))):
        key = ending_in(flag.replace("-", "_"))
        if key:
            return f"Unknown option: --{flag}. Did you mean --config.{key}? {hint}"
        if not isinstance(error, UnknownOptionError):  # the parser names only what is missing
            return f"Unknown option: --{flag}. {error} {hint}"
    return f"{error} {hint}"


def _split_overrides(argv: list[str]) -> tuple[list[str], dict[str, str]]:
    """Returns the words for the parser, and apart from them each --config.KEY with its value."""
    words = []
    overrides = {}
    remaining = iter(argv)
    for word in remaining:
        if not word.startswith("--config."):
            words.append(word)
            continue
        key, equals, value = word.removeprefix("--config.").partition("=")
        if not equals:
            value = next(remaining, "--")
            if value.startswith("--"):
                raise InputError(f"{word} needs a value, as in {word}=VALUE.")
        overrides[key] = value
    return words, overrides


def _set_up_messages() -> None:
    """Sends the package's log to standard error, and keeps libraries' tracebacks out of it."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # its code page may lack a letter of a name
            stream.reconfigure(errors="backslashreplace")
    log = logging.getLogger("tst_jax")
    log.handlers = [_ToStandardError()]
    log.propagate = False
    log.setLevel(logging.INFO)
    for noisy in ("absl", "asyncio"):  # Orbax logs tracebacks of the failures that it raises
        logging.getLogger(noisy).setLevel(logging.CRITICAL)
    sys.unraisablehook = _unless_late_callback


class _ToStandardError(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "Warning: " if record.levelno >= logging.WARNING else ""
        print(prefix + record.getMessage(), file=sys.stderr, flush=True)


def _unless_late_callback(failure: Any) -> None:
    """Hides the closed loop that TensorStore's pending requests report after one has failed."""
    if str(failure.exc_value) != "Event loop is closed":
        sys.__unraisablehook__(failure)
