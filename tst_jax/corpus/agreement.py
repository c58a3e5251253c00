"""Whether files can form one corpus. Those that differ from most are named."""

import collections
import dataclasses
import logging
from collections.abc import Callable, Hashable, Sequence

import numpy as np

from tst_jax.corpus.finding import File
from tst_jax.corpus.parts import Part
from tst_jax.errors import InputError, listing
from tst_jax.io.timing import Timing
from tst_jax.series import Series, folded

log = logging.getLogger(__name__)

Owned = Sequence[tuple[File, Part]]
LEAST_STEPS = 4  # of a piece, for it to have a step of its own


def require(parts: Owned) -> Timing:
    """Also gives the timing that they share."""
    _alike(parts, _channels, "Make their channels alike, or choose with data.channels.")
    _alike(parts, _ids, "Name the ids in data.id_column, or set it to nothing.")
    _alike(parts, _clock, "Name the time in data.time_column, or set it to nothing.")
    _alike(parts, lambda part: "groups" if part.groups else "no groups", "Give all of them groups.")
    labelled = [(file, part) for file, part in parts if part.label_ranges]
    _alike(labelled, _targets, "Name the labels in data.target_column.")
    _warn_of_absent_variables(parts)
    return _step(parts)


def with_telling_groups(parts: Owned) -> Owned:
    """Without groups that were found unasked, unless all files have them and some share one."""
    found = [part.groups or [] for _, part in parts if part.reading["group_column"]]
    groups = [group for own in found for group in own]
    if not found or (len(found) == len(parts) and 1 < len(set(groups)) < len(groups)):
        return parts
    return [(file, dataclasses.replace(part, groups=None)) for file, part in parts]


def channels(parts: Owned) -> list[str]:
    """As they first come, and are first spelt. Those of one file may differ only in their case."""
    names: dict[str, str] = {}
    for _, part in parts:
        names |= {key: name for key, name in keys(part.channels).items() if key not in names}
    first = parts[0][1]
    columns = keys(first.having("channel", "empty")) if first.having("empty") else {}
    return [names[key] for key in columns | names if key in names]


def keys(names: Sequence[str]) -> dict[str, str]:
    """What channels are matched by, and their names."""
    counts = collections.Counter(map(folded, names))
    return {name if counts[folded(name)] > 1 else folded(name): name for name in names}


def _alike(parts: Owned, feature: Callable[[Part], Hashable], remedy: str) -> None:
    owners: dict[Hashable, dict[str, None]] = {}
    for file, part in parts:
        owners.setdefault(feature(part), {})[file.path] = None
    if len(owners) < 2:
        return
    usual, *others = sorted(owners, key=lambda own: -len(owners[own]))
    odd = "; ".join(f"{_have(owners[own])} {_against(own, usual)}" for own in others[:5])
    rest = f"; and {len(others) - 5} more kinds" if len(others) > 5 else ""
    raise InputError(
        f"The files disagree. {_have(owners[usual], 2)} {_in_words(usual)}, but {odd}{rest}. "
        f"{remedy} Or leave the odd ones out."
    )


def _have(paths: dict[str, None], most: int = 8) -> str:
    return f"{listing(paths, most)} {'has' if len(paths) == 1 else 'have'}"


def _in_words(feature: Hashable) -> str:
    if not isinstance(feature, frozenset):
        return str(feature)
    numbered = all(name.isdecimal() for name in feature)
    return f"{len(feature)} channels" if numbered else f"the channels {listing(sorted(feature))}"


def _against(own: Hashable, usual: Hashable) -> str:
    if not (isinstance(own, frozenset) and isinstance(usual, frozenset)) or "0" in own | usual:
        return _in_words(own)
    sides = ("", own - usual), ("no ", usual - own)
    words = " but ".join(f"{no}{listing(sorted(names))}" for no, names in sides if names)
    return f"{words} too" if own > usual else words


def _channels(part: Part) -> Hashable:
    """An empty column is a channel without readings, and so is a variable that has no row."""
    if part.having("variable"):
        return f"a row per variable, in {listing(map(folded, part.having('variable', 'channel')))}"
    by_column = part.long and part.named and part.channels != ["value"]
    names = part.having("channel", "static", "empty") if by_column else part.channels
    return frozenset(map(folded, names))


def _ids(part: Part) -> str:
    return f"ids in {listing(map(folded, ids))}" if (ids := part.having("id")) else "no id column"


def _clock(part: Part) -> str:
    if not part.time_ranges:
        return "no times"
    return "dates" if part.timing.dated else "numbered times"


def _targets(part: Part) -> str:
    return f"{part.num_targets} labels for each sample"


def _warn_of_absent_variables(parts: Owned) -> None:
    own: dict[str, set[str]] = {}
    for file, part in (pair for pair in parts if pair[1].having("variable")):
        own.setdefault(file.path, set()).update(part.channels)
    every = set().union(*own.values())
    lacking = [f"{path} ({listing(sorted(every - x), 3)})" for path, x in own.items() if x < every]
    if lacking:
        log.warning("Some variables have no row, and count as missing, in %s.", listing(lacking, 5))


def _step(parts: Owned) -> Timing:
    timed = [x for x in parts if x[1].timing.step and max(x[1].lengths) >= LEAST_STEPS]
    timed = sorted(timed, key=lambda pair: pair[1].timing.step or 0)
    if not timed:
        return next((x for _, x in parts if x.timing.step), parts[0][1]).timing
    usual = timed[(len(timed) - 1) // 2][1].timing

    def step(part: Part) -> str:
        sizes = Series(np.empty((0, 0, 0)), np.array(part.lengths))
        alike = part.timing.has_step_of(usual, sizes)
        return f"a step of {(usual if alike else part.timing).step_in_words}"

    _alike(timed, step, "A model counts steps, so resample them to one step.")
    zoned = {file.path: part.timing.utc_offset is not None for file, part in timed}
    if any(zoned.values()) and (naive := [path for path, known in zoned.items() if not known]):
        log.warning(
            "The times of %s have no zone, unlike the others', and are taken for UTC. If they are "
            "local, name their zone in data.timezone.", listing(naive, 5),
        )  # fmt: skip
    return usual
