"""How often, and how well, the patches of a sample match fixed ones, wherever they lie.

A patch is a few steps at an even distance, its *dilation*. There are two families of features:

- A *kernel* is a random weighting of a patch of the values, or of their differences. It fires where
  it exceeds a threshold. Its features are the share of places at which it fires, and how long it
  goes on firing, as in MiniRocket and MultiRocket (Dempster et al. 2021; Tan et al. 2022).
- A *shapelet* is a patch from a training sample, without level or size. Its features are how near
  the best match comes, and how often one is good, as in RDST (Guillaume et al. 2022).

Arrays have their places first, so that pooling adds whole rows. They are NumPy's or JAX's.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

DILATIONS, KERNEL_TAPS, SHAPELET_TAPS, THRESHOLDS = 8, 9, 11, 2
MOST_PLACES = 128  # so that a count of them fits in a byte
MOST_CHANNELS = 16  # for each dilation; the next takes others
MOST_SUMMED = 9  # channels under one kernel
FLAT = 1e-3  # the size below which a patch has no shape
MARGIN = 1e-3  # between a threshold and the response that it came from, or rounding would decide

Cells = Float[Any, "batch time channels"]  # without gaps
Valid = Bool[Any, "batch time"]  # false on padding
Features = Float[Any, "batch _features"]
Patches = Float[Any, "places batch taps*channels"]
Real = Bool[Any, "places batch"]


def draw(rng: np.random.Generator, x: Cells, valid: Valid, count: int) -> PyTree:
    """Detectors for `count` features, half of each family. Arrays lead with the dilations."""
    shapelets = max(count // (4 * DILATIONS), 2 * THRESHOLDS)
    each, levels = shapelets // (2 * THRESHOLDS), []
    for level in range(DILATIONS):
        views, real = _views(x, valid, level)
        kernels = np.array([_random_kernels(rng, view.shape[2], each) for view in views])
        responses = [view[real] @ own for view, own in zip(views, kernels, strict=True)]
        shares = (np.arange(THRESHOLDS)[:, None] + rng.random((THRESHOLDS, each))) / THRESHOLDS
        patches, real = _shapes(x, valid, level)
        chosen = rng.choice(shapes := patches[real], shapelets).T
        (good,) = _quantiles(shapes @ chosen, rng.uniform(0.88, 0.95, (1, shapelets)))
        levels.append((kernels, [_quantiles(own, shares) for own in responses], chosen, good))
    arrays = (np.array(part, np.float32) for part in zip(*levels, strict=True))
    return dict(zip(("kernels", "thresholds", "shapelets", "good"), arrays, strict=True))


def apply(detectors: PyTree, x: Cells, valid: Valid) -> Iterator[Features]:
    """A block of features at a time."""
    xp = x.__array_namespace__()
    for level in range(DILATIONS):
        own = {name: array[level] for name, array in detectors.items()}
        views, real = _views(x, valid, level)
        total = _count(real[..., None]).clip(1)
        for view, kernels, thresholds in zip(views, own["kernels"], own["thresholds"], strict=True):
            responses = _responses(view, real, kernels)
            for fired in (responses > threshold for threshold in thresholds):
                yield (count := _count(fired)) / total
                yield _count(fired[1:] & fired[:-1]) / (count + 1)
        patches, real = _shapes(x, valid, level)
        likeness = _responses(patches, real, own["shapelets"])
        yield xp.sqrt((1 - likeness.max(axis=0)).clip(0, 2) + MARGIN)
        yield _count(likeness > own["good"]) / _count(real[..., None]).clip(1)


def places(time: int) -> Int[np.ndarray, " places"]:
    return np.linspace(0, time - 1, min(time, MOST_PLACES)).round().astype(int)


def _responses(patches: Patches, real: Real, weights: Any) -> Float[Any, "places batch count"]:
    xp, responses = patches.__array_namespace__(), patches.reshape(-1, len(weights)) @ weights
    responses = responses.reshape(*real.shape, weights.shape[1])
    return responses if xp is np and real.all() else xp.where(real[..., None], responses, -xp.inf)


def _count(flags: Bool[Any, "places batch count"]) -> Features:
    return flags.view(np.uint8).sum(axis=0, dtype=np.uint8).astype(np.float32)


def _views(x: Cells, valid: Valid, level: int) -> tuple[list[Patches], Real]:
    """Patches of the values and of their differences, around each place."""
    xp, x, centres = x.__array_namespace__(), _channels(x, level), places(x.shape[1])
    taps = _taps(x.shape[1], level, KERNEL_TAPS)
    steps = centres[:, None] + taps - taps[KERNEL_TAPS // 2]
    views = (_cut(view, steps) for view in (x, xp.diff(x, axis=1, prepend=x[:, :1])))
    return [view.reshape(len(steps), x.shape[0], -1) for view in views], valid[:, centres].T


def _shapes(x: Cells, valid: Valid, level: int) -> tuple[Patches, Real]:
    """Patches that lie within the sample. Each has length 1, and a mean of 0 in each channel."""
    xp, x, time = x.__array_namespace__(), _channels(x, level), x.shape[1]
    taps = _taps(time, level, SHAPELET_TAPS)
    starts = places(max(time - taps[-1], 1))
    patches = _cut(x, starts[:, None] + taps)
    patches = patches - xp.einsum("pbtc->pbc", patches)[:, :, None] / len(taps)
    patches = patches.reshape(len(starts), x.shape[0], -1)
    sizes = xp.sqrt(xp.einsum("pbw,pbw->pb", patches, patches) + FLAT**2)
    return patches / sizes[..., None], valid[:, starts].T


def _channels(x: Cells, level: int) -> Cells:
    count = x.shape[2]
    some = (level + np.arange(MOST_CHANNELS) * count // MOST_CHANNELS) % count
    return x if count <= MOST_CHANNELS else x[..., some]


def _taps(time: int, level: int, count: int) -> Int[np.ndarray, " count"]:
    """Dilations grow by a constant factor, until a patch spans nearly the whole sample."""
    return np.arange(count) * round(max(1, time // count) ** (level / (DILATIONS - 1)))


def _cut(x: Cells, steps: Int[np.ndarray, "places taps"]) -> Float[Any, "places batch taps c"]:
    """The ends repeat outwards."""
    return x.take(steps.clip(0, x.shape[1] - 1), axis=1).swapaxes(0, 1)


def _random_kernels(rng: np.random.Generator, width: int, count: int) -> np.ndarray:
    """Each sums to zero over the taps of a few channels."""
    channels = width // KERNEL_TAPS
    weights = rng.normal(size=(KERNEL_TAPS, channels, count))
    summed = 2 ** rng.uniform(0, np.log2(min(channels, MOST_SUMMED) + 1), count)
    used = rng.random((channels, count)).argsort(axis=0) < summed.astype(int)
    return ((weights - weights.mean(axis=0)) * used).reshape(width, count).astype(np.float32)


def _quantiles(responses: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Of each column, at its own shares. A thousand rows tell them well enough."""
    ordered = np.sort(responses[:: len(responses) // 1000 | 1], axis=0)
    return np.take_along_axis(ordered, (shares * len(ordered)).astype(int), axis=0) + MARGIN
