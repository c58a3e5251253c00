"""Runs a command, and turns expected failures into one message and an exit status."""

import gc
import importlib
import io
import logging
import os
import sys
from types import ModuleType
from typing import Any

from tst_jax.cli.arguments import parse
from tst_jax.errors import InputError, TrainingStopped, explained

_MODULES = {
    "train": "train",
    "study": "study",
    "pack": "pack",
    "inspect": "lookup",
    "configs": "lookup",
    "export": "convert",
    "import-torch": "convert",
}


class _ToStandardError(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "Warning: " if record.levelno >= logging.WARNING else ""
        print(prefix + record.getMessage(), file=sys.stderr, flush=True)


def _unless_late_callback(failure: Any) -> None:
    """After a failed read or write, each of TensorStore's pending ones reports a closed loop."""
    if str(failure.exc_value) != "Event loop is closed":
        sys.__unraisablehook__(failure)


def _import(name: str) -> ModuleType:
    """Without the garbage collector, which would keep walking the libraries, and again at exit."""
    if name in sys.modules:
        return sys.modules[name]
    gc.disable()
    try:
        return importlib.import_module(name)
    finally:
        gc.freeze()
        gc.enable()


def main(argv: list[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # its code page may lack a letter of a name
            stream.reconfigure(errors="backslashreplace")
    log = logging.getLogger("tst_jax")
    log.handlers, log.propagate = [_ToStandardError()], False
    log.setLevel(logging.INFO)
    for noisy in ("absl", "asyncio"):  # Orbax logs tracebacks of the failures that it raises
        logging.getLogger(noisy).setLevel(logging.CRITICAL)
    sys.unraisablehook = _unless_late_callback
    try:
        args = parse(sys.argv[1:] if argv is None else argv)
        module = _import(f"tst_jax.cli.{_MODULES.get(args.command, 'apply')}")
        getattr(module, args.command.replace("-", "_"))(args)
        sys.stdout.flush()
    except BrokenPipeError:  # as after `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (InputError, TrainingStopped, KeyboardInterrupt, OSError) as error:
        message, status = explained(error)
        print(message, file=sys.stderr, flush=True)
        return status
    return 0
