"""Fitting the linear fill to stretches that have gaps of their own, by stochastic EM."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, PyTree

from tst_jax.data.gaps import Edges
from tst_jax.linear import autoregression, evidence, fill
from tst_jax.linear.autoregression import Taps
from tst_jax.linear.fill import LEAST_SPREAD, Problem

ROUNDS = 3  # of fitting, with a draw of the missing cells between them; more if many are missing
ROWS_PER_WEIGHT = 8  # that a lag needs, for each step of its reach, to cross channels
CAUTION = 3  # the evidence takes rows as independent, and so trusts other channels too much
WILD = 4  # a row whose mean squared innovation is above this counts for less
STEPS_PER_SOLVE, STARTS = 8192, 128

Stretches = Float[np.ndarray, "n time channels"]
Rows = Float[np.ndarray, "rows channels"]


class Data(NamedTuple):
    """The stretches' real steps, end to end."""

    sources: Float[np.ndarray, "taps rows groups sources"]
    calendar: Float[np.ndarray, "rows calendar+1"]
    seen: Bool[np.ndarray, "rows channels"]
    weight: Float[np.ndarray, " rows"]


def fit(
    problem: Problem,
    inputs: Float[np.ndarray, "n time channels+calendar"],
    valid: Bool[np.ndarray, "n time"],
    radians: Float[np.ndarray, " channels"],
    left_out: Sequence[int] = (),
) -> PyTree:
    """A constant channel is left out too. The stretches may be longer than the window."""
    x, calendar = np.split(inputs.astype(float), [problem.channels], axis=2)
    calendar = np.concatenate([np.nan_to_num(calendar), np.ones_like(x[..., :1])], axis=2)
    pace = np.ma.median(np.ma.masked_invalid(abs(x[:, 1:] - x[:, :-1])), axis=(0, 1)).filled(1)
    x[..., list(left_out)] = np.nan
    fitted = fill.unfitted(problem) | {"radians": radians, "pace": np.maximum(pace, 1e-6)}
    fitted = _arranged(problem, fitted, x, valid)
    given, known = fill.modelled(problem, fitted, x, ~np.isnan(x))
    z = np.nan_to_num(Edges.of(np.where(known, given, np.nan)).line())
    seen, rng = known[valid], np.random.default_rng(0)
    groups, members, sums = problem.grouping
    kinds = 2 * len(_contrasts(problem.taps)) + 2
    priors = [evidence.Prior.first(members, kinds, members + sums)] * groups
    weight = later = np.nonzero(valid)[1] > 0
    for turn in range(ROUNDS + round(10 * (1 - seen.mean()))):
        if turn and not seen.all():
            drive = calendar @ fitted["drive"] + rng.normal(size=z.shape)
            z = _solved(problem, fitted, given, known, valid, drive)
        data = Data(_sources(problem, fitted, z)[:, valid], calendar[valid], seen, weight)
        parts = [_group(problem.taps, data, g, priors[g], 4 if turn else 8) for g in range(groups)]
        weights, drive, priors = zip(*parts, strict=True)
        fitted |= {"weights": np.stack(weights), "drive": np.hstack(drive)}
        filtered = _filtered(problem, fitted, z)
        fitted |= _spectra(problem, fitted) | {
            "warm_up": _warm_up(problem, fitted, z, valid, filtered)
        }
        squares = (filtered[valid] + data.calendar @ fitted["drive"]) ** 2
        calm = WILD / np.maximum(
            squares[:, fitted["gain"] > 0].sum(axis=1) / max(np.count_nonzero(fitted["gain"]), 1),
            WILD,
        )
        weight = later * np.minimum(calm, np.roll(calm, 1))  # a glitch is a regressor next
    fitted["variograms"][1] = np.maximum(
        _variogram(z, valid, problem.window), fitted["variograms"][0]
    )
    return _single(fitted)


def _single(fitted: PyTree) -> PyTree:
    return {
        name: x.astype(np.int32 if name == "order" else np.float32) for name, x in fitted.items()
    }


def _arranged(problem: Problem, fitted: PyTree, x: Stretches, valid: np.ndarray) -> PyTree:
    """Standardises the channels, puts related ones in a group, and the most complete first."""
    groups, members, sums = problem.grouping
    z, known = fill.modelled(problem, fitted | {"centre": 0}, x, ~np.isnan(x))
    z = np.ma.masked_array(z[valid], ~known[valid])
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
    order = np.take_along_axis(order, np.argsort(missing, axis=1, kind="stable"), axis=1)
    by_place = {"centre": centre, "gain": gain, "order": np.arange(order.size)}
    return (
        fitted
        | {name: x[order.ravel()] for name, x in by_place.items()}
        | {"loadings": loadings[order]}
    )


def _sources(problem: Problem, fitted: PyTree, z: Stretches) -> np.ndarray:
    by_time = autoregression.sources(z.swapaxes(0, 1), fill.equations(fitted).loadings)
    return np.stack(autoregression.tapped(by_time, problem.taps)).swapaxes(1, 2)


def _filtered(problem: Problem, fitted: PyTree, z: Stretches) -> Stretches:
    return np.stack(
        [autoregression.filtered(fill.equations(fitted), problem.taps, own) for own in z]
    )


_solve = jax.jit(
    functools.partial(fill.solve, iterations=fill.TRAINING_ITERATIONS), static_argnums=0
)


def _solved(problem: Problem, fitted: PyTree, *stretches: np.ndarray) -> Stretches:
    """In batches of one size, so that every fit of a run shares one program."""
    count, time = stretches[0].shape[:2]
    size = max(1, min(STEPS_PER_SOLVE // time, 64))
    batches = (
        np.arange(first, first + size).clip(max=count - 1) for first in range(0, count, size)
    )
    solve = functools.partial(_solve, problem, _single(fitted))
    return np.concatenate([solve(*(x[at] for x in stretches)) for at in batches], dtype=float)[
        :count
    ]


def _contrasts(taps: Taps) -> Float[np.ndarray, "contrasts taps"]:
    """The regressors: levels and changes both, so that the evidence can prefer either."""
    tap = np.eye(len(taps))
    end = next(
        (
            i
            for i in range(1, len(taps))
            if taps[i][0] != sum(taps[i - 1]) or (i > fill.NEAR and taps[i][1] == 1)
        ),
        len(taps),
    )
    changes = [tap[i] - tap[i + 1] for i in range(end - 1)]
    seasonal = [tap[end] - tap[end + 1], tap[end] - tap[end - 1]] if end < len(taps) else []
    return np.array([tap[0], tap[1], *changes, tap[end - 1], *seasonal])


def _group(
    taps: Taps, data: Data, group: int, prior: evidence.Prior, rounds: int
) -> tuple[np.ndarray, np.ndarray, evidence.Prior]:
    """Its equations' weights and drive. Each learns from the rows in which its channel was read."""
    contrasts, tapped = _contrasts(taps), data.sources[:, :, group]
    members, (_, rows, width), dates = len(prior.noise), tapped.shape, data.calendar.shape[1]
    x = (
        np.hstack([*np.tensordot(contrasts, tapped, 1), data.calendar])
        * np.sqrt(data.weight)[:, None]
    )
    gram, count = x.T @ x, len(contrasts)
    contrast, source = np.divmod(np.arange(count * width), width)
    reach = ((contrasts != 0) * [sum(tap) for tap in taps]).max(axis=1)[contrast]
    crosses = (reach <= 2) | (ROWS_PER_WEIGHT * width * reach <= rows)
    regressions, columns = [], []
    for member in range(members):
        seen, own = data.seen[:, group * members + member], source == member
        known = (contrasts[contrast, 0] == 0) | (source < member) | (source >= members)
        used = np.flatnonzero(known & (crosses | own))
        at = np.concatenate([used, count * width + np.arange(dates), [member]])
        lost = x[~seen][:, at]
        moments = gram[np.ix_(at, at)] - lost.T @ lost
        kind = np.r_[(contrast + count * own)[used], np.full(dates - 1, 2 * count), 2 * count + 1]
        whose = np.r_[source[used], np.full(dates, member)]
        caution = np.where(whose == member, 1, CAUTION)
        regressions.append(
            evidence.Regression(
                moments[:-1, :-1],
                moments[:-1, -1],
                moments[-1, -1],
                data.weight[seen].sum(),
                kind,
                whose,
                caution,
            )
        )
        columns.append(at[:-1])
    solutions, prior = evidence.fit(regressions, prior, rounds)
    weights = np.eye(len(gram), members)  # an innovation is its channel, less the regression
    for member, (at, solution) in enumerate(zip(columns, solutions, strict=True)):
        weights[at, member] -= solution
    weights /= np.sqrt(prior.noise + LEAST_SPREAD**2)
    by_tap = np.tensordot(contrasts.T, weights[:-dates].reshape(count, width, members), 1)
    return by_tap.reshape(-1, members), weights[-dates:], prior


def _warm_up(
    problem: Problem, fitted: PyTree, z: Stretches, valid: np.ndarray, filtered: Stretches
) -> Rows:
    """One over the innovations' spread at each step of a window, whose own past is cut off."""
    sample, step = (at[np.linspace(0, len(at) - 1, STARTS).astype(int)] for at in np.nonzero(valid))
    steps = step[:, None] + np.arange(min(max(map(sum, problem.taps)), problem.window))
    at = sample[:, None], steps.clip(max=valid.shape[1] - 1)
    real = (valid[at] & (steps == at[1]))[..., None]
    misses = (real * (_filtered(problem, fitted, z[at]) - filtered[at]) ** 2).sum(axis=0)
    misses = np.pad(
        misses / np.maximum(real.sum(axis=0), 1), ((0, problem.window - len(misses)), (0, 0))
    )
    return 1 / np.sqrt(1 + misses)


def _spectra(problem: Problem, fitted: PyTree) -> PyTree:
    """What follows from each channel's spectrum, given all the others."""
    (groups, members, _), taps = problem.grouping, problem.taps
    weights = fitted["weights"].reshape(groups, len(taps), -1, members)
    loadings = fill.equations(fitted).loadings
    direct, summed = weights[:, :, :members], weights[:, :, members:]
    pairs = np.einsum("gfro,ghso->gfrhs", summed, summed)
    later = pairs[::-1].cumsum(axis=0)[::-1] - pairs
    products = np.einsum("gfio,ghio->gifh", direct, direct)
    products += np.einsum("gir,gfrhs,gis->gifh", loadings, later, loadings, optimize=True)

    count = 4 * problem.window
    frequencies = np.pi * (np.arange(count) + 0.5) / count
    responses = np.array(
        [
            np.exp(-1j * np.outer(lag + np.arange(width), frequencies)).mean(axis=0)
            for lag, width in taps
        ]
    )
    precision = (responses[:, None] * responses.conj()).real.reshape(
        -1, count
    ).T @ products.reshape(groups * members, -1).T
    precision = np.maximum(precision, 1e-3)
    variogram = (
        (1 - np.cos(np.outer(np.arange(2 * problem.window + 1), frequencies)))
        @ (1 / precision)
        / count
    )

    # The chain whose spectrum is nearest, on a scale of octaves.
    some, ratios = np.geomspace(2, count - 1, 24).astype(int), np.geomspace(1e-5, 1e2, 30)
    misfit = np.log(
        precision[some] / (ratios[:, None] + 2 - 2 * np.cos(frequencies[some]))[..., None]
    )
    best = misfit.var(axis=1).argmin(axis=0)
    tie = np.exp(np.take_along_axis(misfit.mean(axis=1), best[None], 0)[0])

    present = direct[:, 0] @ direct[:, 0].swapaxes(1, 2)
    shares = present**2 / np.einsum("gii->gi", present)[..., None] * (1 - np.eye(members))
    return {
        "chain": np.stack([tie * ratios[best], tie]),
        "variograms": np.stack([variogram, variogram]),
        "reliance": shares / (shares.sum(axis=1, keepdims=True) + 1e-12),
    }


def _variogram(z: Stretches, valid: np.ndarray, window: int) -> Rows:
    """Half the mean squared change over each distance, from a few of them."""
    z = np.where(valid[..., None], z, np.nan)
    distances = np.unique(np.geomspace(1, max(valid.sum(axis=1).max() // 2, 1), 16).astype(int))
    halves = [
        np.ma.masked_invalid((z[:, d:] - z[:, :-d]) ** 2 / 2)
        .reshape(-1, z.shape[2])
        .mean(axis=0)
        .filled(1)
        for d in distances
    ]
    every = np.arange(2 * window + 1)
    return np.stack(
        [np.interp(every, [0, *distances], [0, *own]) for own in np.transpose(halves)], axis=1
    )
