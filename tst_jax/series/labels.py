"""Targets as the tasks need them: class numbers, or a matrix of real numbers.

Files spell one label in several ways, such as 1 and 1.0, or Walk and walk. Those are matched here.
An argument `name` is what messages call the data.
"""

import collections
import contextlib
import functools
import logging
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from tst_jax.config.keys import task_for
from tst_jax.errors import InputError, listing
from tst_jax.series import Series, composed, folded

log = logging.getLogger(__name__)

STRAY_SHARE = 0.1  # of a sample's rows, up to which another label there is a slip


def require(series: Series) -> None:
    """Refuses a series that has no labels."""
    if series.targets is None:
        tip = " For a corpus, give that to `tst-jax pack`." if series.name.endswith(".zarr") else ""
        raise InputError(
            f"{series.name} has no labels. Name their column with --config.data.target_column=NAME "
            "(or its number: 0 is the first, -1 the last), or their file with --config.data.labels."
            + tip
        )


def is_known(targets: np.ndarray) -> Bool[np.ndarray, " n"]:
    """Flags the samples that have their label, or at least one of their targets."""
    absent = targets != targets
    if targets.dtype == object:
        absent |= targets == np.array(None)
    return ~np.asarray(absent.all(axis=tuple(range(1, targets.ndim))))


def taken(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Returns the labels at these places, of which -1 gives an unknown one."""
    found = values[places].astype(values.dtype if (places >= 0).all() else object)
    if (places < 0).any():
        found[places < 0] = None
    return found


def in_one_form(words: np.ndarray, form: Callable[[str], str] = composed) -> np.ndarray:
    """Returns the words, with all that have the same `form` spelt as the first of them is."""
    first: dict[str, str] = {}
    same = [first.setdefault(form(x), x) if isinstance(x, str) else x for x in words]
    return np.fromiter(same, words.dtype)


def likeness(word: str) -> str:
    """Returns what words share that differ in case, a full stop, width or subscripts."""
    return re.sub(r"\.(?=/|$)", "", folded(unicodedata.normalize("NFKC", word)))


def warn_of_lookalikes(name: str, *kinds: Iterable[Any]) -> None:
    """Warns of words of one kind that have the same `likeness`.

    They are not merged, since a and A may well be two ids or two letters.
    """
    distinct = (sorted({str(word) for word in words if isinstance(word, str)}) for words in kinds)
    lookalikes = [same for words in distinct for same in _alike(words, likeness)]
    if lookalikes:
        log.warning(
            "%s: %s look alike, but count as different. If they are the same, spell them the same.",
            name, _listed(lookalikes),
        )  # fmt: skip


def _alike(words: Iterable[Any], form: Callable[[Any], str]) -> list[list[Any]]:
    """Returns the groups of two or more words that have the same `form`."""
    groups = collections.defaultdict(list)
    for word in words:
        groups[form(word)].append(word)
    return [same for same in groups.values() if len(same) > 1]


def _listed(groups: Iterable[list[Any]]) -> str:
    """Returns the first few groups of spellings, as a message writes them."""
    return listing((" and ".join(map(repr, same)) for same in groups), 5)


def unified(targets: np.ndarray, name: str, by_case: bool = False) -> np.ndarray:
    """Returns the targets with one spelling for each label.

    Args:
        targets: Labels of any shape, in which 1 and 1.0 are the same.
        name: What messages call the data.
        by_case: Whether Walk and walk are different.

    Returns:
        The targets. A number has its shortest spelling, and a word its commonest.
    """
    counts = collections.Counter(targets.ravel().tolist())
    del counts[None]
    alike = _alike(counts, _spelling if by_case else _caseless)
    words = []
    for same in alike:
        same.sort(key=lambda label: (len(str(label)), repr(label)))
        if len(set(map(_spelling, same))) > 1:
            same.sort(key=lambda label: -counts[label])
            words.append(same)
    if words:
        log.warning("%s: %s count as one label.", name, _listed(words))
    best = {label: same[0] for same in alike for label in same}
    return np.frompyfunc(lambda label: best.get(label, label), 1, 1)(targets) if best else targets


def strays(codes: Int[np.ndarray, " rows"], sample: Int[np.ndarray, " rows"]) -> np.ndarray:
    """Returns the rows whose label seems a slip, among samples that otherwise have one each.

    `codes` number the labels. Episodes within series are no slips: most series then share a label.
    """
    pairs, which, counts = np.unique(
        [sample, codes], axis=1, return_inverse=True, return_counts=True
    )
    owner, label = pairs
    sizes = np.bincount(sample)
    kinds = np.bincount(owner)  # of label in each sample
    uniform = kinds[owner] == 1
    few = ~uniform & (counts <= np.maximum(1, STRAY_SHARE * sizes[owner]))
    mixed = (kinds > 1).sum()
    by_sample = uniform.sum() > 2 * mixed and len(set(label[uniform])) > 1
    settled = (np.bincount(owner, ~few) <= 1).all()  # one label is left in each
    return np.flatnonzero(few[which.ravel()] & by_sample & settled)


def find_classes(targets: np.ndarray, name: str) -> list[Any]:
    """Returns the distinct labels, with their type and spelling kept; numbers in numeric order."""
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
            f"Did you mean --task={task_for('numbers')}?"
        )
    starts = (getattr(label, "left", label) for label in classes)  # of any intervals
    places = [_number(_spelling(start)) for start in starts]
    order = dict(zip(classes, [0] * len(places) if None in places else places, strict=True))
    return sorted(classes, key=lambda label: (order[label], str(label)))


def class_numbers(targets: np.ndarray, classes: Sequence[Any], name: str) -> Int[np.ndarray, " n"]:
    """Returns each label's place among `classes`, or -1.

    Formats differ on 1, 1.0 and "1", so those match, as Walk and walk do.
    """
    forms: tuple[Callable[[Any], str], ...] = (str, _spelling, _loosest)  # the closest first
    places = {form(label): i for form in forms[::-1] for i, label in enumerate(classes)}

    @functools.lru_cache(None, typed=True)
    def place(label: Any) -> int:
        """Returns one label's place, by the closest form that matches."""
        return next((places[form(label)] for form in forms if form(label) in places), -1)

    return np.fromiter(map(place, _one_column(targets, name).tolist()), np.int32)


def real_numbers(targets: np.ndarray, name: str) -> Float[np.ndarray, "n targets"]:
    """Returns the targets as a matrix, with NaN where one is missing. It refuses words and inf."""
    try:
        numbers = targets.astype(float).reshape(len(targets), -1)
    except (TypeError, ValueError):
        word = next(x for x in targets.ravel().tolist() if x is not None and _number(x) is None)
        raise InputError(
            f"{name} has the label {word!r}, but {task_for('numbers')} needs numbers. "
            f"Use --task={task_for('classes')}, or correct the labels."
        ) from None
    if np.isinf(numbers).any():
        raise InputError(f"{name} has an infinite target. Correct it, or leave it empty.")
    return numbers


def _one_column(targets: np.ndarray, name: str) -> np.ndarray:
    """Returns one label for each sample, and refuses more."""
    if targets.size != len(targets):
        raise InputError(
            f"{name} has {targets.shape[1]} labels per sample. Classification takes one; "
            "undo any one-hot coding."
        )
    return targets.ravel()


def _number(label: Any) -> float | None:
    """Returns the label as a number, or None."""
    with contextlib.suppress(TypeError, ValueError):
        return float(label)
    return None


def _spelling(label: Any) -> str:
    """Returns a label as text, with a whole number's decimals dropped.

    Codes such as 007 and 1.10 are left as they are. So is 1.000, which may be a thousand.
    """
    text = composed(" ".join(str(label).split()))
    if re.fullmatch(r"[-+]?[1-9]\d{0,2}(,\d{3})+", text):
        return text.replace(",", "")
    if re.fullmatch(r"[-+]?[1-9]\d{0,2}\.000", text):
        return text
    if re.fullmatch(r"[-+]?\d+([.,]0*|(\.\d*)?[eE]\+\d\d)", text):
        number = float(text.replace(",", "."))
        return str(int(number)) if number.is_integer() else text
    return text.title() if text.lower() in ("true", "false") else text


def _caseless(label: Any) -> str:
    """Returns a word's `likeness`. Symbols, such as the genotype Aa or the chord Am, keep case."""
    text = _spelling(label)
    return likeness(text) if len(text) > 2 or text.lower() in ("no", "ok", "on", "up") else text


def _loosest(label: Any) -> str:
    """Returns the caseless form, with 1.000 as 1, which is how another file may write it."""
    return re.sub(r"^([-+]?\d+)\.000$", r"\1", _caseless(label))


def curves(scores: Float[np.ndarray, " n"], true: Bool[np.ndarray, " n"]) -> tuple[np.ndarray, ...]:
    """Returns the false-positive rate, recall and precision, from the highest threshold down.

    Importing scikit-learn's would add a second to every command.
    """
    order = np.argsort(-scores)
    taken = np.append(np.flatnonzero(np.diff(scores[order])) + 1, len(order))
    hits = np.cumsum(true[order])[taken - 1]
    false, recall = (np.append(0, x / x[-1]) for x in (taken - hits, hits))
    return false, recall, np.append(1, hits / taken)


def class_names(targets: np.ndarray | None) -> np.ndarray | None:
    """Returns each label as text, and "" without one; or None if they do not look like classes."""
    if targets is None or targets.size != len(targets):
        return None
    known = is_known(targets)
    names = np.where(known, targets.ravel().astype(str), "")
    return names if 1 < len(set(names[known])) <= known.sum() / 2 else None
