"""Estimates of cells in original units: whole series filled, with quantiles."""

from collections.abc import Sequence

import numpy as np

from tst_jax.nn import Architecture, methods
from tst_jax.series.series import Series, Values, chunks, whole_channels
from tst_jax.series.wild import Flags, in_chunks
from tst_jax.series.windows import Spans, Windows, sliding
from tst_jax.trained import filling
from tst_jax.trained.filling import Channels
from tst_jax.trained.model import TASK, Trained
from tst_jax.training import batching

OVERLAP = 4  # windows over each step when their outputs are blended


def impute(
    trained: Trained, series: Series, levels: Sequence[float] = (), wild: Flags | None = None
) -> list[Values]:
    """The series' values with every gap filled, and then each quantile. Padding stays NaN.

    Nothing but the results is held whole. Until the last pass, they keep estimates and spreads.
    """
    channels, shape = Channels.of(trained), series.values.shape
    wild = wild_readings(trained, series) if wild is None else wild
    results = [np.empty(shape) for _ in range(1 + len(levels))]
    for part in chunks(series.values):
        parts = filling.in_units(trained, *_scaled_part(trained, series, wild, *part))
        for result, values in zip(results, parts, strict=False):
            result[part] = values
    for block in whole_channels(series.values):
        values = np.asarray(series.values[block], float)
        gaps = np.isnan(values) & (np.arange(shape[1]) < series.lengths[block[0], None])[..., None]
        centre, spread = results[0][block].copy(), results[bool(levels)][block].copy()
        fills = channels[block[2]].fills(
            centre, spread, np.where(wild[block], np.nan, values), levels
        )
        for result, fill in zip(results, fills, strict=True):
            result[block] = np.where(gaps, fill, values)
    return results


def rehearse(trained: Trained) -> None:
    """Compiles what `impute` needs."""
    gaps = np.full((2, 1, trained.arch.channels), np.nan)
    impute(trained, Series(gaps, np.ones(2, int)))


def wild_readings(trained: Trained, series: Series) -> Flags:
    def flag(readings: Values, _: slice) -> Flags:
        return np.isnan(filling.trusted(trained, readings)) & ~np.isnan(readings)

    return in_chunks(series, Spans.whole(series), flag)


def hop(arch: Architecture) -> int:
    """Between the windows that fill a series. An autoregression needs only two over a step."""
    return max(1, arch.window // (2 if arch.inputs.fill == "autoregression" else OVERLAP))


def scaled(trained: Trained, windows: Windows) -> np.ndarray:
    """The blended outputs of `methods.reconstruct`, for every step that is near a gap."""
    network = trained.imputer or TASK
    near = windows[windows.count(np.isnan(windows.series.values).any(axis=2)) > 0]
    width = methods.reconstruction_width(trained.architectures[network])
    return blended(trained, methods.reconstruct, near, network, width)


def covering(trained: Trained, series: Series) -> Windows:
    arch = trained.architectures[trained.imputer or TASK]
    return sliding(series, Spans.whole(series), arch.window, hop(arch))


def blended(
    trained: Trained, function: batching.Function, windows: Windows, network: str, width: int
) -> np.ndarray:
    """Per-step outputs averaged over windows."""
    total = np.zeros((*windows.series.values.shape[:2], width), np.float32)
    weight = np.zeros((*total.shape[:2], 1), np.float32)
    for part, outputs in trained.outputs(function, windows, network):
        taper = filling.taper(outputs.shape[1])
        for sample, start, stop, output in zip(
            part.spans.sample, part.spans.start, part.spans.stop, outputs, strict=True
        ):
            total[sample, start:stop] += (taper * output)[: stop - start]
            weight[sample, start:stop] += taper[: stop - start]
    return np.divide(total, weight, out=total, where=weight > 0)


def _scaled_part(
    trained: Trained, series: Series, wild: Flags, samples: slice, steps: slice
) -> tuple[np.ndarray, Values]:
    """The outputs for some steps, from the windows that reach them; and their readings."""
    times = None if series.times is None else series.times[samples]
    some = Series(series.values[samples], series.lengths[samples], times=times)
    windows, spans = (own := covering(trained, some)), own.spans
    spans = spans[(spans.start < steps.stop) & (spans.stop > steps.start)]
    first = spans.start.min(initial=steps.start)
    reach = slice(first, spans.stop.max(initial=steps.stop))
    given = np.where(wild[samples, reach], np.nan, np.asarray(some.values[:, reach], float))
    piece = some.replace(values=given, times=None if times is None else times[:, reach])
    spans = Spans(spans.sample, spans.start - first, spans.stop - first)
    inner = slice(steps.start - first, steps.stop - first)
    return scaled(trained, Windows(piece, spans, windows.length))[:, inner], given[:, inner]
