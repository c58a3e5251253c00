"""Weighing a forecaster's members, and calibrating its bands, on errors from held-out origins.

Both start from safe values, and leave them only as far as there is evidence. That is counted in
horizons that do not overlap, since forecasts from neighbouring origins make the same errors.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import optimize, special

from tst_jax.scoring import backtests
from tst_jax.series.windows import Windows
from tst_jax.trained import Finished, HeldOut, Trained, forecasts
from tst_jax.trained.forecasts import NETWORK, SAFE_WEIGHTS, STEADY, UNFAMILIAR, Members
from tst_jax.trained.quantiles import LEVELS, Calibration

SHARE = 0.25  # of the origins that a backtest can afford
RESTRAINT = 1.0  # what it costs, in log-likelihood, to move a whole weight
MOST_SERIES = 8  # that count as independent, since all live through the same booms and slumps
WILD = 8  # times the usual error, in spreads, from which a series counts as stopped or exploded
SAFE_ERRORS = 0.85 * special.stdtrit(5, LEVELS).round(9)  # in spreads, at each level
# The evidence at which held-out errors have half the say:
FOR_WIDTH, FOR_GROWTH, FOR_SHAPE = 3, 20, 100

Future = Float[np.ndarray, "origins horizon targets"]


class _Held(NamedTuple):
    members: Members
    truth: Future
    unit: Future  # in which errors count
    horizons: Future  # that each cell stands for; a step forecast from many origins counts once
    sample: Int[np.ndarray, " origins"]


def finish(trained: Trained, held_out: HeldOut) -> Finished:
    """Without anything held out, the training windows stand in, and flatter what learnt on them."""
    model = held_out.validated
    held = _without_wild_series(model, _held(model, held_out.validation or [held_out.training]))
    weights = without = SAFE_WEIGHTS
    if held_out.validation or model.arch.network:
        weights = without = _weights(model, held, NETWORK)
    if model.arch.network:
        weights = _weights(model, held, NETWORK + 1)
    fitted = {"weights": weights, "weights_without_network": without}
    fitted |= _bands(held, *forecasts.weighed(model, held.members, weights))
    windows = held_out.windows and backtests.affordable(model, held_out.windows, SHARE)
    return Finished(trained.replace(calibration=fitted), model.replace(calibration=fitted), windows)


def _held(model: Trained, parts: Sequence[Windows]) -> _Held:
    arch, targets, found = model.arch, list(model.arch.problem.targets), []
    for every in parts:
        windows = backtests.affordable(model, every, SHARE / len(parts))
        units = backtests.mase_units(windows, arch.horizon, (*arch.periods.seasons, 1)[0])
        units = units if arch.roles.relative else np.broadcast_to(model.scaler.scale, units.shape)
        steps = windows.spans.start[:, None] + np.arange(arch.window, arch.max_length)
        steps += windows.spans.sample[:, None] * (steps.max() + 1)
        _, which, repeats = np.unique(steps, return_inverse=True, return_counts=True)
        shares, first = 1 / (arch.horizon * repeats[which].reshape(steps.shape)), 0
        for part in forecasts.chunks(model, windows):
            truth, sample = part.take()[0][:, arch.window :, targets], part.spans.sample
            members, own = forecasts.members_for(model, part), shares[first : first + len(part)]
            unit = units[sample, None][..., targets]
            found.append((*members, truth, unit, own[..., None] + 0 * truth, sample))
            first += len(part)
    *fields, truth, unit, horizons, sample = map(np.concatenate, zip(*found, strict=True))
    return _Held(Members(*fields), truth, unit, horizons, sample)


def _without_wild_series(model: Trained, held: _Held) -> _Held:
    """One that stops or explodes says nothing of the others."""
    sizes = abs(_in_spreads(held, *forecasts.weighed(model, held.members, SAFE_WEIGHTS)))
    sums, counts = np.zeros((2, held.sample.max() + 1, sizes.shape[2]))
    np.add.at(sums, held.sample, np.nansum(sizes, axis=1))
    np.add.at(counts, held.sample, (sizes == sizes).sum(axis=1))
    means = sums / counts.clip(1)
    wild = means > WILD * np.median(means[counts > 0]) if counts.any() else counts > 0
    return held._replace(truth=np.where(wild[held.sample, None], np.nan, held.truth))


def _in_spreads(held: _Held, value: Future, spread: Future) -> Future:
    usable = (held.members.kind == STEADY) & (spread > 0)
    return (held.truth - value) / np.where(usable, spread, np.nan)


def _weights(model: Trained, held: _Held, count: int) -> Float[np.ndarray, "kinds members"]:
    """Of the first `count` members. Only squared errors lead to a mean rate of demand."""
    weights, errors = SAFE_WEIGHTS.copy(), held.members.values[..., :count] - held.truth[..., None]
    errors /= held.unit[..., None]
    for kind in range(UNFAMILIAR):
        cells = (held.members.kind == kind) & np.isfinite(errors).all(axis=3)
        if cells.any():
            origin, target = np.nonzero(cells.any(axis=1))
            series = len(np.unique(held.sample[origin] * cells.shape[2] + target))
            evidence = held.horizons[cells].sum() * min(1, MOST_SERIES / series)
            power = 1 if model.arch.roles.relative and kind == STEADY else 2
            weights[kind, :count] = shrunk_weights(
                errors[cells], weights[kind, :count], evidence, power
            )
    return weights


def shrunk_weights(
    errors: Float[np.ndarray, "cells members"], safe: np.ndarray, evidence: float, power: int
) -> Float[np.ndarray, " members"]:
    """Those that are likeliest, for errors that are normal (`power` 2) or Laplacian (1)."""

    def cost(weights: np.ndarray) -> tuple[float, np.ndarray]:
        error = errors @ weights
        loss = np.mean(abs(error) ** power) + 1e-12
        slope = np.sign(error) * abs(error) ** (power - 1) @ errors / len(error) / loss
        departure, price = weights - safe, RESTRAINT / evidence
        return np.log(loss) / power + price * departure @ departure, slope + 2 * price * departure

    total = optimize.LinearConstraint(np.ones(len(safe)), 1, 1)
    best = optimize.minimize(cost, safe, jac=True, bounds=[(0, 1)] * len(safe), constraints=total).x
    return best.clip(0) / best.clip(0).sum()


def _bands(held: _Held, value: Future, spread: Future) -> Calibration:
    """A factor for each step ahead, and each target's quantiles of errors in those widths."""
    errors, (_, horizon, _) = _in_spreads(held, value, spread), value.shape
    scored = np.isfinite(errors)
    evidence = np.sum(held.horizons, axis=(0, 1), where=scored)
    ahead = np.log(np.arange(1, horizon + 1))
    steps, growth = np.flatnonzero(scored.any(axis=(0, 2))), 0.0
    if len(steps) > 1:  # as a power of the steps ahead
        sizes = [np.quantile(abs(errors[:, step][scored[:, step]]), 0.9) + 1e-3 for step in steps]
        growth = np.polyfit(ahead[steps], np.log(sizes), 1)[0] * _say(evidence.sum(), FOR_GROWTH)
    widths = np.exp(growth * (ahead - ahead.mean()))
    errors, quantiles = errors / widths[:, None], np.tile(SAFE_ERRORS, (len(evidence), 1))
    for target in np.flatnonzero(evidence):
        own = errors[..., target][scored[..., target]]
        wider = (np.quantile(abs(own), 0.9) + 1e-3) / np.interp(0.95, LEVELS, SAFE_ERRORS)
        safe = SAFE_ERRORS * wider ** _say(evidence[target], FOR_WIDTH)
        # A bias widens the band on its side, and never moves it off the forecast.
        side = np.sign(LEVELS - 0.5)
        found = side * np.maximum(side * np.quantile(own, LEVELS), side * safe / 2)
        quantiles[target] = safe + _say(evidence[target], FOR_SHAPE) * (found - safe)
    return {"errors": quantiles, "widths": widths}


def _say(evidence: float, half: float) -> float:
    return evidence / (evidence + half)
