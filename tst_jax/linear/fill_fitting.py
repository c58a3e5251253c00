"""Fitting the linear fill to stretches that have gaps of their own, by stochastic EM."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, PyTree

from tst_jax.linear import autoregression, evidence, fill, fill_spectra
from tst_jax.linear.autoregression import Taps
from tst_jax.linear.fill import LEAST_SPREAD, Problem
from tst_jax.series.gaps import Edges

ROUNDS = 3  # of fitting, with a draw of the missing cells between them; more if many are missing
# A close relation between channels takes many rounds to find, which a small table can afford.
MOST_SPARE_ROUNDS, SPARE_CELLS = 7, 2**16
SETTLING = 5  # rounds; the later ones are averaged, since their draws are all that differs
ROWS_PER_WEIGHT = 8  # that a lag needs, for each step of its reach, to cross channels
CAUTION = 3  # the evidence takes rows as independent, and so trusts other channels too much
# A row whose mean squared innovation is above this counts for less. A lower limit would hide the
# jumps of switches, which show how they go with other channels.
WILD = 50
STARTS = 128  # of windows, at which the lack of a past is measured
SOLVED_WINDOWS = 8  # the length of a stretch, and about the size of a batch

Stretches = Float[np.ndarray, "n time channels"]
Real = Bool[np.ndarray, "n time"]


class Rows(NamedTuple):
    """The stretches' real steps, end to end."""

    sources: Float[np.ndarray, "taps rows groups sources"]
    calendar: Float[np.ndarray, "rows calendar+1"]
    seen: Bool[np.ndarray, "rows channels"]
    weight: Float[np.ndarray, " rows"]


def fit(
    problem: Problem,
    inputs: Float[np.ndarray, "n time channels+calendar"],
    valid: Real,
    radians: Float[np.ndarray, " channels"],
    left_out: Sequence[int] = (),
) -> PyTree:
    """A constant channel is left out too. The stretches may be longer than the window."""
    x, calendar = np.split(inputs.astype(float), [problem.channels], axis=2)
    calendar = np.concatenate([np.nan_to_num(calendar), np.ones_like(x[..., :1])], axis=2)
    pace = np.ma.median(np.ma.masked_invalid(abs(x[:, 1:] - x[:, :-1])), axis=(0, 1)).filled(1)
    x[..., list(left_out)] = np.nan
    fitted = fill.unfitted(problem) | {"radians": radians, "pace": np.maximum(pace, 1e-6)}
    fitted |= _arrangement(problem, fitted, x, valid)
    z = fill.modelled(problem, fitted, x)
    used, missing = fitted["gain"] > 0, np.isnan(z) & (fitted["gain"] > 0)
    z, rng = np.nan_to_num(Edges.of(z).line()), np.random.default_rng(0)

    groups, members, sums = problem.grouping
    kinds = 2 * len(_contrasts(problem.taps)) + 2
    priors = [evidence.Prior.first(members, kinds, members + sums)] * groups
    weight = has_past = np.nonzero(valid)[1] > 0
    spare = min(MOST_SPARE_ROUNDS, SPARE_CELLS // z.size)
    for turn in range(ROUNDS + max(spare, round(10 * missing[valid].mean()))):
        if turn and missing[valid].any():
            drive = calendar @ fitted["drive"] + rng.normal(size=z.shape)
            z = _solved(problem, fitted, z, missing, valid, drive)
        tapped = _sources(problem, fitted, z)[:, valid]
        rows = Rows(tapped, calendar[valid], ~missing[valid], weight)
        parts = [_group(problem.taps, rows, g, priors[g], 4 if turn else 8) for g in range(groups)]
        weights, drives, priors = zip(*parts, strict=True)
        share = 1 / max(turn + 1 - SETTLING, 1)
        for name, new in (("weights", np.stack(weights)), ("drive", np.hstack(drives))):
            fitted[name] = (1 - share) * fitted[name] + share * new
        fitted["precision"] = _precision(z[valid].reshape(-1, groups, members))
        filtered = _filtered(problem, fitted, z)
        fitted["warm_up"] = _warm_up(problem, fitted, z, valid, filtered)
        fitted |= fill_spectra.derived(problem, fitted)
        innovations = (filtered[valid] + rows.calendar @ fitted["drive"])[:, used]
        calm = WILD / np.maximum((innovations**2).sum(axis=1) / max(used.sum(), 1), WILD)
        weight = has_past * np.minimum(calm, np.roll(calm, 1))  # a glitch is a regressor next
    helped, alone = fitted["variograms"]
    np.maximum(_variogram(z, valid, problem.window), helped, out=alone)
    return _single(fitted)


def _single(fitted: PyTree) -> PyTree:
    return {name: x.astype("i" if name == "order" else "f") for name, x in fitted.items()}


def _arrangement(problem: Problem, fitted: PyTree, x: Stretches, valid: Real) -> PyTree:
    """Standardises the channels, puts related ones in a group, and the most complete first."""
    groups, members, sums = problem.grouping
    z = np.ma.masked_invalid(fill.modelled(problem, fitted | {"centre": 0}, x)[valid])
    z[:, problem.channels + len(problem.angles) :] = np.ma.masked
    centre, spread = z.mean(axis=0).filled(0), z.std(axis=0).filled(0)
    gain, order = (spread > 1e-6) / np.maximum(spread, 1e-6), fitted["order"]
    loadings = np.zeros((len(order), fill.SUMS))
    if sums:
        from scipy.cluster import hierarchy  # slow to import

        rows = ((z - centre) * gain).filled(0)[:: -(-len(z) // 2048)]
        _, sizes, directions = np.linalg.svd(rows, full_matrices=False)
        loadings[:, : len(sizes)] = directions[:sums].T
        order = hierarchy.leaves_list(hierarchy.linkage(directions[:64].T * sizes[:64], "ward"))
    order = order.reshape(groups, members)
    missing = np.round(10 * np.ma.getmaskarray(z).mean(axis=0))[order]
    order = np.take_along_axis(order, np.argsort(missing, axis=1, kind="stable"), axis=1).ravel()
    loadings = loadings[order].reshape(groups, members, -1)
    return {"centre": centre[order], "gain": gain[order], "order": order, "loadings": loadings}


def _sources(problem: Problem, fitted: PyTree, z: Stretches) -> np.ndarray:
    by_time = autoregression.sources(z.swapaxes(0, 1), fill.equations(fitted).loadings)
    return np.stack(autoregression.tapped(by_time, problem.taps)).swapaxes(1, 2)


def _filtered(problem: Problem, fitted: PyTree, z: Stretches) -> Stretches:
    equations = fill.equations(fitted)
    return np.stack([autoregression.filtered(equations, problem.taps, own) for own in z])


_solve = jax.jit(fill.solve, static_argnums=(0, 6))


def _solved(problem: Problem, fitted: PyTree, *stretches: np.ndarray) -> Stretches:
    """In padded batches of one shape, so that every fit of a run shares one program."""
    count, time = stretches[0].shape[:2]
    length = problem.window * (1 if time <= problem.window else SOLVED_WINDOWS)
    size, fitted = max(1, 2048 // length), _single(fitted)
    padding = (0, -count % size), (0, length - time), (0, 0)
    batches = [np.split(np.pad(x, padding[: x.ndim]), -(-count // size)) for x in stretches]
    each = zip(*batches, strict=True)
    solved = [_solve(problem, fitted, *batch, True) for batch in each]
    return np.concatenate(solved, dtype=float)[:count, :time]


def _contrasts(taps: Taps) -> Float[np.ndarray, "contrasts taps"]:
    """The regressors: levels and changes both, so that the evidence can prefer either."""
    tap = np.eye(len(taps))
    seasonal = len(taps) > fill.NEAR + 1 and taps[-1][1] == 1
    oldest = len(taps) - 1 - 2 * seasonal
    changes = [tap[i] - tap[i + 1] for i in range(oldest)]
    of_season = [tap[-2] - tap[-1], tap[-2] - tap[oldest]] if seasonal else []
    return np.array([tap[0], tap[1], *changes, tap[oldest], *of_season])


def _group(
    taps: Taps, rows: Rows, group: int, prior: evidence.Prior, rounds: int
) -> tuple[np.ndarray, np.ndarray, evidence.Prior]:
    """Its equations' weights and drive. Each learns from the rows in which its channel was read."""
    contrasts, tapped = _contrasts(taps), rows.sources[:, :, group]
    members, width, dates = len(prior.noise), tapped.shape[2], rows.calendar.shape[1]
    x = np.hstack([*np.tensordot(contrasts, tapped, 1), rows.calendar])
    x *= np.sqrt(rows.weight)[:, None]
    gram, count = x.T @ x, len(contrasts)
    contrast, source = np.divmod(np.arange(count * width), width)
    reach = ((contrasts != 0) * [sum(tap) for tap in taps]).max(axis=1)[contrast]
    crosses = (reach <= 2) | (ROWS_PER_WEIGHT * width * reach <= len(x))
    regressions, columns = [], []
    for member in range(members):
        seen, own = rows.seen[:, group * members + member], source == member
        known = (contrasts[contrast, 0] == 0) | (source < member) | (source >= members)
        used = np.flatnonzero(known & (crosses | own))
        at = np.concatenate([used, count * width + np.arange(dates), [member]])
        lost = x[~seen][:, at]
        moments = gram[np.ix_(at, at)] - lost.T @ lost
        kind = np.r_[(contrast + count * own)[used], np.full(dates - 1, 2 * count), 2 * count + 1]
        whose = np.r_[source[used], np.full(dates, member)]
        caution = np.where(whose == member, 1, CAUTION)
        parts = moments[:-1, :-1], moments[:-1, -1], moments[-1, -1], rows.weight[seen].sum()
        regressions.append(evidence.Regression(*parts, kind, whose, caution))
        columns.append(at[:-1])
    solutions, prior = evidence.fit(regressions, prior, rounds)
    weights = np.eye(len(gram), members)  # an innovation is its channel, less the regression
    for member, (at, solution) in enumerate(zip(columns, solutions, strict=True)):
        weights[at, member] -= solution
    weights /= np.sqrt(prior.noise + LEAST_SPREAD**2)
    by_tap = np.tensordot(contrasts.T, weights[:-dates].reshape(count, width, members), 1)
    return by_tap.reshape(-1, members), weights[-dates:], prior


def _warm_up(
    problem: Problem, fitted: PyTree, z: Stretches, valid: Real, filtered: Stretches
) -> Float[np.ndarray, "window channels"]:
    """One over the innovations' spread at each step of a window, whose own past is cut off."""
    sample, step = (at[np.linspace(0, len(at) - 1, STARTS).astype(int)] for at in np.nonzero(valid))
    reach = min(max(map(sum, problem.taps)), problem.window)
    steps = step[:, None] + np.arange(reach)
    at = sample[:, None], steps.clip(max=valid.shape[1] - 1)
    real = (valid[at] & (steps == at[1]))[..., None]
    squares = real * (_filtered(problem, fitted, z[at]) - filtered[at]) ** 2
    added = squares.sum(axis=0) / np.maximum(real.sum(axis=0), 1)
    return 1 / np.sqrt(1 + np.pad(added, ((0, problem.window - reach), (0, 0))))


def _precision(z: Float[np.ndarray, "rows groups members"]) -> np.ndarray:
    rows, _, members = z.shape
    covariance = z.transpose(1, 2, 0) @ z.swapaxes(0, 1) / rows
    return np.linalg.inv(covariance + (1e-3 + 1 / rows) * np.eye(members))


def _variogram(z: Stretches, valid: Real, window: int) -> Float[np.ndarray, "distances channels"]:
    """Half the mean squared change over each distance, from a few of them."""
    z = np.ma.masked_invalid(np.where(valid[..., None], z, np.nan))
    distances = np.unique(np.geomspace(1, max(valid.sum(axis=1).max() // 2, 1), 16).astype(int))
    halves = [((z[:, d:] - z[:, :-d]) ** 2 / 2).mean(axis=(0, 1)).filled(1) for d in distances]
    every, by_channel = np.arange(2 * window + 1), np.transpose(halves)
    return np.stack([np.interp(every, [0, *distances], [0, *own]) for own in by_channel], axis=1)
