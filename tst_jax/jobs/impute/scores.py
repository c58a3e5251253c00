"""Gaps cut into held-out stretches and filled as a user's would be, to blend, calibrate and score."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from statistics import NormalDist, fmean
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from tst_jax.core import blend
from tst_jax.core.job import Finished, HeldOut, Metrics, cell_scores, error_totals, unchanged
from tst_jax.jobs.impute import filling
from tst_jax.jobs.impute.filling import DISTANCES, Channels, GapCalibration, Imputer
from tst_jax.jobs.impute.network import Estimate
from tst_jax.series import Values, wild
from tst_jax.series.gaps import Edges, distances
from tst_jax.series.scaling import Scaler
from tst_jax.series.windows import Windows, sliding

# Steps without a reading, and how many times the stretches are damaged anew.
OUTAGES = {"short": (3, 2), "medium": (24, 2), "long": (168, 6), "whole rows": (12, 1)}
PERIOD = 8  # a channel is out for one step in this many
BLOCKS = 8  # the most pieces of evidence in a stretch
STRETCH, MOST_STEPS, MOST_CELLS = 1152, 4608, 2**18
LEAST_ERRORS = 100  # of a channel or a distance, for it to be calibrated on its own
POOLED = 0.5  # of a channel's quantiles, since one held-out stretch may not be typical of it
# Scattered holes, as benchmarks have them: (share of cells, steps per gap).
HOLES = {
    "random 12.5%": (0.125, 1),
    "random 25%": (0.25, 1),
    "random 37.5%": (0.375, 1),
    "random 50%": (0.5, 1),
    "6-step outages 25%": (0.25, 6),
}
MOST_WINDOWS, MOST_WINDOW_STEPS = 3000, 100_000  # that holes are cut into
# And the cells, since the linear fill is slow. Benchmarks have short windows.
SHORT_WINDOW, IN_SHORT_WINDOWS, IN_LONG_WINDOWS = 100, 2**20, 2**15
BAND = 0.05, 0.95


class Trial(NamedTuple):
    """Damaged stretches, the readings that they lost, and the model's estimate of them."""

    name: str
    gap: int
    readings: Values
    truth: Values  # which keeps even the readings that the model distrusts
    estimate: Estimate

    @classmethod
    def of(
        cls, model: Imputer, name: str, gap: int, windows: Windows, hidden: np.ndarray
    ) -> "Trial":
        series = windows.as_series()
        truth = np.where(hidden, wild.blanked(series.values, model.bounds), np.nan)
        readings = np.where(hidden, np.nan, filling.trusted(model, series.values))
        damaged = series.replace(values=readings)
        estimate = filling.estimate(model, filling.covering(model, damaged))
        return cls(name, gap, readings, truth, estimate)

    def fills(self, model: Imputer, levels: Sequence[float] = ()) -> Iterator[Values]:
        centre, spread = filling.in_units(model, self.estimate, self.readings)
        return Channels.of(model).fills(centre, spread, self.readings, levels)

    def errors(self, model: Imputer) -> dict[str, Values]:
        """Returns those of the straight line, of the model, and of any linear fill alone."""
        line = Edges.of(self.readings).line()
        filled = {"line": np.where(np.isnan(line), model.statistics.mean, line)}
        filled["model"] = next(self.fills(model))
        if model.network.filler and model.network.encoder:
            filled["linear"] = next(self.fills(model.with_state(correction_weight=0.0)))
        return {name: model.state.kinds.errors(x, self.truth) for name, x in filled.items()}


def outages(model: Imputer, *parts: Windows) -> Iterator[Trial]:
    """Yields a trial for each kind of outage, in long stretches of each part."""
    kinds = {"whole channels": (0, 1)} if model.hidden_channels else OUTAGES
    for windows, (name, (gap, rounds)) in itertools.product(parts, kinds.items()):
        spans = windows.covered
        channels = windows.series.num_channels
        longest = int(spans.sizes.max())
        length = -(-longest // (longest // min(longest, max(STRETCH, windows.length))))
        stretches = sliding(windows.series, spans, length, length)
        stretches = stretches.at_most(min(MOST_STEPS, MOST_CELLS // channels) // length)
        if model.hidden_channels:
            gap = length
            hidden = np.isin(np.arange(channels), model.hidden_channels)
        else:
            rng = np.random.default_rng(gap)
            gap = max(1, min(gap, length // 3))
            shape = len(stretches), 1, 1 if name == "whole rows" else channels
            later = np.arange(rounds)[:, None, None, None] * gap * PERIOD // rounds
            shift = np.concatenate(later + rng.integers(PERIOD * gap, size=shape))
            hidden = (np.arange(length)[:, None] + shift) % (PERIOD * gap) < gap
        repeated = stretches[np.tile(np.arange(len(stretches)), rounds)]
        yield Trial.of(model, name, gap, repeated, hidden)


def holes(
    model: Imputer, share: float, gap: int, shape: tuple[int, ...]
) -> Bool[np.ndarray, "n time channels"]:
    """Returns cells to hide. They are the same in every evaluation."""
    count, time, channels = shape
    if model.hidden_channels:
        return np.broadcast_to(np.isin(np.arange(channels), model.hidden_channels), shape)
    masks = []
    for number in range(count):
        rng = np.random.default_rng([number, gap, round(share * 1000)])
        blocks = (np.arange(time)[:, None] + rng.integers(gap, size=channels)) // gap
        masks.append(np.take_along_axis(rng.random((time + 1, channels)) < share, blocks, axis=0))
    return np.stack(masks)


def finish(model: Imputer, held_out: HeldOut) -> Finished:
    """Weighs the network's correction, and calibrates the intervals.

    Without anything held out, the training windows stand in, and intervals are too narrow.
    """
    if not model.network.filler:
        return unchanged(model, held_out)
    validated = held_out.validated
    trials = list(outages(validated, *held_out.validation or [held_out.training]))
    weight = correction_weight(validated.channel_scaler, trials)
    errors = _in_spreads(validated.with_state(correction_weight=weight), trials)
    calibration = calibrate(*errors, model.network.channels)
    learnt = {"correction_weight": weight, "calibration": calibration}
    return Finished(model.with_state(**learnt), validated.with_state(**learnt), held_out.windows)


def correction_weight(scaler: Scaler, trials: Sequence[Trial]) -> Float[np.ndarray, " channels"]:
    """Returns each channel's, shrunk towards that of all channels, and that towards a half."""
    sums = []
    for _, gap, _, truth, estimate in trials:
        wanted = scaler.apply(truth) - estimate.start
        correction = np.where(np.isnan(wanted), 0, estimate.value - estimate.start)
        # Errors within an outage go together, so a block of steps counts as one piece of evidence.
        blocks = np.arange(0, truth.shape[1], max(PERIOD * gap, truth.shape[1] // BLOCKS))
        size = (np.ma.masked_invalid(wanted**2).mean(axis=(0, 1)).filled(1) + 1e-12) * gap**0.5
        terms = np.stack([correction * np.nan_to_num(wanted), correction**2]) / size
        sums.append(np.add.reduceat(terms, blocks, axis=2).reshape(2, -1, len(size)))
    product, square = np.concatenate(sums, axis=1)
    overall = blend.correction_weights(product.reshape(-1, 1), square.reshape(-1, 1), 0.5)
    return blend.correction_weights(product, square, overall).astype(np.float32)


def _in_spreads(model: Imputer, trials: Sequence[Trial]) -> Iterator[np.ndarray]:
    parts = []
    for trial in trials:
        centre, spread = filling.in_units(model, trial.estimate, trial.readings)
        centre = Channels.of(model).centred(centre, trial.readings)
        with np.errstate(all="ignore"):
            errors = -model.state.kinds.errors(centre, trial.truth) / spread
        scored = np.isfinite(errors)
        far = filling.distance_classes(distances(trial.readings)[scored])
        parts.append((errors[scored], np.nonzero(scored)[2], far))
    return map(np.concatenate, zip(*parts, strict=True))


def calibrate(
    errors: np.ndarray, channel: np.ndarray, far: np.ndarray, channels: int
) -> GapCalibration:
    """Returns the errors' size by distance to a reading, and their quantiles by channel."""
    if len(errors) < 20:  # a spread is then taken at its word, as the mean size of a normal error
        normal = [1.25 * NormalDist().inv_cdf(level) for level in blend.LEVELS]
        return GapCalibration(np.tile(normal, (channels, 1)), np.ones(len(DISTANCES)))

    sizes = _quantiles_by(abs(errors), far, len(DISTANCES), 0.9)
    met = np.flatnonzero(np.bincount(far) >= LEAST_ERRORS)
    widths = (np.interp(np.arange(len(sizes)), met, sizes[met]) if len(met) else sizes).clip(1e-3)
    errors /= widths[far]
    by_channel = _quantiles_by(errors, channel, channels, blend.LEVELS)
    by_channel += POOLED * (np.quantile(errors, blend.LEVELS) - by_channel)
    return GapCalibration(by_channel, widths)


def _quantiles_by(
    values: np.ndarray, group: np.ndarray, groups: int, levels: float | np.ndarray
) -> np.ndarray:
    """Returns each group's quantiles, or those of all where it is small."""
    overall = np.quantile(values, levels)
    ends = np.cumsum(np.bincount(group, minlength=groups))
    parts = np.split(values[np.argsort(group, kind="stable")], ends[:-1])
    return np.array([np.quantile(x, levels) if len(x) >= LEAST_ERRORS else overall for x in parts])


def score(model: Imputer, windows: Windows) -> tuple[Metrics, Metrics]:
    """Returns the model's errors beside the line's and any linear fill's, in outages and holes."""
    scores = _in_holes(model, windows)
    for method, by_kind in _in_outages(model, windows).items():
        relative = fmean(outage["relative_error"] for outage in by_kind.values())
        scores[method] |= {"outages": by_kind, "relative_error": relative}
    name = "the training mean" if model.hidden_channels else "linear interpolation"
    baseline = {"name": name} | scores["line"]
    if "linear" in scores:
        baseline["linear"] = {"name": "the linear fill"} | scores["linear"]
    return scores["model"], baseline


def _scores(model: Imputer, totals: Any) -> Metrics:
    return cell_scores(model, totals, range(model.network.channels))


def _in_outages(model: Imputer, windows: Windows) -> dict[str, Metrics]:
    """Returns each method's errors by kind of outage and by channel.

    `relative_error` is the median channel's RMSE over the line's, so that no one channel rules it.
    """
    scores: dict[str, Metrics] = defaultdict(dict)
    kinds = model.state.kinds
    for trial in outages(model, windows):
        errors = trial.errors(model)
        rmse = {
            name: _scores(model, error_totals(x))["rmse_by_channel"] for name, x in errors.items()
        }
        for method, by_channel in rmse.items():
            ratios = [by_channel[name] / line for name, line in rmse["line"].items() if line]
            relative = float(np.median(ratios)) if ratios else 1.0
            outage = {"steps": trial.gap, "relative_error": relative, "rmse_by_channel": by_channel}
            scores[method][trial.name] = outage
        if model.state.calibration:
            fill, low, high = trial.fills(model, BAND)
            circular = np.isin(np.arange(fill.shape[2]), kinds.angles)
            truth = np.where(circular, fill - errors["model"], trial.truth)  # on the fill's turn
            inside = ((low <= truth) & (truth <= high)).sum((0, 1))
            counts = (truth == truth).sum((0, 1))
            channels = zip(model.names, inside.tolist(), counts.tolist(), strict=True)
            scores["model"][trial.name] |= {
                "coverage": float(inside.sum() / max(counts.sum(), 1)),
                "coverage_by_channel": {name: hits / n for name, hits, n in channels if n},
            }
    return scores


def _in_holes(model: Imputer, windows: Windows) -> dict[str, Metrics]:
    windows = windows.at_most(min(MOST_WINDOWS, MOST_WINDOW_STEPS // windows.length))
    short = windows.length <= SHORT_WINDOW or not model.network.filler
    windows = windows.at_most(
        (IN_SHORT_WINDOWS if short else IN_LONG_WINDOWS) // math.prod(windows.shape)
    )
    errors: dict[str, dict[str, np.ndarray]] = defaultdict(dict)
    for name, (share, gap) in (
        {"whole channels": (1, 1)} if model.hidden_channels else HOLES
    ).items():
        hidden = holes(model, share, gap, (len(windows), *windows.shape))
        for method, cells in Trial.of(model, name, gap, windows, hidden).errors(model).items():
            errors[method][name] = error_totals(cells)
    scores = {}
    for method, by_gaps in errors.items():
        mse = {name: _scores(model, totals)["mse"] for name, totals in by_gaps.items()}
        scores[method] = _scores(model, sum(by_gaps.values())) | {"mse_by_gaps": mse}
    scores["model"]["samples"] = len(windows)
    return scores
