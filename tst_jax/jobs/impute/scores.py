"""Blending, calibrating and scoring an imputer.

All three cut gaps into held-out stretches, and fill them as a user's would be filled. Where steps
are uneven, the length of a gap is counted in rows, and the straight line goes by the real times.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from statistics import NormalDist, fmean
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from tst_jax.core import blend
from tst_jax.core.job import Finished, HeldOut, Metrics, cell_scores, error_totals, unchanged
from tst_jax.jobs.impute import filling, passes
from tst_jax.jobs.impute.filling import DISTANCES, GapCalibration, Imputer
from tst_jax.jobs.impute.network import Estimate
from tst_jax.series import Values, marked, wild
from tst_jax.series.gaps import Edges, distances
from tst_jax.series.windows import Windows, sliding

# Steps without a reading, and how many times the stretches are damaged anew.
OUTAGES = {"short": (3, 2), "medium": (24, 2), "long": (168, 6), "whole rows": (12, 1)}
PERIOD = 8  # a channel is out for one step in this many
# Among uneven steps even one blank is a long gap, and its errors are unlike an outage's.
UNEVEN_OUTAGES = {"single": (1, PERIOD)} | OUTAGES  # so each reading is hidden once
BLOCKS = 8  # the most pieces of evidence in a stretch
STRETCH = 1152  # steps that outages are cut into, at least
MOST_STEPS = 4608  # of all stretches together
MOST_CELLS = 2**18
SLOW_CELLS = 2**14  # with a pre-trained member, which also gets half of the rounds
SAFE_SHARE = 0.25  # of a further member's departure from the fill, before any evidence
LEAST_FOUNDATION = 0.1  # a smaller mean weight does not repay a round of passes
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
MOST_WINDOWS = 3000  # that holes are cut into
MOST_WINDOW_STEPS = 100_000
# And their cells, since the linear fill is slow in long windows. Benchmarks have short ones.
SHORT_WINDOW = 100
IN_SHORT_WINDOWS = 2**20
IN_LONG_WINDOWS = 2**15


class Trial(NamedTuple):
    """Damaged stretches, the readings that they lost, and the model's estimate of them."""

    name: str
    gap: int
    readings: Values
    truth: Values  # which keeps even the readings that the model distrusts
    estimate: Estimate
    clock: Values | None = None
    real: np.ndarray | None = None  # false for padding

    def fills(self, model: Imputer, levels: Sequence[float] = ()) -> Iterator[Values]:
        """Yields the fill and then each quantile."""
        centre, spread = filling.blended(model, self.estimate, self.readings)
        return filling.fills(model, centre, spread, self.readings, levels, clock=self.clock)

    def errors(self, model: Imputer) -> dict[str, Values]:
        """Returns the errors of the straight line, of the model, and of any linear fill alone."""
        line = Edges.of(self.readings, self.clock).line()
        filled = {"line": np.where(np.isnan(line), model.statistics.mean, line)}
        filled["model"] = next(self.fills(model))
        if model.network.filler and (model.network.encoder or model.state.foundation):
            alone = self._replace(estimate=self.estimate._replace(shift=0.0))
            filled["linear"] = next(alone.fills(model.with_state(correction_weight=0.0)))
        return {name: model.state.kinds.errors(x, self.truth) for name, x in filled.items()}


def _tried(model: Imputer, name: str, gap: int, windows: Windows, hidden: np.ndarray) -> Trial:
    """Returns the trial in which these cells of the windows are hidden."""
    series = windows.as_series()
    truth = np.where(hidden, wild.blanked(series.values, model.bounds), np.nan)
    readings = np.where(hidden, np.nan, filling.trusted(model, series.values))
    estimate = filling.estimate(model, series.replace(values=readings))
    return Trial(
        name, gap, readings, truth, estimate, filling.clock_of(series), filling.real_steps(series)
    )


def _rows(windows: Windows) -> np.ndarray:
    """Numbers each window's steps. Uneven ones count only if read, since most never had a row."""
    counted = windows.as_series().observed_steps | windows.series.axis.even
    return counted.cumsum(axis=1)[..., None] - 1


def outages(model: Imputer, windows: Windows) -> Iterator[Trial]:
    """Yields a trial for each kind of outage, in long stretches that the windows cover."""
    spans = windows.covered
    channels = windows.series.num_channels
    longest = int(spans.sizes.max())
    length = math.ceil(longest / max(1, longest // max(STRETCH, windows.length)))
    stretches = sliding(windows.series, spans, length, length)
    slow = model.state.foundation is not None
    cells = SLOW_CELLS if slow else MOST_CELLS
    stretches = stretches.at_most(min(MOST_STEPS, cells // channels) // length)
    if model.hidden_channels:
        hidden = marked(model.hidden_channels, channels)
        yield _tried(model, "whole channels", length, stretches, hidden)
        return
    rows = _rows(stretches)
    for name, (gap, rounds) in (OUTAGES if windows.series.axis.even else UNEVEN_OUTAGES).items():
        rng = np.random.default_rng(gap)
        rounds = -(-rounds // 2) if slow else rounds
        gap = max(1, min(gap, int(rows.max() + 1) // 3))
        shape = len(stretches), 1, 1 if name == "whole rows" else channels
        # A pre-trained member knows only its context, and would never see hours that always hide.
        period = PERIOD * gap + slow
        later = np.arange(rounds)[:, None, None, None] * gap * PERIOD // rounds
        shift = later + rng.integers(PERIOD * gap, size=shape)
        hidden = np.concatenate(rows + shift) % period < gap
        repeated = stretches[np.tile(np.arange(len(stretches)), rounds)]
        yield _tried(model, name, gap, repeated, hidden)


def holes(model: Imputer, windows: Windows, share: float, gap: int) -> np.ndarray:
    """Flags a `share` of the windows' cells, in runs of `gap` steps: always the same ones."""
    time, channels = windows.shape
    if model.hidden_channels:
        return marked(model.hidden_channels, channels)
    masks = []
    for number, rows in enumerate(_rows(windows)):
        rng = np.random.default_rng([number, gap, round(share * 1000)])
        blocks = (rows + rng.integers(gap, size=channels)) // gap
        masks.append(np.take_along_axis(rng.random((time + 1, channels)) < share, blocks, axis=0))
    return np.stack(masks)


def finish(model: Imputer, held_out: HeldOut) -> Finished:
    """Weighs the network's correction, and calibrates the intervals.

    Args:
        model: The trained imputer.
        held_out: What judges it. Without any, the training windows stand in, and intervals are
            too narrow.

    Returns:
        It and the validated model, both with that weight and those intervals.
    """
    if not model.network.filler:
        return unchanged(model, held_out)
    validated = held_out.validated
    parts = held_out.validation or [held_out.training]
    trials = [x for part in parts for x in outages(validated.with_state(foundation=None), part)]
    steps = [(trial, trial.estimate.linear, trial.estimate.value) for trial in trials]
    learnt: dict[str, Any] = {"correction_weight": shares(validated, steps)}
    validated = validated.with_state(**learnt)
    errors, channel, far = _in_spreads(validated, trials)
    learnt["calibration"] = calibrate(errors, channel, far, model.network.channels)
    if model.state.foundation:
        trials = [trial for part in parts for trial in outages(validated, part)]
        learnt |= _weighed_foundation(validated, trials, learnt["calibration"])
    return Finished(model.with_state(**learnt), validated.with_state(**learnt), held_out.windows)


def _weighed_foundation(
    model: Imputer, trials: Sequence[Trial], calibration: GapCalibration
) -> dict[str, Any]:
    """Weighs the pre-trained member in each round of passes, and scales the intervals to suit."""
    state: Any = model.state
    modelled = ~marked([*state.kinds.angles, *state.kinds.meters], model.network.channels)
    weights = []
    joined = []
    for kind in passes.ROUNDS:
        steps = []
        for trial in (x for x in trials if (x.gap >= passes.LONG_GAP) == kind.long):
            x = model.channel_scaler.apply(trial.readings)
            value, _ = passes.fill(state.foundation, x, trial.real, model.network.window, kind)
            value = np.where(modelled, value, np.nan)
            steps.append((trial, filling.corrected(model, trial.estimate), value))
        weight = modelled * (shares(model, steps) if steps else 0)
        weights.append(weight * (weight.mean() >= LEAST_FOUNDATION))
        for trial, start, end in steps:
            estimate = trial.estimate._replace(shift=weights[-1] * np.nan_to_num(end - start))
            joined.append(trial._replace(estimate=estimate))
    after, before = (abs(next(_in_spreads(model, x))) for x in (joined, trials))
    narrowing = after.sum() / before.sum() if before.any() else 1
    calibration = calibration._replace(widths=calibration.widths * narrowing)
    return {"foundation_weights": np.array(weights, "f"), "calibration": calibration}


def shares(
    model: Imputer, steps: Sequence[tuple[Trial, Values, Values]]
) -> Float[np.ndarray, " channels"]:
    """Returns how far each channel should go from one estimate to another.

    That is shrunk towards the share of all channels, and that towards a safe one. A state takes
    none: it is rounded, so a slight correction can only tip a close call.

    Args:
        model: The imputer.
        steps: Each trial, and its two estimates, scaled. The second may have NaN.
    """
    sums = []
    for (_, gap, _, truth, *_), start, end in steps:
        wanted = model.channel_scaler.apply(truth) - start
        correction = np.where(np.isnan(wanted + end), 0, end - start)
        # Errors within an outage go together, so a block of steps counts as one piece of evidence.
        blocks = np.arange(0, truth.shape[1], max(PERIOD * gap, truth.shape[1] // BLOCKS))
        size = (np.ma.masked_invalid(wanted**2).mean(axis=(0, 1)).filled(1) + 1e-12) * gap**0.5
        terms = np.nan_to_num([correction * wanted, correction**2, wanted**2]) / size
        sums.append(np.add.reduceat(terms, blocks, axis=2).reshape(3, -1, len(size)))
    by_block = np.concatenate(sums, axis=1)
    overall = blend.correction_weights(by_block.reshape(3, -1, 1), SAFE_SHARE)
    states = marked(model.state.kinds.states, model.network.channels)
    return (blend.correction_weights(by_block, overall) * ~states).astype(np.float32)


def _in_spreads(model: Imputer, trials: Sequence[Trial]) -> Iterator[np.ndarray]:
    """Returns each hidden cell's error over its spread, its channel, and its class of distance."""
    parts = []
    for trial in trials:
        centre, spread = filling.blended(model, trial.estimate, trial.readings)
        centre = filling.by_kind(model, centre, trial.readings, clock=trial.clock)
        with np.errstate(all="ignore"):
            errors = -model.state.kinds.errors(centre, trial.truth) / spread
        scored = np.isfinite(errors)
        far = filling.distance_classes(distances(trial.readings)[scored])
        parts.append((errors[scored], np.nonzero(scored)[2], far))
    return map(np.concatenate, zip(*parts, strict=True))


def calibrate(
    errors: np.ndarray, channel: np.ndarray, far: np.ndarray, channels: int
) -> GapCalibration:
    """Returns the errors' size by distance to a reading, and their quantiles by channel.

    Args:
        errors: The truth less the estimate, over its spread.
        channel: That of each error.
        far: Its class among `DISTANCES`.
        channels: How many there are.
    """
    if len(errors) < 20:
        return uncalibrated(channels)

    sizes = _quantiles_by(abs(errors), far, len(DISTANCES), 0.9)
    met = np.flatnonzero(np.bincount(far) >= LEAST_ERRORS)
    widths = (np.interp(np.arange(len(sizes)), met, sizes[met]) if len(met) else sizes).clip(1e-3)
    errors = errors / widths[far]
    by_channel = _quantiles_by(errors, channel, channels, blend.LEVELS)
    by_channel += POOLED * (np.quantile(errors, blend.LEVELS) - by_channel)
    return GapCalibration(by_channel, widths)


def uncalibrated(channels: int) -> GapCalibration:
    """Takes a spread at its word, as the mean size of a normal error."""
    normal = [blend.STD_PER_MAE * NormalDist().inv_cdf(level) for level in blend.LEVELS]
    return GapCalibration(np.tile(normal, (channels, 1)), np.ones(len(DISTANCES)))


def _quantiles_by(
    values: np.ndarray, group: np.ndarray, groups: int, levels: float | np.ndarray
) -> np.ndarray:
    """Returns each group's quantiles, or those of all where it is small."""
    overall = np.quantile(values, levels)
    ends = np.cumsum(np.bincount(group, minlength=groups))
    parts = np.split(values[np.argsort(group, kind="stable")], ends[:-1])
    return np.array([np.quantile(x, levels) if len(x) >= LEAST_ERRORS else overall for x in parts])


def score(model: Imputer, windows: Windows) -> tuple[Metrics, Metrics]:
    """Returns the model's errors in outages and in scattered holes.

    Args:
        model: The imputer.
        windows: Those that the gaps are cut into.

    Returns:
        Its metrics; and those of a straight line, with any linear fill's under "linear".
    """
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
    """Returns the metrics of all channels, from their `error_totals`."""
    return cell_scores(model, totals, range(model.network.channels))


def _in_outages(model: Imputer, windows: Windows) -> dict[str, Metrics]:
    """Returns each method's errors by kind of outage and by channel.

    `relative_error` is the median channel's RMSE over the line's, so that no one channel rules it.
    """
    scores: dict[str, Metrics] = defaultdict(dict)
    for trial in outages(model, windows):
        errors = trial.errors(model)
        of_line = _scores(model, error_totals(errors["line"]))["rmse_by_channel"]
        for method, cells in errors.items():
            rmse = _scores(model, error_totals(cells))["rmse_by_channel"]
            ratios = [rmse[name] / line for name, line in of_line.items() if line]
            relative = float(np.median(ratios or 1))
            outage = {"steps": trial.gap, "relative_error": relative, "rmse_by_channel": rmse}
            scores[method][trial.name] = outage
        if model.state.calibration:
            scores["model"][trial.name] |= _coverage(model, trial, errors["model"])
    return scores


def _coverage(model: Imputer, trial: Trial, errors: Values) -> Metrics:
    """Returns how often `blend.BAND` holds the truth. An angle is taken on the fill's turn."""
    fill, low, high = trial.fills(model, blend.BAND)
    truth = np.where(marked(model.state.kinds.angles, fill.shape[2]), fill - errors, trial.truth)
    inside = ((low <= truth) & (truth <= high)).sum((0, 1)).tolist()
    counts = (~np.isnan(truth)).sum((0, 1)).tolist()
    channels = zip(model.names, inside, counts, strict=True)
    return {
        "coverage": sum(inside) / max(sum(counts), 1),
        "coverage_by_channel": {name: hits / count for name, hits, count in channels if count},
    }


def _in_holes(model: Imputer, windows: Windows) -> dict[str, Metrics]:
    """Returns each method's errors in all `HOLES` together, and its MSE in each kind."""
    short = windows.length <= SHORT_WINDOW or not model.network.filler
    most_cells = IN_SHORT_WINDOWS if short else IN_LONG_WINDOWS
    most_cells = SLOW_CELLS // 4 if model.state.foundation else most_cells
    windows = windows.at_most(min(MOST_WINDOWS, MOST_WINDOW_STEPS // windows.length))
    windows = windows.at_most(most_cells // math.prod(windows.shape))
    kinds = {"whole channels": (1, 1)} if model.hidden_channels else HOLES
    errors: dict[str, dict[str, np.ndarray]] = defaultdict(dict)
    for name, (share, gap) in kinds.items():
        trial = _tried(model, name, gap, windows, holes(model, windows, share, gap))
        for method, cells in trial.errors(model).items():
            errors[method][name] = error_totals(cells)
    scores = {}
    for method, by_gaps in errors.items():
        mse = {name: _scores(model, totals)["mse"] for name, totals in by_gaps.items()}
        scores[method] = _scores(model, sum(by_gaps.values())) | {"mse_by_gaps": mse}
    scores["model"]["samples"] = len(windows)
    return scores
