"""Gaps cut into held-out stretches and filled as a user's would be, to score and calibrate."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from statistics import fmean
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from tst_jax.nn import methods
from tst_jax.scoring import Metrics, intervals
from tst_jax.scoring.errors import Errors, coverage
from tst_jax.series import wild
from tst_jax.series.gaps import Edges, distances
from tst_jax.series.scaling import Scaler
from tst_jax.series.series import CHUNK_CELLS, Values
from tst_jax.series.windows import Windows, sliding
from tst_jax.trained import Trained, estimates, filling
from tst_jax.trained.filling import Channels
from tst_jax.trained.quantiles import Calibration

# Steps without a reading, and how many times the stretches are damaged anew.
OUTAGES = {"short": (3, 2), "medium": (24, 2), "long": (168, 6), "whole rows": (12, 1)}
PERIOD = 8  # a channel is out for one step in this many
EARLIER_PERIOD = 6  # for other fills, so that saved models keep their scores
BLOCKS = 8  # the most pieces of evidence in a stretch
VARIETY = 0.3**2  # how much blend weights truly vary
POOLED = 0.5  # of a channel's quantiles, since one held-out stretch may not be typical of it
STRETCH, MOST_STEPS, MOST_CELLS = 1152, 4608, 2**18
# How known cells are hidden to score imputation: (share of cells, steps per gap).
GAP_PATTERNS = {
    "random 12.5%": (0.125, 1),
    "random 25%": (0.25, 1),
    "random 37.5%": (0.375, 1),
    "random 50%": (0.5, 1),
    "6-step outages 25%": (0.25, 6),
}
# Beyond these, only some windows are scored.
MOST_IMPUTED_WINDOWS, MOST_IMPUTED_STEPS = 3000, 100_000
# And only so many cells by an autoregression. Holes are benchmarked in short windows.
SHORT_WINDOW, IN_SHORT_WINDOWS, IN_LONG_WINDOWS = 100, 2**20, 2**15


class Trial(NamedTuple):
    """Damaged stretches, the readings that they lost, and the model's outputs for them."""

    name: str
    gap: int
    given: Values
    truth: Values
    outputs: np.ndarray

    def weighed(self, weight: Float[np.ndarray, " channels"]) -> "Trial":
        """As if only this share of the network's correction had been taken."""
        outputs, count = self.outputs.copy(), len(weight)
        start = outputs[..., 2 * count : 3 * count]
        outputs[..., :count] = start + weight * (outputs[..., :count] - start)
        return self._replace(outputs=outputs)


def trials(trained: Trained, *parts: Windows) -> Iterator[Trial]:
    outages = {"whole channels": (0, 1)} if trained.hide_channels else OUTAGES
    for windows, (name, (gap, rounds)) in itertools.product(parts, outages.items()):
        spans, channels = windows.covered, windows.series.num_channels
        longest = int((spans.stop - spans.start).max())
        length, period = min(longest, max(STRETCH, windows.length)), EARLIER_PERIOD
        if trained.arch.inputs.fill == "autoregression":
            length, period = -(-longest // (longest // length)), PERIOD
        stretches = sliding(windows.series, spans, length, length)
        stretches = stretches.at_most(min(MOST_STEPS, MOST_CELLS // channels) // length)
        series = stretches[np.tile(np.arange(len(stretches)), rounds)].as_series()
        if trained.hide_channels:
            gap, hidden = length, np.isin(np.arange(channels), trained.hide_channels)
        else:
            gap, rng = max(1, min(gap, length // 3)), np.random.default_rng(gap)
            shape = (len(stretches), 1, 1 if name == "whole rows" else channels)
            later = np.arange(rounds)[:, None, None, None] * gap * period // rounds
            shift = np.concatenate(later + rng.integers(period * gap, size=shape))
            hidden = (np.arange(length)[:, None] + shift) % (period * gap) < gap
        given, truth = _parted(trained, series.values, hidden)
        damaged = series.replace(values=given)
        outputs = estimates.scaled(trained, estimates.covering(trained, damaged))
        yield Trial(name, gap, given, truth, outputs)


def _parted(trained: Trained, values: Values, hidden: np.ndarray) -> tuple[Values, Values]:
    """What the model is given; and the truth, which keeps even the readings that it distrusts."""
    truth = np.where(hidden, wild.blanked(values, trained.bounds), np.nan)
    return np.where(hidden, np.nan, filling.trusted(trained, values)), truth


def line(trained: Trained, given: Values) -> Values:
    straight = Edges.of(given).line()
    return np.where(np.isnan(straight), trained.statistics.mean, straight)


def _linear_fill(trained: Trained, outputs: np.ndarray, given: Values) -> Values:
    """What `effort=quick` would answer. Format 2 scored its fill without limits or kinds."""
    count = trained.arch.channels
    start = outputs[..., 2 * count : 3 * count]
    if trained.arch.inputs.fill == "linear":
        return trained.scaler.undo(start)
    return filling.in_gaps(trained, np.concatenate([start, outputs[..., count:]], axis=-1), given)


def blend_weight(trials: Sequence[Trial], scaler: Scaler) -> Float[np.ndarray, " channels"]:
    """The share of its correction that each channel takes from the network, by least squares.

    Each is shrunk towards that of all channels, and that towards a half, by its standard error.
    """
    products, squares = list[np.ndarray](), list[np.ndarray]()
    for _, gap, _, truth, outputs in trials:
        value, _, start = np.split(outputs[..., : 3 * truth.shape[2]], 3, axis=-1)
        left = scaler.apply(truth) - start
        away = np.where(np.isnan(left), 0, value - start)
        # Errors within an outage go together, so a block of steps counts as one piece of evidence.
        blocks = np.arange(0, truth.shape[1], max(PERIOD * gap, truth.shape[1] // BLOCKS))
        size = np.ma.masked_invalid(left**2).mean(axis=(0, 1)).filled(1) + 1e-12
        for terms, each in ((products, away * np.nan_to_num(left)), (squares, away**2)):
            terms += [
                np.add.reduceat(each / size, blocks, axis=1).reshape(-1, len(size)) / gap**0.5
            ]
    product, square = np.concatenate(products), np.concatenate(squares)
    overall = _shrunk(product.reshape(-1, 1), square.reshape(-1, 1), 0.5)
    return _shrunk(product, square, overall).astype(np.float32)


def _shrunk(products: np.ndarray, squares: np.ndarray, prior: np.ndarray | float) -> np.ndarray:
    """Each column's slope, whose variance shows in how the rows differ."""
    total, rows = squares.sum(axis=0) + 1e-12, (squares > 0).sum(axis=0)
    slope = products.sum(axis=0) / total
    variance = ((products - slope * squares) ** 2).sum(axis=0) / total**2
    share = VARIETY / (VARIETY + variance + 1 / (rows + 1e-3) ** 2)
    return (prior + share * (slope - prior)).clip(0, 1)


def calibrate(trained: Trained, trials: Iterable[Trial]) -> Calibration:
    def errors(trial: Trial) -> tuple[Values, np.ndarray]:
        centre, spread = filling.in_units(trained, trial.outputs, trial.given)
        centre = Channels.of(trained).centred(centre, trial.given)
        with np.errstate(all="ignore"):
            return -trained.kinds.errors(centre, trial.truth) / spread, distances(trial.given)

    pooled = POOLED * (trained.arch.inputs.fill == "autoregression")
    return intervals.calibrate(map(errors, trials), trained.arch.channels, pooled)


def score(trained: Trained, windows: Windows) -> tuple[Metrics, Metrics]:
    """The model beside the line and any linear fill, in outages and in scattered holes."""
    outages, holes = _in_outages(trained, windows), _in_holes(trained, windows)
    scores = {method: holes[method] | outages[method] for method in holes}
    baseline = {"name": "the training mean" if trained.hide_channels else "linear interpolation"}
    if "linear" in scores:
        scores["line"]["linear"] = {"name": "the linear fill"} | scores["linear"]
    return scores["model"], baseline | scores["line"]


def _corrects(trained: Trained) -> bool:
    return trained.arch.intervals and trained.arch.network


def _in_outages(trained: Trained, windows: Windows) -> dict[str, Metrics]:
    """For the model, the line and any linear fill: errors by kind of outage and by channel.

    `relative_error` is the median channel's RMSE over the line's, so that no one channel rules it.
    """
    scores: dict[str, Metrics] = defaultdict(lambda: {"outages": {}})
    channels, levels = Channels.of(trained), intervals.scored_levels(trained)
    for name, gap, given, truth, outputs in trials(trained, windows):
        model, *band = channels.fills(*filling.in_units(trained, outputs, given), given, levels)
        filled = {"line": line(trained, given), "model": model}
        if _corrects(trained):
            filled["linear"] = _linear_fill(trained, outputs, given)
        rmse = {}
        for method, values in filled.items():
            errors = Errors(trained)
            errors.add(trained.kinds.errors(values, truth))
            rmse[method] = errors.metrics()["rmse_by_channel"]
            ratios = [rmse[method][key] / value for key, value in rmse["line"].items() if value]
            relative = float(np.median(ratios)) if ratios else 1.0
            scored = {"steps": gap, "relative_error": relative, "rmse_by_channel": rmse[method]}
            scores[method]["outages"][name] = scored
        if band:
            near = model - trained.kinds.errors(model, truth)  # an angle, on the estimate's turn
            truth = np.where(np.isin(np.arange(truth.shape[2]), trained.kinds.angles), near, truth)
            scores["model"]["outages"][name] |= coverage(trained, truth, *band)
    for each in scores.values():
        each["relative_error"] = fmean(x["relative_error"] for x in each["outages"].values())
    return dict(scores)


def _in_holes(trained: Trained, windows: Windows) -> dict[str, Metrics]:
    windows = windows.at_most(min(MOST_IMPUTED_WINDOWS, MOST_IMPUTED_STEPS // windows.length))
    if trained.arch.inputs.fill == "autoregression":
        cells = IN_SHORT_WINDOWS if windows.length <= SHORT_WINDOW else IN_LONG_WINDOWS
        windows = windows.at_most(cells // math.prod(windows.shape))
    patterns = {"whole channels": (1.0, 1)} if trained.hide_channels else GAP_PATTERNS
    rivals = ("line", "linear") if _corrects(trained) else ("line",)
    errors = {x: {name: Errors(trained) for name in patterns} for x in ("model", *rivals)}
    size = max(1, CHUNK_CELLS // math.prod(windows.shape))
    for first in range(0, len(windows), size):
        part = windows[first : first + size]
        values = part.take()[0]
        for name, pattern in patterns.items():
            hidden = hidden_cells(trained, pattern, values.shape, first)
            given, truth = _parted(trained, values, hidden)
            outputs = trained.all_outputs(methods.reconstruct, part.with_values(given))
            filled = {
                "model": filling.in_gaps(trained, outputs, given),
                "line": line(trained, given),
            }
            if "linear" in rivals:
                filled["linear"] = _linear_fill(trained, outputs, given)
            for method, cells in filled.items():
                errors[method][name].add(trained.kinds.errors(cells, truth))

    scores = {}
    for method, by_pattern in errors.items():
        overall = Errors(trained)
        overall.totals = np.sum([each.totals for each in by_pattern.values()], axis=0)
        by_gaps = {name: each.metrics()["mse"] for name, each in by_pattern.items()}
        scores[method] = overall.metrics() | {"mse_by_gaps": by_gaps}
    return scores | {"model": scores["model"] | {"samples": len(windows)}}


def hidden_cells(
    trained: Trained, pattern: tuple[float, int], shape: tuple[int, ...], first: int
) -> Bool[np.ndarray, "n time channels"]:
    """The cells hidden in windows `first` onwards. They are the same in every evaluation."""
    count, time, channels = shape
    if trained.hide_channels:
        return np.broadcast_to(np.isin(np.arange(channels), trained.hide_channels), shape)
    share, gap = pattern
    masks = []
    for number in range(first, first + count):
        rng = np.random.default_rng([number, gap, round(share * 1000)])
        blocks = (np.arange(time)[:, None] + rng.integers(gap, size=channels)) // gap
        masks.append(np.take_along_axis(rng.random((time + 1, channels)) < share, blocks, axis=0))
    return np.stack(masks)
