"""What the closed form of a classifier or regressor reads in a sample, in NumPy or JAX.

Its *detectors* are drawn at random, and their thresholds are values that training samples have.
Three families find patterns. A patch is a few steps at an even distance, its *dilation*.

- A *kernel* is a random weighting of a patch of the values, or of their differences. It fires where
  it exceeds a threshold. Its features are the share of places at which it fires, and how long it
  goes on firing, as in MiniRocket and MultiRocket (Dempster et al. 2021; Tan et al. 2022).
- A *shapelet* is a patch from a training sample, without level or size. Its features are how near
  the best match comes, and how often one is good, as in RDST (Guillaume et al. 2022).
- A *summary* is a quantile of a fixed interval of the sample, its differences or its spectrum, as
  in QUANT (Dempster et al. 2024), which gives them to trees. Its feature says whether it is above
  a level, which a linear model can use as a tree would.

A regressor's target often follows extremes, or several levels together. So it also gets *amounts*:
how far a random mix of channels, or of their statistics, rises above a floor.

All of those read straight lines through the gaps. But that a test was ordered can say more than its
result, so a *sparse* channel, which is often missing, also gives *counts* of its readings.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, PyTree
from numpy.random import Generator

from tst_jax.series.examples import Inputs
from tst_jax.series.gaps import Edges
from tst_jax.series.windows import GOLDEN, Positions

DILATIONS = 8
KERNEL_TAPS = 9
SHAPELET_TAPS = 11
THRESHOLDS = 2  # of a kernel
MOST_PLACES = 128  # so that a count of them fits in a byte
MOST_CHANNELS = 16  # for each dilation; the next takes others
MOST_SUMMED = 9  # channels under one kernel
FLAT = 1e-3  # the size below which a patch has no shape
MARGIN = 1e-3  # between a threshold and the response that it came from, or rounding would decide

SUMMARIES_SHARE = 0.2  # of the patterns
DEPTH = 5  # a sample is cut into 1, 2, 4, 8 and 16 intervals
MOST_QUANTILES = 16  # of an interval
STEPS_PER_QUANTILE = 4
SOFTNESS = 0.1  # the width of a summary's edge, in standard deviations of its quantile

PEAKS_PER_CHANNEL = 128
MOST_PEAKS = 1024
INTERACTIONS = 1024
MIXED = 4  # channels or statistics in a mix
QUANTILES = 5  # among a channel's statistics
PARTS = 4  # of a sample, whose means are statistics too
DATES_SHARE = 0.25  # of what is mixed, where the model has a calendar

SPARSE = 0.1  # a channel is, if it lacks more than this share of its cells
MOMENTS = 8  # of a sample, at which its readings are counted

Cells = Float[Any, "batch time channels"]  # with straight lines through any gaps
Valid = Bool[Any, "batch time"]  # false on padding
Features = Float[Any, "batch _features"]
Patches = Float[Any, "places batch taps*channels"]  # places first, so that pooling adds whole rows
Real = Bool[Any, "places batch"]
Dates = Float[Any, "batch 2*cycles"]  # the calendar at each sample's end


def draw(rng: Generator, inputs: Inputs, count: int, numbers: bool) -> PyTree:
    """Returns random detectors, with thresholds from training samples.

    Args:
        rng: The source of all draws.
        inputs: Scaled samples, whose calendar may have no columns.
        count: About how many features of patterns there are to be.
        numbers: Whether the targets are numbers, which get amounts too.

    Returns:
        The arrays that `by_kind` takes, as they are saved.
    """
    valid = inputs.valid
    x = without_gaps(inputs.values, valid)
    summaries = max(round(SUMMARIES_SHARE * count), 1)
    detectors = {
        "patches": _draw_patches(rng, x, valid, count - summaries),
        "edges": _draw_summaries(rng, x, summaries),
    }
    if numbers:
        detectors |= _draw_peaks(rng, x[valid])
        count = min(count, INTERACTIONS)
        detectors["interactions"] = _draw_interactions(rng, x, _dates(inputs), count)
    return detectors


def sparse_channels(inputs: Inputs) -> Positions:
    """Returns the channels that are often missing within these samples, but not always."""
    missing = np.isnan(inputs.values[inputs.valid]).mean(axis=0)
    return np.flatnonzero((missing > SPARSE) & (missing < 1))


def by_kind(detectors: PyTree, inputs: Inputs) -> list[Features]:
    """Returns the features of samples, in kinds that each get a separate ridge regression.

    Args:
        detectors: What `draw` returned, and any `sparse_channels` under "sparse".
        inputs: Scaled samples, whose calendar may have no columns.

    Returns:
        The values, any counts, and the patterns; for a regressor, also two kinds of peaks and the
        interactions.
    """
    valid = inputs.valid
    x = without_gaps(inputs.values, valid)
    values = (x * valid[..., None]).reshape(x.shape[0], -1)
    patterns = [*_matches(detectors["patches"], x, valid), _summaries(detectors["edges"], x)]
    kinds = [values, x.__array_namespace__().hstack(patterns)]
    if "sparse" in detectors:
        kinds.insert(1, _counts(inputs.values[..., detectors["sparse"]], valid))
    if "interactions" in detectors:
        kinds += _peaks(detectors, x)
        kinds.append(_interactions(detectors["interactions"], x, _dates(inputs)))
    return kinds


def without_gaps(x: Cells, valid: Valid) -> Cells:
    """Returns the samples with straight lines between readings, and level beyond the outermost."""
    xp = x.__array_namespace__()
    x = xp.where(valid[..., None], x, xp.nan)
    if xp is np and not np.isnan(x).any():
        return x
    return xp.nan_to_num(Edges.of(x).line()).astype(xp.float32)


def _evenly(last: int, count: int) -> Positions:
    """Returns `count` whole numbers that are spread evenly from 0 to `last`."""
    return np.linspace(0, last, count).round().astype(int)


def _places(time: int) -> Positions:
    """Returns the steps at which a sample is read: all, or an even choice."""
    return _evenly(time - 1, min(time, MOST_PLACES))


def _counts(readings: Cells, valid: Valid) -> Features:
    """Returns each channel's number of readings up to some moments, and if any are on each side."""
    xp = readings.__array_namespace__()
    so_far = (valid[..., None] & ~xp.isnan(readings)).cumsum(axis=1, dtype=np.float32)
    before = so_far[:, _evenly(valid.shape[1] - 1, MOMENTS)]
    return xp.hstack([before, before > 0, before < so_far[:, -1:]]).reshape(valid.shape[0], -1)


# Kernels and shapelets.


def _draw_patches(rng: Generator, x: Cells, valid: Valid, count: int) -> PyTree:
    """Returns detectors for `count` features, half of each family. Arrays lead with dilations."""
    num_shapelets = max(count // (4 * DILATIONS), 2 * THRESHOLDS)
    num_kernels = num_shapelets // (2 * THRESHOLDS)  # of the values, and as many of the differences
    levels = []
    for level in range(DILATIONS):
        views, real = _views(x, valid, level)
        kernels = [_random_kernels(rng, view.shape[2], num_kernels) for view in views]
        jitter = rng.random((THRESHOLDS, num_kernels))
        shares = (np.arange(THRESHOLDS)[:, None] + jitter) / THRESHOLDS
        thresholds = [
            _thresholds(view[real] @ weights, shares)
            for view, weights in zip(views, kernels, strict=True)
        ]
        patches, real = _shapes(x, valid, level)
        shapes = patches[real]
        shapelets = rng.choice(shapes, num_shapelets).T
        (good,) = _thresholds(shapes @ shapelets, rng.uniform(0.88, 0.95, (1, num_shapelets)))
        levels.append((kernels, thresholds, shapelets, good))
    arrays = (np.array(part, np.float32) for part in zip(*levels, strict=True))
    return dict(zip(("kernels", "thresholds", "shapelets", "good"), arrays, strict=True))


def _matches(detectors: PyTree, x: Cells, valid: Valid) -> Iterator[Features]:
    """Yields the features of the kernels and shapelets, a block at a time."""
    for level in range(DILATIONS):
        views, real = _views(x, valid, level)
        total = _count(real[..., None]).clip(1)
        for i, view in enumerate(views):
            responses = _responses(view, real, detectors["kernels"][level, i])
            for threshold in detectors["thresholds"][level, i]:
                fired = responses > threshold
                count = _count(fired)
                yield count / total
                yield _count(fired[1:] & fired[:-1]) / (count + 1)
        patches, real = _shapes(x, valid, level)
        likeness = _responses(patches, real, detectors["shapelets"][level])
        yield ((1 - likeness.max(axis=0)).clip(0, 2) + MARGIN) ** 0.5
        yield _count(likeness > detectors["good"][level]) / _count(real[..., None]).clip(1)


def _responses(patches: Patches, real: Real, weights: Any) -> Float[Any, "places batch count"]:
    """Returns each patch times each column of weights, with -inf on padding."""
    xp = patches.__array_namespace__()
    responses = patches.reshape(-1, len(weights)) @ weights
    responses = responses.reshape(*real.shape, weights.shape[1])
    return responses if xp is np and real.all() else xp.where(real[..., None], responses, -xp.inf)


def _count(flags: Bool[Any, "places batch count"]) -> Features:
    """Returns how many places are flagged. Bytes are the quickest to add."""
    return flags.view(np.uint8).sum(axis=0, dtype=np.uint8).astype(np.float32)


def _views(x: Cells, valid: Valid, level: int) -> tuple[list[Patches], Real]:
    """Returns patches of the values and of their differences, and which places are no padding."""
    x = _channels(x, level)
    time = x.shape[1]
    centres = _places(time)
    taps = _taps(time, level, KERNEL_TAPS)
    taps -= taps[KERNEL_TAPS // 2]
    differences = x.__array_namespace__().diff(x, axis=1, prepend=x[:, :1])
    real = valid[:, centres].T
    return [_cut(view, centres, taps).reshape(*real.shape, -1) for view in (x, differences)], real


def _shapes(x: Cells, valid: Valid, level: int) -> tuple[Patches, Real]:
    """Returns the patches within a sample, at length 1 and with a mean of 0 in each channel."""
    xp = x.__array_namespace__()
    time = x.shape[1]
    taps = _taps(time, level, SHAPELET_TAPS)
    starts = _places(max(time - taps[-1], 1))
    real = valid[:, starts].T
    patches = _cut(_channels(x, level), starts, taps)
    patches = patches - xp.einsum("pbtc->pbc", patches)[:, :, None] / len(taps)
    patches = patches.reshape(*real.shape, -1)
    sizes = xp.sqrt(xp.einsum("pbw,pbw->pb", patches, patches) + FLAT**2)
    return patches / sizes[..., None], real


def _channels(x: Cells, level: int) -> Cells:
    """Returns the channels that a dilation reads."""
    count = x.shape[2]
    chosen = (level + np.arange(MOST_CHANNELS) * count // MOST_CHANNELS) % count
    return x if count <= MOST_CHANNELS else x[..., chosen]


def _taps(time: int, level: int, count: int) -> Positions:
    """Returns a patch's steps. Dilations grow by a constant factor, until it spans the sample."""
    return np.arange(count) * round(max(1, time // count) ** (level / (DILATIONS - 1)))


def _cut(x: Cells, places: Positions, taps: Positions) -> Float[Any, "places batch taps channels"]:
    """Returns a patch at each place of every sample, whose ends repeat outwards."""
    return x.take(places[:, None] + taps, axis=1, mode="clip").swapaxes(0, 1)


def _random_kernels(rng: Generator, width: int, count: int) -> np.ndarray:
    """Returns (width, count) weights. A kernel sums to zero over the taps of a few channels."""
    channels = width // KERNEL_TAPS
    weights = rng.normal(size=(KERNEL_TAPS, channels, count))
    summed = 2 ** rng.uniform(0, np.log2(min(channels, MOST_SUMMED) + 1), count)
    used = rng.random((channels, count)).argsort(axis=0) < summed.astype(int)
    return ((weights - weights.mean(axis=0)) * used).reshape(width, count).astype(np.float32)


def _thresholds(responses: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Returns each column's quantiles at its `shares`. A thousand rows tell them well enough."""
    ordered = np.sort(responses[:: len(responses) // 1000 | 1], axis=0)
    return np.take_along_axis(ordered, (shares * len(ordered)).astype(int), axis=0) + MARGIN


# Summaries.


def _draw_summaries(rng: Generator, x: Cells, count: int) -> Float[np.ndarray, "2 count"]:
    """Returns the level and the width of each summary's edge."""
    quantiles = _quantiles(x, count)
    levels = quantiles[rng.integers(len(x), size=(2, count)), np.arange(count)].mean(axis=0)
    # The mean of normalised samples differs only by rounding, which a narrow edge would magnify.
    spread = quantiles.std(axis=0)
    return np.array([levels, np.where(spread > 1e-4, SOFTNESS * spread + 1e-4, 1)], np.float32)


def _summaries(edges: Float[Any, "2 count"], x: Cells) -> Features:
    """Returns on which side of its edge each quantile is, from -1 to 1."""
    levels, widths = edges
    return ((_quantiles(x, len(levels)) - levels) / widths).clip(-1, 1)


def _quantiles(x: Cells, count: int) -> Features:
    """Returns an even choice of `count` quantiles of intervals, with repeats if there are fewer."""
    xp = x.__array_namespace__()
    x = x[..., :: -(-x.shape[2] // MOST_CHANNELS)].mT
    first = xp.diff(x, prepend=x[..., :1])
    second = xp.diff(first, prepend=first[..., :1])
    spectrum = abs(xp.fft.rfft(x, norm="ortho"))
    parts = [
        _of_intervals(view, 2**depth).reshape(x.shape[0], -1)
        for view in (x, first, second, spectrum)
        for depth in range(min(DEPTH, view.shape[2].bit_length()))
    ]
    quantiles = xp.hstack(parts)
    return quantiles[:, (np.arange(count) * GOLDEN % 1 * quantiles.shape[1]).astype(int)]


def _of_intervals(x: Float[Any, "batch c time"], count: int) -> Float[Any, "batch c count _"]:
    """Returns quantiles of `count` intervals. Every other one is measured from the mean there."""
    width = x.shape[2] // count
    starts = _evenly(x.shape[2] - width, count)
    ordered = x.__array_namespace__().sort(x.take(starts[:, None] + np.arange(width), axis=2))
    number = min(MOST_QUANTILES, -(-width // STEPS_PER_QUANTILE))
    ranks = _evenly(width - 1, number) if number > 1 else np.array([width // 2])
    odd = np.arange(number, dtype=np.float32) % 2
    return ordered[..., ranks] - odd * ordered.mean(axis=3, keepdims=True)


# Amounts.


def _draw_peaks(rng: Generator, steps: Float[np.ndarray, "steps channels"]) -> PyTree:
    """Returns mixes of about `MIXED` channels, and floors that they have at random steps."""
    channels = steps.shape[1]
    shape = (channels, min(PEAKS_PER_CHANNEL * channels, MOST_PEAKS))
    mixes = rng.normal(size=shape) * (rng.random(shape) < min(MIXED / channels, 0.5))
    floors = (rng.choice(steps, shape[1]).T * mixes).sum(axis=0)
    return {"mixes": mixes.astype("f"), "floors": floors.astype("f")}


def _peaks(detectors: PyTree, x: Cells) -> list[Features]:
    """Returns how far each mix is above its floor: at its highest, and at the last step."""
    highest = (x[:, _places(x.shape[1])] @ detectors["mixes"]).max(axis=1)
    last = x[:, -1] @ detectors["mixes"]
    return [(mix - detectors["floors"]).clip(0) for mix in (highest, last)]


def _draw_interactions(rng: Generator, x: Cells, dates: Dates, count: int) -> PyTree:
    """Returns mixes of statistics, such as one channel's peak, another's mean and the season."""
    table = _statistics(x, dates)
    picks = rng.random((MIXED, count))
    dated = rng.random(picks.shape) < (DATES_SHARE if dates.size else 0)
    picks = (picks * np.where(dated, dates.shape[1], table.shape[1])).astype(np.int32)
    spread = table.std(axis=0)
    weights = rng.normal(size=picks.shape) / np.where(spread > 1e-3, spread, 1)[picks]
    floors = (table[rng.integers(len(x), size=count), picks] * weights).sum(axis=0)
    return {"picks": picks, "weights": weights.astype("f"), "floors": floors.astype("f")}


def _interactions(detectors: PyTree, x: Cells, dates: Dates) -> Features:
    """Returns how far each mix of statistics is above its floor."""
    picked = _statistics(x, dates).take(detectors["picks"], axis=1)
    return ((picked * detectors["weights"]).sum(axis=1) - detectors["floors"]).clip(0)


def _statistics(x: Cells, dates: Dates) -> Features:
    """Returns the dates, and each channel's quantiles, ends, spread, mean and means of parts."""
    xp = x.__array_namespace__()
    batch, time, _ = x.shape
    quantiles = xp.sort(x, axis=1)[:, _evenly(time - 1, QUANTILES)].reshape(batch, -1)
    parts = [x[:, i * time // PARTS : -(-(i + 1) * time // PARTS)] for i in range(PARTS)]
    means = (part.mean(axis=1) for part in (x, *parts))
    return xp.hstack([dates, quantiles, x[:, 0], x[:, -1], x.std(axis=1), *means])


def _dates(inputs: Inputs) -> Dates:
    """Returns the calendar of the last real step. An unknown time is 0, the mean of a cycle."""
    xp = inputs.calendar.__array_namespace__()
    last = inputs.valid.sum(axis=1).clip(1) - 1
    return xp.nan_to_num(inputs.calendar[xp.arange(last.shape[0]), last])
