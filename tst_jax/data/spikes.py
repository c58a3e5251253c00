"""Single wild readings in series to be forecast, judged by each series' own range."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from ml_collections import ConfigDict

from tst_jax.data import glitches, limits
from tst_jax.data.gaps import at
from tst_jax.data.ranges import parsed_bounds
from tst_jax.data.seasons import find as find_seasons
from tst_jax.data.series import Series, whole_channels
from tst_jax.data.targets import channels_of
from tst_jax.data.windows import Spans
from tst_jax.errors import listing

log = logging.getLogger(__name__)

LEAST_READINGS = 8  # of a series, for any to be a spike
LEAP = 4  # times the largest earlier change
MOST_NAMED = 5

Bounds = Float[np.ndarray, "2 channels"]
Places = Int[np.ndarray, "count 3"]  # each is a sample, a step and a channel


def find(
    given: Any, targets: Sequence[int], known: Sequence[int], seasons: Sequence[int], bounds: Bounds
) -> Any:
    """Flags in the targets of (samples, time, channels), in NumPy or JAX."""
    chosen = np.array(targets)
    wild = _in_each(given[..., chosen], seasons, bounds[:, chosen])
    wild &= ~_events(given[..., np.array(known, int)])
    is_target = np.arange(given.shape[2]) == chosen[:, None]
    return wild[..., is_target.argmax(axis=0)] & is_target.any(axis=0)


def _events(known: Any) -> Any:
    """Steps that a known input marks, and that are rare. These explain any reading."""
    marked, count = abs(known) > 0, (known == known).sum(axis=1, keepdims=True)
    return (marked & (4 * marked.sum(axis=1, keepdims=True) < count)).any(axis=2, keepdims=True)


def _in_each(given: Any, seasons: Sequence[int], bounds: Bounds) -> Any:
    """Leaps that do not recur after a season. Where there is a bound, that alone decides."""
    xp, count = given.__array_namespace__(), (given == given).sum(axis=1, keepdims=True)
    ordered, few = xp.sort(given, axis=1), (count // 500).clip(2)
    low, quarter, high = (at(ordered, rank) for rank in (few, count // 4, count - 1 - few))
    # The range says less where readings are few, or where many are the least, as with rain.
    margin = (high - low) * ((14 / count.clip(1)) ** 2 + 3 * (quarter == low))
    margin = xp.where(high > low, margin, abs(high))
    margin = xp.where((count >= LEAST_READINGS) & (margin > 0), margin, np.inf)
    ends = zip(bounds, (low - margin, high + margin), strict=True)
    usual: Any = [xp.where(np.isfinite(bound), bound, end) for bound, end in ends]
    wild, far = glitches.leaps(usual, given), glitches.excess(usual, given) > 0
    for season in seasons:
        padded = xp.pad(far, ((0, 0), (season, season), (0, 0)))
        wild &= ~padded[:, 2 * season :] & ~padded[:, : -2 * season]
    return wild | (given < bounds[0]) | (given > bounds[1])


def removed(config: ConfigDict, series: Series) -> Series:
    """The series with gaps in their place, and a warning that names them."""
    targets, known = channels_of(config, series)
    seasons = find_seasons(series, Spans.whole(series))
    bounds = parsed_bounds(config.data.bounds, series.channel_names)
    found = [np.zeros((0, 3), int)]
    for samples, steps, channels in whole_channels(series.values):
        if chosen := [
            i for i in range(series.num_channels)[channels] if i in targets or not targets
        ]:
            columns, count = [*chosen, *known], len(chosen)
            given = np.asarray(series.values[samples, steps][..., columns], float)
            roles = range(count), range(count, len(columns))
            sample, step, column = np.nonzero(find(given, *roles, seasons, bounds[:, columns]))
            found.append(np.stack([samples.start + sample, step, np.take(columns, column)], 1))
    cleaned = without(series, places := np.concatenate(found))
    if cleaned is not series:
        warn(series, places)
    return cleaned


def last_leaps(past: Float[np.ndarray, "samples time channels"]) -> np.ndarray:
    """Flags the (samples, channels) whose last change dwarfs all before it."""
    changes = abs(np.diff(past, axis=1, prepend=np.nan))
    largest = np.nan_to_num(changes[:, :-1]).max(axis=1, initial=0)
    enough = (changes == changes).sum(axis=1) >= LEAST_READINGS
    return enough & (largest > 0) & (changes[:, -1] > LEAP * largest)


def without(series: Series, places: Places) -> Series:
    if not len(places) or series.values.size > limits.CELLS:
        return series
    values = np.array(series.values, np.result_type(series.values, np.float32))
    values[tuple(places.T)] = np.nan
    return series.replace(values=values)


def warn(series: Series, places: Places) -> None:
    log.warning(
        "%s has %s, left out as if missing: %s. If that is wrong, train with limits that include "
        "such readings, as in --config.data.bounds=COLUMN=LOW:HIGH.",
        series.name, "a wild reading" if len(places) == 1 else f"{len(places):,} wild readings",
        named(series, places),
    )  # fmt: skip


def named(series: Series, places: Places) -> str:
    def described(sample: int, step: int, channel: int) -> str:
        reading = f"{series.channel_names[channel]} = {series.values[sample, step, channel]:.12g}"
        whose = f" in {series.sample_ids[sample]}" if len(series) > 1 else ""
        return f"{reading} at {series.moment(sample, step)}{whose}"

    first, more = (described(*place) for place in places[:MOST_NAMED]), len(places) - MOST_NAMED
    return listing(first) + (f" and {more:,} more" if more > 0 else "")
