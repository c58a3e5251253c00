"""Forecasts from held-out origins: to weigh the members, calibrate the bands, and score the model.

Weights and bands start from safe values, and leave them only as far as there is evidence. That is
counted in horizons that do not overlap, since neighbouring origins make the same errors.
"""

import collections
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import stdtrit

from tst_jax.core import blend
from tst_jax.core.blend import LEVELS, shrinkage
from tst_jax.core.job import Finished, HeldOut, Metrics, cell_scores, error_totals, unchanged
from tst_jax.core.model import concatenated
from tst_jax.jobs.forecast import classical, members
from tst_jax.jobs.forecast.members import (
    NETWORK,
    RIDGE,
    STEADY,
    UNFAMILIAR,
    BlendedState,
    ForecastCalibration,
    Forecaster,
    Members,
    Weights,
)
from tst_jax.series import wild
from tst_jax.series.gaps import at, neighbours
from tst_jax.series.windows import Spans, Windows

MOST_CELLS = 2**27  # that the windows of a backtest have, in all channels
MOST_HISTORY = 2**24  # cells that the classical forecasters read in it
SHARE = 0.25  # of those, for weighing the members
_AVERAGE = (1, 1, 2, 2, 0, 0, 0, 0)  # of damped smoothing in its two forms, the drift and Theta
SAFE_WEIGHTS = np.array([_AVERAGE, (0, 0, 0, 0, 6, 0, 0, 0), _AVERAGE]) / 6
SAFE_ERRORS = 0.85 * stdtrit(5, LEVELS).round(9)  # in spreads, at each level
MOST_SERIES = 8  # that count as independent, since all live through the same booms and slumps
WILD = 8  # times the usual error, in spreads, from which a series counts as stopped or exploded
FOR_WIDTH, FOR_GROWTH, FOR_SHAPE = 3, 20, 100  # the horizons at which errors are half believed
BAND = 0.05, 0.95

Future = Float[np.ndarray, "origins horizon targets"]


def affordable(model: Forecaster, windows: Windows, share: float = 1) -> Windows:
    """Returns all origins, or on large data an even spread of them."""
    most = MOST_CELLS // (windows.length * model.network.channels)
    if isinstance(model.state, BlendedState):
        most = min(most, MOST_HISTORY // (model.config.data.window * len(model.state.targets)))
    return windows.at_most(round(share * most))


def mase_units(
    model: Forecaster, windows: Windows, season: int
) -> Float[np.ndarray, "samples 1 targets"]:
    """Returns each series' mean error of a seasonal repeat before its first origin, or else NaN."""
    series = windows.series
    targets = list(model.state.targets)
    units = np.full((len(series), 1, len(targets)), np.nan)
    for sample, first in zip(*np.unique(windows.spans.sample, return_index=True), strict=True):
        origin = windows.spans.start[first] + model.network.window
        past = np.asarray(series.values[sample, :origin], float)[:, targets]
        lag = season if len(past) > season else 1
        _, sizes, counts = error_totals(past[lag:] - past[:-lag], axis=0)
        units[sample] = sizes / counts.clip(1)
    return np.where(units > 0, units, np.nan)


def repeats(model: Forecaster, cells: np.ndarray, seasons: Sequence[int]) -> list[Future]:
    """Returns a repeat of the last steps for each season. Gaps take the reading before them."""
    past = members.past_of(model, cells)
    past = at(past, neighbours(past)[0])
    past = np.where(np.isnan(past), model.statistics.mean[list(model.state.targets)], past)
    return [past[:, np.arange(model.network.horizon) % season - season] for season in seasons]


def best_season(model: Forecaster, windows: Windows, seasons: Sequence[int]) -> int:
    """Returns the shortest season whose repeat is about the best, and so no multiple by luck."""
    seasons = [season for season in seasons if season <= model.config.data.window] or [1]
    targets = list(model.state.targets)
    errors = np.zeros(len(seasons))
    for _, cells in members.chunks(model, windows):
        truth = cells[:, -model.network.horizon :, targets]
        scale = model.statistics.scaler()[targets]
        errors += [
            np.nansum((scale.apply(x) - scale.apply(truth)) ** 2)
            for x in repeats(model, cells, seasons)
        ]
    return seasons[int(np.argmax(errors <= 1.05 * errors.min()))]


class _Held(NamedTuple):
    members: Members
    truth: Future
    unit: Future  # in which errors count
    horizons: Future  # that each cell stands for; a step forecast from many origins counts once
    sample: Int[np.ndarray, " origins"]


def finish(model: Forecaster, held_out: HeldOut) -> Finished:
    """Weighs the members and calibrates the bands.

    Without anything held out, the training windows stand in, and flatter what learnt on them.
    """
    if not isinstance(model.state, BlendedState):
        return unchanged(model, held_out)
    validated = held_out.validated
    parts = held_out.validation or [held_out.training]
    held = concatenated([x for part in parts for x in _held(validated, part, SHARE / len(parts))])
    held = _without_wild_series(validated, held)
    # Without `model.closed_form`, the weights of the classical members are held at 0.
    first = 0 if model.config.model.closed_form else RIDGE
    safe = np.eye(NETWORK + 1)[[RIDGE] * len(SAFE_WEIGHTS)] if first else SAFE_WEIGHTS
    weights = without = safe
    if held_out.validation or model.network.encoder:
        weights = without = _weights(validated, held, safe, slice(first, NETWORK))
    if model.network.encoder:
        weights = _weights(validated, held, safe, slice(first, NETWORK + 1))
    bands = _bands(held, _in_spreads(validated, held, weights))
    learnt = {"calibration": ForecastCalibration(weights, without, *bands)}
    windows = held_out.windows and affordable(validated, held_out.windows, SHARE)
    return Finished(model.with_state(**learnt), validated.with_state(**learnt), windows)


def _held(model: Forecaster, windows: Windows, share: float) -> Iterator[_Held]:
    network = model.network
    targets = list(model.state.targets)
    windows = affordable(model, windows, share)
    units = mase_units(model, windows, (*model.state.seasons, 1)[0])
    if not getattr(network, "relative", False):
        units = np.broadcast_to(model.scaler.scale[targets], units.shape)
    steps = windows.spans.start[:, None] + np.arange(network.window, network.length)
    steps += windows.spans.sample[:, None] * (steps.max() + 1)
    _, which, counts = np.unique(steps, return_inverse=True, return_counts=True)
    shares = 1 / (network.horizon * counts[which].reshape(*steps.shape, 1))
    for part, cells in members.chunks(model, windows):
        truth = cells[:, -network.horizon :, targets]
        forecasts = members.members_of(model, *members.run(model, part, cells))
        sample = part.spans.sample
        yield _Held(forecasts, truth, units[sample], shares[: len(part)] + 0 * truth, sample)
        shares = shares[len(part) :]


def _without_wild_series(model: Forecaster, held: _Held) -> _Held:
    """Drops those that stop or explode, since they say nothing of the others."""
    _, sizes, counts = error_totals(_in_spreads(model, held, SAFE_WEIGHTS), axis=1)
    totals = np.zeros((held.sample.max() + 1, 2, sizes.shape[1]))
    np.add.at(totals, held.sample, np.stack([sizes, counts], axis=1))
    scored = totals[:, 1] > 0
    means = totals[:, 0] / totals[:, 1].clip(1)
    exploded = means > WILD * np.median(means[scored]) if scored.any() else scored
    return held._replace(truth=np.where(exploded[held.sample, None], np.nan, held.truth))


def _in_spreads(model: Forecaster, held: _Held, weights: Weights) -> Future:
    """Returns the errors of this blend, for the steady series."""
    value, spread = members.weighed(model, held.members, weights)
    usable = (held.members.kind == STEADY) & (spread > 0)
    return (held.truth - value) / np.where(usable, spread, np.nan)


def _weights(model: Forecaster, held: _Held, safe: Weights, free: slice) -> Weights:
    """Fits those of the `free` members. Only squared errors lead to a mean rate of demand."""
    weights = safe.copy()
    errors = (held.members.values[..., free] - held.truth[..., None]) / held.unit[..., None]
    for kind in range(UNFAMILIAR):
        cells = (held.members.kind == kind) & np.isfinite(errors).all(axis=3)
        if cells.any():
            origin, target = np.nonzero(cells.any(axis=1))
            series = len(np.unique(held.sample[origin] * cells.shape[2] + target))
            n_effective = held.horizons[cells].sum() * min(1, MOST_SERIES / series)
            power = 1 if getattr(model.network, "relative", False) and kind == STEADY else 2
            weights[kind, free] = blend.convex_weights(
                errors[cells], safe[kind, free], n_effective, power
            )
    return weights


def _bands(held: _Held, errors: Future) -> tuple[np.ndarray, np.ndarray]:
    """Returns each target's quantiles of errors in widths, and the width of each step ahead."""
    scored = np.isfinite(errors)
    evidence = np.sum(held.horizons, axis=(0, 1), where=scored)
    ahead = np.log(np.arange(1, errors.shape[1] + 1))
    steps = np.flatnonzero(scored.any(axis=(0, 2)))
    growth = 0.0
    if len(steps) > 1:  # as a power of the steps ahead
        sizes = [np.quantile(abs(errors[:, step][scored[:, step]]), 0.9) + 1e-3 for step in steps]
        growth = np.polyfit(ahead[steps], np.log(sizes), 1)[0] * shrinkage(
            evidence.sum(), FOR_GROWTH
        )
    widths = np.exp(growth * (ahead - ahead.mean()))
    quantiles = np.tile(SAFE_ERRORS, (len(evidence), 1))
    for target in np.flatnonzero(evidence):
        in_widths = (errors[..., target] / widths)[scored[..., target]]
        wider = (np.quantile(abs(in_widths), 0.9) + 1e-3) / np.interp(0.95, LEVELS, SAFE_ERRORS)
        safe = SAFE_ERRORS * wider ** shrinkage(evidence[target], FOR_WIDTH)
        # A bias widens the band on its side, and never moves it off the forecast.
        side = np.sign(LEVELS - 0.5)
        observed = side * np.maximum(side * np.quantile(in_widths, LEVELS), side * safe / 2)
        quantiles[target] = safe + shrinkage(evidence[target], FOR_SHAPE) * (observed - safe)
    return quantiles, widths


class Trial(NamedTuple):
    """What happened after some origins, and what was forecast."""

    windows: Windows
    truth: Future
    model: list[Future]  # with any 90% band
    rivals: dict[str, Future]  # by name
    closed_form: Future | None  # the model's without its network


def trials(model: Forecaster, windows: Windows) -> Iterator[Trial]:
    state = model.state
    levels = BAND if state.calibration else ()
    for part, cells in members.chunks(model, windows):
        truth = wild.blanked(cells[:, -model.network.horizon :], model.bounds)[..., state.targets]
        cells, ahead = members.run(model, part, cells)
        names = "the last value", f"a repeat of the last {state.repeat} steps"
        rivals = dict(zip(names, repeats(model, cells, (1, state.repeat)), strict=True))
        if not isinstance(state, BlendedState):
            yield Trial(part, truth, state.forecast(model, cells, ahead, levels), rivals, None)
            continue
        forecasts = members.members_of(model, cells, ahead)
        for i in (RIDGE, *range(len(classical.NAMES))):
            rivals[members.MEMBERS[i]] = forecasts.values[..., i]
        alone = (
            members.combined(model, forecasts, network=False)[0] if model.network.encoder else None
        )
        yield Trial(part, truth, members.combined(model, forecasts, levels), rivals, alone)


def score(model: Forecaster, windows: Windows) -> tuple[Metrics, Metrics]:
    """Returns the model's scores and its baselines', with the best classical one in hindsight."""
    state = model.state
    windows = affordable(model, windows)
    # A wild reading before the first origin would swell the unit of MASE, and flatter it.
    sample, first = np.unique(windows.spans.sample, return_index=True)
    past = Spans(sample, 0 * sample, windows.spans.start[first] + model.network.window)
    roles = state.seasons, state.targets, members.known_channels(model)
    flags = wild.in_each_series(windows.series, past, model.bounds, *roles)
    trusted = windows.over(wild.without(windows.series, flags))
    units = mase_units(model, trusted, (*state.seasons, state.repeat)[0])

    totals: dict[str, dict] = collections.defaultdict(lambda: collections.defaultdict(float))
    for part, truth, (value, *band), rivals, alone in trials(model, windows):
        others = {} if alone is None else {"closed_form": alone}
        for name, forecast in (rivals | others | {"model": value}).items():
            totals[name]["mae_in_units"] += error_totals(forecast - truth, axis=0)
            totals[name]["mase"] += error_totals(
                (forecast - truth) / units[part.spans.sample], axis=0
            )
        if band:
            inside = (band[0] <= truth) & (truth <= band[1])
            totals["model"]["coverage"] += error_totals(inside + 0 * truth, axis=0)
    scores = {name: _metrics(model, sums) for name, sums in totals.items()}
    test = scores.pop("model") | {"samples": len(windows)}
    if "closed_form" in scores:
        test["closed_form"] = scores.pop("closed_form")
    last, repeat, *learnt = ({"name": name} | metrics for name, metrics in scores.items())
    baseline = last | {"seasonal": repeat if state.repeat > 1 else last}
    if learnt:
        best = min(learnt[1:], key=lambda metrics: metrics.get("mase", metrics["mae"]))
        baseline |= {"ridge": learnt[0], "classical": best}
    return test, baseline


def _metrics(
    model: Forecaster, totals: dict[str, Float[np.ndarray, "3 horizon targets"]]
) -> Metrics:
    """Returns the means of some `error_totals`: overall, by step ahead and by target."""
    targets = model.state.targets
    by_target = totals["mae_in_units"].sum(axis=1)
    scores = cell_scores(model, by_target, targets)
    scores["by_step"] = {}
    for name, by_cell in totals.items():
        _, sums, counts = by_cell.sum(axis=2)
        if counts.any():
            scores[name] = float(sums.sum() / counts.sum())
            reached = len(np.trim_zeros(counts, "b"))  # a short file ends sooner
            scores["by_step"][name] = (sums / counts.clip(1))[:reached].tolist()
    channels = zip(targets, *by_target[1:].tolist(), strict=True)
    return scores | {"mae_by_channel": {model.names[i]: x / n for i, x, n in channels if n}}
