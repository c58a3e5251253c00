"""Targets as the tasks need them: class numbers, or a matrix of real numbers."""

import contextlib
import functools
import logging
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from tst_jax.data.series import Series, composed, folded
from tst_jax.errors import InputError, listing

log = logging.getLogger(__name__)


def require(series: Series) -> None:
    if series.targets is None:
        raise InputError(
            f"{series.name} has no labels. Name their column with --config.data.target_column=NAME "
            "(or its number: 0 is the first, -1 the last), or their file with --config.data.labels."
            + " For a corpus, give that to `tst-jax pack`."
            * series.name.endswith(".zarr")
        )


def is_known(targets: np.ndarray) -> Bool[np.ndarray, " n"]:
    """Whether each has its label, or at least one of its targets."""
    absent = targets != targets
    if targets.dtype == object:
        absent |= targets == np.array(None)
    return ~np.asarray(absent.all(axis=tuple(range(1, targets.ndim))))


def in_one_form(words: np.ndarray) -> np.ndarray:
    """Text that differs only in Unicode form, as it is first spelt."""
    first: dict[str, str] = {}
    same = [first.setdefault(composed(x), x) if isinstance(x, str) else x for x in words]
    return np.fromiter(same, words.dtype)


def warn_of_lookalikes(name: str, *kinds: Iterable[Any]) -> None:
    """They are not merged, since a and A may well be two classes."""
    alike: dict[tuple[int, str], list[str]] = {}
    for kind, words in enumerate(kinds):
        for word in sorted({str(word) for word in words if isinstance(word, str)}):
            plain = folded(unicodedata.normalize("NFKC", word))  # full-width letters, subscripts
            alike.setdefault((kind, re.sub(r"\.(?=/|$)", "", plain)), []).append(word)
    if found := [" and ".join(map(repr, same)) for same in alike.values() if len(same) > 1]:
        log.warning(
            "%s: %s look alike, but count as different. If they are the same, spell them the same.",
            name, listing(found, 5),
        )  # fmt: skip


_warn_once = functools.lru_cache(8)(warn_of_lookalikes)  # a run numbers its test labels often


def unified(targets: np.ndarray) -> np.ndarray:
    """One spelling, the shortest, for labels such as 1 and 1.0."""
    spellings: dict[str, list[Any]] = {}
    for label in set(targets.ravel().tolist()):
        spellings.setdefault(_spelling(label), []).append(label)
    shortest = {
        label: min(same, key=lambda label: (len(str(label)), repr(label)))
        for same in spellings.values()
        for label in same
        if len(same) > 1
    }
    if not shortest:
        return targets
    return np.frompyfunc(lambda label: shortest.get(label, label), 1, 1)(targets)


def find_classes(targets: np.ndarray, name: str) -> list[Any]:
    """The distinct labels, in their own type and spelling; numbers in numeric order."""
    classes = list(set(_one_column(targets, name).tolist()))
    if len(classes) < 2:
        raise InputError(
            f"{name} has a single class, {classes[0]!r}, so there is nothing to tell apart. "
            "Add samples of another class, or check data.target_column."
        )
    fractions = any((_number(label) or 0) % 1 for label in classes)
    if fractions and len(classes) > max(20, len(targets) / 2):
        raise InputError(
            f"{name} has {len(classes):,} different labels, with fractions. "
            "Did you mean --task=regression?"
        )
    places = [_number(getattr(label, "left", label)) for label in classes]  # an interval's start
    order = dict(zip(classes, [0] * len(places) if None in places else places, strict=True))
    return sorted(classes, key=lambda label: (order[label], str(label)))


def class_numbers(targets: np.ndarray, classes: Sequence[Any], name: str) -> Int[np.ndarray, " n"]:
    """Each label's place among `classes`, or -1.

    Formats differ on 1, 1.0 and "1", so those match.
    """
    places = {_spelling(label): i for i, label in enumerate(classes)}
    places |= {str(label): i for i, label in enumerate(classes)}
    labels = _one_column(targets, name).tolist()
    numbers = np.array([places.get(str(x), places.get(_spelling(x), -1)) for x in labels], np.int32)
    if unseen := frozenset(targets.ravel()[numbers < 0]):
        # Where the labels have both spellings, reading them has warned.
        _warn_once(name, unseen | (set(classes) - set(labels)))
    return numbers


def real_numbers(targets: np.ndarray, name: str) -> Float[np.ndarray, "n targets"]:
    """NaN where a target is missing."""
    try:
        numbers = targets.astype(float).reshape(len(targets), -1)
    except (TypeError, ValueError):
        word = next(x for x in targets.ravel().tolist() if x is not None and _number(x) is None)
        raise InputError(
            f"{name} has the label {word!r}, but regression needs numbers. "
            "Use --task=classification, or correct the labels."
        ) from None
    if np.isinf(numbers).any():
        raise InputError(f"{name} has an infinite target. Correct it, or leave it empty.")
    return numbers


def _one_column(targets: np.ndarray, name: str) -> np.ndarray:
    if targets.size != len(targets):
        raise InputError(
            f"{name} has {targets.shape[1]} labels per sample. Classification takes one; "
            "undo any one-hot coding."
        )
    return targets.ravel()


def _number(label: Any) -> float | None:
    with contextlib.suppress(TypeError, ValueError):
        return float(label)
    return None


def _spelling(label: Any) -> str:
    """Whole numbers without their decimals. Codes such as 007 and 1.10 are left as they are."""
    text = composed(" ".join(str(label).split()))
    if re.fullmatch(r"[-+]?\d+([.,]0*|(\.\d*)?[eE]\+\d\d)", text):
        number = float(text.replace(",", "."))
        return str(int(number)) if number.is_integer() else text
    return text.title() if text.lower() in ("true", "false") else text
