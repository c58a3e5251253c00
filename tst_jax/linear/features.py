"""What the closed form of a classifier or regressor reads in a sample, in NumPy or JAX.

Its *detectors* are drawn at random, and their thresholds are values that training samples have.
"""

import numpy as np
from jaxtyping import PyTree

from tst_jax.linear import amounts, kernels, released, summaries
from tst_jax.linear.kernels import Cells, Features, Valid
from tst_jax.series.gaps import Edges

SUMMARIES_SHARE = 0.2  # of the patterns
INTERACTIONS = 1024


def draw(
    rng: np.random.Generator, x: Cells, calendar: Cells, valid: Valid, count: int, numbers: bool
) -> PyTree:
    """Detectors for about `count` patterns; and for amounts, if the targets are `numbers`."""
    if count:
        x, some = _without_gaps(x, valid), max(round(SUMMARIES_SHARE * count), 1)
        detectors = {"patches": kernels.draw(rng, x, valid, count - some)}
        detectors["edges"] = summaries.draw(rng, x, some)
    else:
        detectors = released.draw_kernels(rng, x := np.nan_to_num(x), valid)
    if numbers:
        detectors |= amounts.draw_peaks(rng, x[valid])
    if numbers and count:
        dates, some = _dates(calendar, valid), min(count, INTERACTIONS)
        detectors["interactions"] = amounts.draw_interactions(rng, x, dates, some)
    return detectors


def by_kind(detectors: PyTree, x: Cells, calendar: Cells, valid: Valid) -> list[Features]:
    """The values, the patterns, and any amounts. Each kind gets a ridge regression of its own."""
    xp, x = x.__array_namespace__(), _without_gaps(x, valid)
    values = (x * valid[..., None]).reshape(x.shape[0], -1)
    if "patches" not in detectors:
        return [values, *released.features(detectors, x, valid)]
    patches = kernels.apply(detectors["patches"], x, valid)
    kinds = [values, xp.concatenate([*patches, summaries.apply(detectors["edges"], x)], axis=1)]
    if "interactions" in detectors:
        kinds += amounts.peaks(detectors, x)
        kinds.append(amounts.interactions(detectors["interactions"], x, _dates(calendar, valid)))
    return kinds


def _dates(calendar: Cells, valid: Valid) -> amounts.Dates:
    """Those of the last real step. An unknown time counts as 0, the mean of a whole cycle."""
    xp, last = calendar.__array_namespace__(), valid.sum(axis=1).clip(1) - 1
    return xp.nan_to_num(xp.take_along_axis(calendar, last[:, None, None], axis=1)[:, 0])


def _without_gaps(x: Cells, valid: Valid) -> Cells:
    """Straight lines between readings, and level beyond the outermost."""
    xp = x.__array_namespace__()
    x = xp.where(valid[..., None], x, xp.nan)
    if xp is np and not np.isnan(x).any():
        return x
    return xp.nan_to_num(Edges.of(x).line()).astype(xp.float32)
