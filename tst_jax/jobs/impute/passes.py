"""Filling gaps with a pre-trained forecaster: from the steps before each, and from those after.

A pass forecasts the channels that have a gap, and is given the others as known inputs. The series
is cut into tiles with at most one pass each, from where the tile's longest gap begins. So gaps that
are near each other share a pass, and time grows with the table and not with the gaps.

It works in NumPy, where only the tiles with a gap are run, and in JAX.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from tst_jax.pretrained import Foundation
from tst_jax.series import gaps

LONG_GAP = 8  # steps
LEAST_TILE = 8
MEMORY = 12  # steps over which a forecast's error at a reading fades by e
LEVELS = 0.1, 0.5, 0.9
WIDTH_PER_MAE = (
    2.8  # from the first of those to the last: 3.2 for normal errors, less for real ones
)

Cells = Float[Any, "samples time channels"]
Lengths = Int[Any, "samples time channels"]  # of the gap that a cell is in, or 0


class Round(NamedTuple):
    """Short gaps and long ones have passes of their own, so that each can inform the other."""

    long: bool
    tiles: int  # in a model's window
    context: int


ROUNDS = Round(False, 12, 256), Round(True, 6, 384)


def fill(
    foundation: Foundation, x: Cells, real: Bool[Any, "samples time 1"], window: int, kind: Round
) -> tuple[Cells, Cells]:
    """Returns estimates of one round's gaps, and the size of error to expect; or else NaN.

    Args:
        foundation: The forecaster.
        x: Scaled readings, with NaN for gaps.
        real: False for padding.
        window: The imputer's, which sets the size of a tile.
        kind: Which gaps.
    """
    xp = x.__array_namespace__()
    time = x.shape[1]
    tile = max(LEAST_TILE, window // kind.tiles)
    before, after = gaps.neighbours(xp.where(real, x, 0))
    lengths = (after - before - 1).clip(0)
    known = xp.where(lengths < LONG_GAP, gaps.Edges.of(x).line(), x)
    lengths *= (lengths >= LONG_GAP) == kind.long

    # Whole tiles, so that both directions have the same, and a spare one at either end.
    padding = (0, 0), (tile, tile + -time % tile), (0, 0)
    cells = [xp.pad(a.astype("f"), padding, constant_values=np.nan) for a in (x, known)]
    cells.append(xp.pad(lengths, padding))
    readings, inputs, sizes = (xp.concatenate([a, a[:, ::-1]]) for a in cells)
    value, variance = (
        xp.stack([a[: len(x)], a[len(x) :, ::-1]])[:, :, tile : tile + time]
        for a in _forwards(foundation, readings, inputs, sizes, tile, kind.context)
    )
    # Without anything to go on, a pass has no spread.
    informed = (lengths > 0) & (variance > 0)
    precision = informed / xp.where(informed, variance, 1).clip(1e-12)
    total = xp.where(informed.any(axis=0), precision.sum(axis=0), np.nan)
    spread = xp.sqrt(informed.sum(axis=0) / total) / WIDTH_PER_MAE
    return xp.nansum(precision * value, axis=0) / total, spread


def _forwards(
    foundation: Foundation, x: Cells, known: Cells, lengths: Lengths, tile: int, context: int
) -> tuple[Cells, Cells]:
    """Returns each gap's forecast from the latest origin before it, and its squared width."""
    xp = x.__array_namespace__()
    samples, time, channels = x.shape
    origins = _origins(lengths, tile)
    ahead = np.arange(2 * tile)
    sample = np.arange(samples)[:, None, None]

    def cut(a: Cells, steps: np.ndarray, passes: Any = ...) -> Cells:
        """Returns some steps from each origin. The ends, which repeat, are spare."""
        at = (origins[..., None] + steps).reshape(-1, len(steps))[passes]
        return a[sample.repeat(time // tile, axis=0)[:, 0][passes], at.clip(0, time - 1)]

    answered = ahead < xp.diff(origins, append=time).reshape(-1, 1)
    hidden = ((cut(lengths, ahead) > 0) & answered[..., None]).any(axis=1, keepdims=True)
    future = xp.where(hidden, np.nan, cut(known, ahead))
    if xp is np:
        needed = hidden.any(axis=(1, 2))
        past = cut(x, np.arange(-context, 0), needed)
        quantiles = np.full((*future.shape, len(LEVELS) + 1), np.nan, "f")
        quantiles[needed] = foundation.quantiles(past, future[needed], LEVELS)
    else:
        quantiles = foundation.quantiles(cut(x, np.arange(-context, 0)), future, LEVELS)
    low, median, high, _ = xp.moveaxis(quantiles, 3, 0)
    shift, doubt = _bridge(cut(x, ahead) - median)

    steps = np.arange(time)
    owner = (steps // tile - (steps < origins[:, steps // tile])).clip(0)
    lead = (steps - xp.take_along_axis(origins, owner, axis=1)).clip(0, len(ahead) - 1)
    value, variance = (
        a.reshape(samples, -1, len(ahead), channels)[sample[:, 0], owner, lead]
        for a in (median + shift, doubt * xp.square(high - low))
    )
    return value, variance


def _origins(lengths: Lengths, tile: int) -> Int[Any, "samples tiles"]:
    """Returns where each tile's pass begins. One without a gap lends its pass to the next."""
    xp = lengths.__array_namespace__()
    begins = xp.diff(lengths, axis=1, prepend=0) > 0
    longest, missing = (
        a.max(axis=2).reshape(len(a), -1, tile) for a in (lengths * begins, lengths > 0)
    )
    next_gap = xp.roll(missing.argmax(axis=2), -1, axis=1)
    places = xp.where(missing.any(axis=2), longest.argmax(axis=2), tile + next_gap)
    return places + np.arange(0, lengths.shape[1], tile)


def _bridge(errors: Cells) -> tuple[Cells, Cells]:
    """Returns what a forecast's errors at readings say of those between, and the variance left.

    The errors are taken as a first-order autoregression, which is 0 at the origin.
    """
    xp = errors.__array_namespace__()
    steps = np.arange(errors.shape[1])[:, None]
    before, after = gaps.neighbours(errors)
    left = xp.exp((before - steps) / MEMORY)
    right = xp.exp((steps - after) / MEMORY) * (after < len(steps))
    first = xp.nan_to_num(gaps.at(errors, before)) * (before >= 0)
    last = xp.nan_to_num(gaps.at(errors, after))
    overlap = (1 - (left * right) ** 2).clip(1e-9)
    shift = (first * left * (1 - right**2) + last * right * (1 - left**2)) / overlap
    unbridged = 1 - np.exp(-2 * (steps + 1) / MEMORY)
    return shift, (1 - left**2) * (1 - right**2) / overlap / unbridged
