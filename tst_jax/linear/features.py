"""What the closed form of a classifier or regressor reads in a sample, in NumPy or JAX.

Its *detectors* are drawn at random, and their thresholds are values that training samples have.
"""

import numpy as np
from jaxtyping import PyTree

from tst_jax.data.gaps import Edges
from tst_jax.linear import kernels, released, summaries
from tst_jax.linear.kernels import Cells, Features, Valid

SUMMARIES_SHARE = 0.2  # of the patterns
PEAKS_PER_CHANNEL, MOST_PEAKS, MIXED = 128, 1024, 4  # a mix has about that many channels


def draw(rng: np.random.Generator, x: Cells, valid: Valid, count: int, amounts: bool) -> PyTree:
    """Detectors for about `count` patterns; and for `amounts`, which often follow extremes."""
    if count:
        x, some = _without_gaps(x, valid), max(round(SUMMARIES_SHARE * count), 1)
        detectors = {"patches": kernels.draw(rng, x, valid, count - some)}
        detectors["edges"] = summaries.draw(rng, x, some)
    else:
        detectors = released.draw_kernels(rng, x := np.nan_to_num(x), valid)
    return detectors | (_draw_peaks(rng, x[valid]) if amounts else {})


def by_kind(detectors: PyTree, x: Cells, valid: Valid) -> list[Features]:
    """The values, the patterns, and any amounts. Each kind gets a ridge regression of its own."""
    xp, x = x.__array_namespace__(), _without_gaps(x, valid)
    values = (x * valid[..., None]).reshape(x.shape[0], -1)
    if "patches" not in detectors:
        return [values, *released.features(detectors, x, valid)]
    patches = kernels.apply(detectors["patches"], x, valid)
    patterns = xp.concatenate([*patches, summaries.apply(detectors["edges"], x)], axis=1)
    return [values, patterns, *(_peaks(detectors, x) if "mixes" in detectors else ())]


def _without_gaps(x: Cells, valid: Valid) -> Cells:
    """Straight lines between readings, and level beyond the outermost."""
    xp = x.__array_namespace__()
    x = xp.where(valid[..., None], x, xp.nan)
    if xp is np and not np.isnan(x).any():
        return x
    return xp.nan_to_num(Edges.of(x).line()).astype(xp.float32)


def _draw_peaks(rng: np.random.Generator, steps: np.ndarray) -> PyTree:
    """Mixes of a few channels, each with a level that it has at some step."""
    channels = steps.shape[1]
    shape = (channels, min(PEAKS_PER_CHANNEL * channels, MOST_PEAKS))
    mixes = rng.normal(size=shape) * (rng.random(shape) < min(MIXED / channels, 0.5))
    floors = (rng.choice(steps, shape[1]).T * mixes).sum(axis=0)
    return {"mixes": mixes.astype(np.float32), "floors": floors.astype(np.float32)}


def _peaks(peaks: PyTree, x: Cells) -> list[Features]:
    """How far each mix ever rises above its level, and how far it is above at the last step."""
    xp = x.__array_namespace__()
    highest = (x[:, kernels.places(x.shape[1])] @ peaks["mixes"]).max(axis=1)
    return [xp.maximum(mix - peaks["floors"], 0) for mix in (highest, x[:, -1] @ peaks["mixes"])]
