"""The errors that are explained to users instead of shown as a traceback."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """A mistake in the data, the config or the arguments. The message names cause and remedy."""


class TrainingStopped(RuntimeError):
    """A run could not go on. Its last checkpoint is intact."""


class Interrupted(TrainingStopped):
    """A signal ended the run, after it had saved its state."""


def suggestion(word: str, options: Iterable[str]) -> str:
    """A sentence that offers the nearest option, or lists them when none is near."""
    options = list(options)
    nearest = difflib.get_close_matches(word, options, n=1)
    return f"Did you mean {nearest[0]!r}?" if nearest else f"Choose from: {listing(options)}."


def listing(items: Iterable[object], most: int = 12) -> str:
    """Items joined by commas, cut short so that 963 channels do not fill the screen."""
    names = [str(item) for item in items]
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def number(value: float) -> str:
    """Returns a number as messages and reports show it."""
    return f"{value:,.0f}" if abs(value) >= 1e4 else f"{value:.4g}"


def explained(error: BaseException) -> tuple[str, int]:
    """The message and the exit status for one of these errors, a Ctrl-C, or an `OSError`."""
    if isinstance(error, Interrupted | KeyboardInterrupt):
        return str(error) or "Interrupted.", 130
    if isinstance(error, OSError):
        cause = f"{error.filename or 'a file'}: {error.strerror or error}"
        return f"Error: {cause}. Check the path, its permissions and the free space.", 2
    return f"Error: {error}", 2 if isinstance(error, InputError) else 1
