"""The `tst-jax` command. This file has the kinds of value that flags take, and groups of flags.

`main.py` parses the words, `commands.py` has a typed function for each command, and `outputs.py`
writes a model's answers. Only `outputs.py` and `runtime.py` import JAX.
"""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

from tst_jax.errors import InputError


def _parsed_by(parse: Callable[[str], Any], metavar: str) -> Parameter:
    """Returns the setting for a flag of one word, which `parse` turns into its value."""
    return Parameter(
        converter=lambda _, tokens: parse(tokens[-1].value), n_tokens=1, metavar=metavar
    )


def local_path(text: str) -> Path:
    """Returns the path of an output file, which cannot be in a bucket."""
    if "://" in text:
        raise InputError(f"{text} is not on this machine. Write here, then copy it.")
    return Path(text)


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise InputError(f"{text!r} is not a whole number of 1 or more.")
    return int(text)


def _words(text: str) -> list[str]:
    """Returns the items between the commas, each once."""
    words = list(dict.fromkeys(word.strip() for word in text.split(",")))
    if not all(words):
        raise InputError(f"{text!r} is not a list with commas between its items.")
    return words


def _shares(text: str) -> list[float]:
    with contextlib.suppress(ValueError):
        shares = sorted(set(map(float, _words(text))))
        if all(0 <= share <= 1 for share in shares):
            return shares
    raise InputError(f"{text!r} is not a list of shares from 0 to 1, as in 0.1,0.5,1.")


def varied(flags: Sequence[str]) -> dict[str, list[str]]:
    """Splits each --vary into its key and its values.

    Args:
        flags: What follows each --vary, as KEY=A,B.

    Returns:
        The values, by key.
    """
    choices = {}
    for flag in flags:
        key, equals, values = flag.partition("=")
        if not equals:
            raise InputError(f"--vary={flag} has no values; write KEY=A,B.")
        if key in choices:
            raise InputError(f"{key} is varied twice. Give all its values at once: --vary=KEY=A,B.")
        choices[key] = _words(values)
    return choices


# Every --config.KEY=VALUE. They are taken out before the parser sees the other words.
Overrides = Annotated[dict[str, str], Parameter(parse=False)]
File = Annotated[str, Parameter(metavar="FILE")]
Folder = Annotated[str, Parameter(metavar="DIR")]
LocalFile = Annotated[Path, _parsed_by(local_path, "FILE")]
Integer = Annotated[int, _parsed_by(int, "N")]  # the parser's own would round 1.5
Count = Annotated[int, _parsed_by(_count, "N")]
Words = Annotated[Sequence[str], _parsed_by(_words, "A,B")]
Shares = Annotated[Sequence[float], _parsed_by(_shares, "A,B")]
Varied = Annotated[Sequence[str], Parameter(metavar="KEY=A,B")]


@Parameter(name="*")
@dataclass(frozen=True)
class Problem:
    """What to learn, and from which data.

    Args:
        config: A name, a .py file or a config.json; NAME:RECIPE chooses a recipe.
        data: The training data.
        test: The test data, scored once at the end.
        validation: Your own validation data (default: part of --data).
        task: classification, regression, imputation, forecasting or pretraining.
        effort: quick (no networks), normal (the default) or thorough (minutes).
    """

    config: str = "default"
    data: File | None = None
    test: File | None = None
    validation: File | None = None
    task: str | None = None
    effort: str | None = None


@Parameter(name="*", group="Several hosts")
@dataclass(frozen=True)
class Cluster:
    """The hosts that share the work.

    Args:
        coordinator: The address of process 0, as HOST:PORT.
        num_processes: How many there are.
        process_id: Which one this is, from 0.
        detect_cluster: Ask the TPU pod or Slurm instead.
    """

    coordinator: str | None = None
    num_processes: Integer | None = None
    process_id: Integer | None = None
    detect_cluster: bool = False


DEFAULT_PROBLEM = Problem()
ONE_HOST = Cluster()
