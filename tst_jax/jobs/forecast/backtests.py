"""Forecasts from held-out origins: to weigh the members, calibrate the bands, and score the model.

Weights and bands start from safe values, and leave them only as far as there is evidence. That is
counted in horizons that do not overlap, since neighbouring origins make the same errors.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy
from jaxtyping import Float

from tst_jax.core import blend
from tst_jax.core.blend import LEVELS, shrinkage
from tst_jax.core.job import Finished, HeldOut, Metrics, cell_scores, error_totals, unchanged
from tst_jax.core.model import concatenated
from tst_jax.jobs.forecast import classical, members
from tst_jax.jobs.forecast.members import (
    MEMBERS,
    NETWORK,
    RIDGE,
    STEADY,
    BlendedState,
    Cells,
    Forecaster,
    Future,
    Weights,
)
from tst_jax.series import gaps, wild
from tst_jax.series.seasons import repeated
from tst_jax.series.windows import Positions, Spans, Windows

MOST_CELLS = 2**27  # that the windows of a backtest have, in all channels
MOST_HISTORY = 2**24  # cells that the classical forecasters read in it
SHARE = 0.25  # of those, for weighing the members
MOST_TOKENS = 2**16  # that a pre-trained model reads in one
LEAST_ORIGINS = 16  # whatever they cost it
_AVERAGE = (1, 1, 2, 2, 0, 0, 0, 0)  # of damped smoothing in its two forms, the drift and Theta
SAFE_WEIGHTS = np.array([_AVERAGE, (0, 0, 0, 0, 6, 0, 0, 0), _AVERAGE]) / 6
LONG_WEIGHTS = np.pad(SAFE_WEIGHTS, ((0, 0), (0, 1)))  # with the dynamic regression
LONG_WEIGHTS[STEADY] = 0.025, 0.025, 0.025, 0.025, 0, 0, 0.05, 0.3, 0.55
MOST_SERIES = 8  # that count as independent, since all live through the same booms and slumps
WILD = 8  # times the usual error, in spreads, from which a series counts as stopped or exploded
# The horizons of evidence at which a band's width, its growth and its shape are half believed.
FOR_WIDTH = 3
FOR_GROWTH = 20
FOR_SHAPE = 100


def affordable(model: Forecaster, windows: Windows, share: float = 1) -> Windows:
    """Returns all origins, or on large data an even spread of them."""
    most = MOST_CELLS // (windows.length * model.network.channels)
    if isinstance(model.state, BlendedState):
        most = min(most, MOST_HISTORY // (model.config.data.window * len(model.state.targets)))
    most = round(share * most)
    if model.state.foundation:  # which affords so few origins that it takes no `share` of them
        steps = min(members.history(model), windows.series.lengths.mean()) + model.network.horizon
        tokens = model.state.foundation.tokens(steps) * model.network.channels
        most = min(most, max(LEAST_ORIGINS, MOST_TOKENS // tokens))
    return windows.at_most(int(most))


def _before(model: Forecaster, windows: Windows) -> Spans:
    """Returns the steps of each series before its first origin."""
    sample, first = np.unique(windows.spans.sample, return_index=True)
    return Spans(sample, 0 * sample, windows.spans.start[first] + model.network.window)


def mase_units(
    model: Forecaster, windows: Windows, season: int
) -> Float[np.ndarray, "samples 1 targets"]:
    """Returns each series' mean error of a seasonal repeat before its first origin, or else NaN."""
    targets = model.state.targets
    units = np.zeros((len(windows.series), 1, len(targets)))
    for sample, _, origin in _before(model, windows).rows:
        past = windows.series.values[sample, :origin][:, targets].astype(float)
        lag = season if len(past) > season else 1
        _, sizes, counts = error_totals(past[lag:] - past[:-lag], axis=0)
        units[sample] = sizes / counts.clip(1)
    return np.where(units > 0, units, np.nan)


def _repeats(model: Forecaster, cells: Cells, seasons: Sequence[int]) -> list[Future]:
    """Returns a repeat of the last steps for each season. Gaps take the reading before them."""
    past = gaps.latest(model.state.split(cells)[0])
    past = np.where(np.isnan(past), model.statistics[model.state.targets].mean, past)
    return [past[:, repeated(season, model.network.horizon)] for season in seasons]


def best_season(model: Forecaster, windows: Windows, seasons: Sequence[int]) -> int:
    """Returns the shortest season whose repeat is about the best, and so no multiple by luck."""
    seasons = [season for season in seasons if season <= model.config.data.window] or [1]
    scale = model.statistics[model.state.targets].scaler().apply
    errors = np.zeros(len(seasons))
    for _, cells in members.chunks(model, windows):
        truth = scale(model.state.split(cells)[1])
        errors += [np.nansum((scale(x) - truth) ** 2) for x in _repeats(model, cells, seasons)]
    return seasons[np.argmax(errors <= 1.05 * errors.min())]


# Weights and bands.


class _Held(NamedTuple):
    """The members' forecasts from held-out origins, and what happened."""

    members: members.Members
    truth: Future
    unit: Future  # in which errors count
    horizons: Future  # that each cell stands for; a step forecast from many origins counts once
    sample: Positions


def finish(model: Forecaster, held_out: HeldOut) -> Finished:
    """Weighs the members and calibrates the bands.

    Args:
        model: The trained model.
        held_out: Without anything held out, the training windows stand in, and flatter what learnt
            on them.

    Returns:
        The models with their calibration, and the windows that give the validation score.
    """
    if not isinstance(model.state, BlendedState):
        return unchanged(model, held_out)
    validated = held_out.validated.with_state(foundation=None)
    parts = held_out.validation or [held_out.training]
    held = _held_out(validated, parts)
    safe = _safe_weights(model)
    free = np.arange(safe.shape[1])
    if not model.config.model.closed_form:  # then the classical members are held at 0
        free = free[RIDGE:]
        safe = np.eye(safe.shape[1])[[RIDGE] * len(safe)]
    closed_forms = safe.copy()
    closed_forms[:, NETWORK] = 0
    closed_forms /= closed_forms.sum(axis=1, keepdims=True)
    values = held.members.values
    if held_out.validation or model.network.encoder:
        closed_forms = _weights(validated, held, values, closed_forms, free[free != NETWORK])
    weights = closed_forms
    if model.network.encoder:
        weights = _weights(validated, held, values, safe, free)
    spread_weights = _spread_weights(validated, held, weights) if members.is_long(model) else None
    bands = _bands(held, _in_spreads(validated, held, weights, spread_weights))
    calibration = members.ForecastCalibration(weights, closed_forms, *bands, spread_weights)
    validated = held_out.validated.with_state(calibration=calibration)
    if model.state.foundation:
        calibration = _weighed_foundation(validated, _held_out(validated, parts))
    windows = held_out.windows and affordable(validated, held_out.windows, SHARE)
    learnt = {"calibration": calibration}
    return Finished(model.with_state(**learnt), validated.with_state(**learnt), windows)


def _safe_weights(model: Forecaster) -> Weights:
    """Returns those of the model's members. On long series, the learnt ones are the safer."""
    return LONG_WEIGHTS if members.is_long(model) else SAFE_WEIGHTS


def _weighed_foundation(model: Forecaster, held: _Held) -> members.ForecastCalibration:
    """Weighs the pre-trained member against the blend of the others, and sizes their joint band."""
    calibration = model.state.calibration
    values = [members.combined(model, held.members)[0], held.members.pretrained[0]]
    share = (
        0.5 if members.is_long(model) else 0.3
    )  # it is weaker at trends than the classical methods
    safe = np.array([(1 - share, share), (1, 0), (1, 0)])
    weights = _weights(model, held, values, safe, np.arange(2))
    calibration = calibration._replace(foundation_weights=weights[:, 1])
    blended = model.with_state(calibration=calibration)
    value, low, high = members.combined(blended, held.members, blend.BAND)
    reach = np.where(held.truth > value, high, low) - value
    scored = (held.members.kind == STEADY) & (abs(reach) > 0) & ~np.isnan(held.truth)
    if not scored.any():
        return calibration
    stretch = _size((held.truth - value)[scored] / reach[scored])
    believed = shrinkage(held.horizons[scored].sum(), FOR_GROWTH)
    return calibration._replace(stretch=float(stretch**believed))


def _held_out(model: Forecaster, parts: Sequence[Windows]) -> _Held:
    """Returns the members' forecasts in all the parts."""
    held = concatenated([_held(model, part, SHARE / len(parts)) for part in parts])
    return _without_wild_series(model, held)


def _held(model: Forecaster, windows: Windows, share: float) -> _Held:
    """Returns the members' forecasts from as many of these origins as `share` affords."""
    state = model.state
    windows = affordable(model, windows, share)
    outcomes = []
    for part, cells in members.chunks(model, windows):
        forecasts = members.members_of(model, *members.run(model, part, cells), blend.BAND)
        outcomes.append((forecasts, state.split(cells)[1].copy()))
    forecasts, truth = concatenated(outcomes)
    sample = windows.spans.sample
    scale = model.scaler[state.targets].scale + 0 * truth
    units = mase_units(model, windows, state.season)[sample] if model.network.relative else scale

    steps = windows.longer(model.network.horizon).steps[..., None]
    steps += sample[:, None, None] * (steps.max() + 1)
    _, which, counts = np.unique(steps, return_inverse=True, return_counts=True)
    horizons = 1 / (model.network.horizon * counts[which]) + 0 * truth
    return _Held(forecasts, truth, units, horizons, sample)


def _without_wild_series(model: Forecaster, held: _Held) -> _Held:
    """Drops the series that stop or explode, since they say nothing of the others."""
    sizes = np.concatenate(abs(_in_spreads(model, held, _safe_weights(model))))
    means = pd.DataFrame(sizes).groupby(held.sample.repeat(model.network.horizon)).mean()
    exploded = means.loc[held.sample].to_numpy() > WILD * means.median(axis=None)
    return held._replace(truth=np.where(exploded[:, None], np.nan, held.truth))


def _spread_weights(model: Forecaster, held: _Held, weights: Weights) -> np.ndarray | None:
    """Fits the spread to the sizes of the errors, by their likelihood. All signs start alike."""
    value, _ = members.weighed(model, held.members, weights)
    sizes = abs(held.truth - value) / held.unit
    cells = (held.members.kind == STEADY) & np.isfinite(sizes)
    if not sizes[cells].any():
        return None
    signs = (members.signs_of_doubt(model, held.members, value) / held.unit)[:, cells]
    units = sizes[cells].mean() / (signs.mean(axis=1) + 1e-12) * signs.any(axis=1)
    safe = np.full(len(signs), 1 / len(signs))
    penalty = blend.L2_PENALTY / held.horizons[cells].sum()

    def cost(shares: np.ndarray) -> float:
        expected = shares * units @ signs + 1e-9
        misfit = np.log(expected) + sizes[cells] / expected
        return misfit.mean() + penalty * np.square(shares - safe).sum()

    shares = scipy.optimize.minimize(cost, safe, bounds=[(0.02, 2)] * len(safe)).x
    return blend.STD_PER_MAE * shares * units


def _in_spreads(model: Forecaster, held: _Held, *weights: Any) -> Future:
    """Returns the errors of this blend, for the steady series."""
    value, spread = members.weighed(model, held.members, *weights)
    usable = (held.members.kind == STEADY) & (spread > 0)
    return (held.truth - value) / np.where(usable, spread, np.nan)


def _weights(
    model: Forecaster, held: _Held, values: list[Future], safe: Weights, free: np.ndarray
) -> Weights:
    """Fits those of the `free` members. Only squared errors lead to a mean rate of demand."""
    weights = safe.copy()
    errors = np.stack([(values[i] - held.truth) / held.unit for i in free], axis=3)
    for kind in (STEADY, members.INTERMITTENT):
        cells = (held.members.kind == kind) & np.isfinite(errors).all(axis=3)
        if cells.any():
            origin, target = np.nonzero(cells.any(axis=1))
            series = len(np.unique(held.sample[origin] * cells.shape[2] + target))
            n_effective = held.horizons[cells].sum() * min(1, MOST_SERIES / series)
            absolute = members.is_long(model) or model.network.relative
            power = 1 if absolute and kind == STEADY else 2
            prior = safe[kind, free]
            if members.is_long(model) and kind == STEADY:
                # Members differ widely here, and a poor one may offset a good one's errors by luck.
                sizes = abs(errors[cells]).mean(axis=0) + 1e-9
                merit = (sizes.min() / sizes) ** 2
                prior = prior * merit / (prior @ merit)
                n_effective = n_effective * merit / 2
            weights[kind, free] = blend.convex_weights(errors[cells], prior, n_effective, power)
    return weights


def _bands(held: _Held, errors: Future) -> tuple[np.ndarray, np.ndarray]:
    """Returns each target's quantiles of errors in widths, and the width of each step ahead."""
    scored = np.isfinite(errors)
    evidence = np.sum(held.horizons, axis=(0, 1), where=scored)
    ahead = np.log(np.arange(errors.shape[1]) + 1)
    steps = np.flatnonzero(scored.any(axis=(0, 2)))
    growth = 0.0
    if len(steps) > 1:  # as a power of the steps ahead
        sizes = [_size(errors[:, step][scored[:, step]]) for step in steps]
        slope, _ = np.polyfit(ahead[steps], np.log(sizes), 1)
        growth = slope * shrinkage(evidence.sum(), FOR_GROWTH)
    widths = np.exp(growth * (ahead - ahead.mean()))
    student = 0.85 * scipy.special.stdtrit(5, LEVELS).round(9)  # the safe errors, in spreads
    quantiles = np.tile(student, (len(evidence), 1))
    for target in np.flatnonzero(evidence):
        in_widths = (errors[..., target] / widths)[scored[..., target]]
        wider = _size(in_widths) / np.interp(0.95, LEVELS, student)
        safe = student * wider ** shrinkage(evidence[target], FOR_WIDTH)
        # A bias widens the band on its side, and never moves it off the forecast.
        side = np.sign(LEVELS - 0.5)
        observed = side * np.maximum(side * np.quantile(in_widths, LEVELS), side * safe / 2)
        quantiles[target] = safe + shrinkage(evidence[target], FOR_SHAPE) * (observed - safe)
    return quantiles, widths


def _size(errors: np.ndarray) -> float:
    """Returns the size within which nine errors in ten lie. It is never 0."""
    return np.quantile(abs(errors), 0.9) + 1e-3


# Scores.


class Trial(NamedTuple):
    """What happened after some origins, and what was forecast."""

    sample: Positions
    truth: Future
    model: list[Future]  # with any 90% band
    rivals: dict[str, Future]  # by name
    variants: dict[str, Future]  # the model's without its networks, and any pre-trained one's


def trials(model: Forecaster, windows: Windows) -> Iterator[Trial]:
    """Yields the model's forecasts and its baselines', for some origins at a time."""
    state = model.state
    levels = blend.BAND if state.calibration else ()
    for part, cells in members.chunks(model, windows):
        truth = wild.blanked(state.split(cells)[1], model.bounds[:, state.targets])
        cells, ahead = members.run(model, part, cells)
        last, repeat = _repeats(model, cells, (1, state.repeat))
        rivals = {"the last value": last, f"a repeat of the last {state.repeat} steps": repeat}
        variants = {}
        if isinstance(state, BlendedState):
            forecasts = members.members_of(model, cells, ahead, levels)
            if forecasts.pretrained:
                variants["pretrained"] = forecasts.pretrained[0]
            for i in (RIDGE, *range(len(classical.NAMES))):
                rivals[MEMBERS[i]] = forecasts.values[i]
            if model.network.encoder:
                (variants["closed_form"],) = members.combined(model, forecasts, network=False)
            future = members.combined(model, forecasts, levels)
        else:
            future = state.forecast(model, cells, ahead, levels)
        yield Trial(part.spans.sample, truth, future, rivals, variants)


def score(model: Forecaster, windows: Windows) -> tuple[Metrics, Metrics]:
    """Returns the model's scores and its baselines', with the best classical one in hindsight."""
    state = model.state
    series = windows.series
    windows = affordable(model, windows)
    # A wild reading before the first origin would swell the unit of MASE, and flatter it.
    roles = state.seasons, state.targets, state.known
    flags = wild.in_each_series(series, _before(model, windows), model.bounds, *roles)
    trusted = windows.over(wild.without(series, flags))
    units = mase_units(model, trusted, min(state.seasons, default=state.repeat))

    totals: dict[str, dict] = defaultdict(lambda: defaultdict(float))
    for sample, truth, (value, *band), rivals, variants in trials(model, windows):
        for name, forecast in (rivals | variants | {"model": value}).items():
            errors = forecast - truth
            totals[name]["mae_in_units"] += error_totals(errors, axis=0)
            totals[name]["mase"] += error_totals(errors / units[sample], axis=0)
        if band:
            inside = (band[0] <= truth) & (truth <= band[1])
            totals["model"]["coverage"] += error_totals(inside + 0 * truth, axis=0)
    scores = {name: _metrics(model, sums) for name, sums in totals.items()}
    test = scores["model"] | {"samples": len(windows)} | {name: scores[name] for name in variants}
    last, repeat, *learnt = ({"name": name} | scores[name] for name in rivals)
    baseline = last | {"seasonal": repeat if state.repeat > 1 else last}
    if learnt:
        best = min(learnt[1:], key=lambda metrics: metrics.get("mase", metrics["mae"]))
        baseline |= {"ridge": learnt[0], "classical": best}
    return test, baseline


def _metrics(model: Forecaster, totals: dict[str, np.ndarray]) -> Metrics:
    """Returns the means of `error_totals` of (3, horizon, targets): in all, by step, by target."""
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
