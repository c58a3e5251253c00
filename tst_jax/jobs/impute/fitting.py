"""Fitting the autoregression to stretches that have gaps themselves, by stochastic EM.

Each round draws the missing cells from the model so far, and then fits every channel's equation to
the rows in which that channel was read. An equation is a Bayesian regression, whose shrinkage is
chosen by the evidence (MacKay 1992). What the solver and the intervals need besides the equations
follows from each channel's spectrum, conditional on all the other channels.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from tst_jax.jobs.impute import autoregression
from tst_jax.jobs.impute.autoregression import Gaps, Problem, Taps, as_modelled
from tst_jax.series.gaps import Edges
from tst_jax.series.windows import Windows, sliding

MOST_CELLS = 2**22  # that a fill learns from
MOST_STEPS = 2**15
ROUNDS = 3  # of fitting, with a draw of the missing cells between them; more if many are missing
# A close relation between channels takes many rounds to find, which a small table can afford.
MOST_SPARE_ROUNDS = 7
SPARE_CELLS = 2**16
SETTLING = 5  # rounds; the later ones are averaged, since their draws are all that differs
ROWS_PER_WEIGHT = 8  # that a lag needs, for each step of its reach, to cross channels
CROSS_PENALTY = 3  # the evidence takes rows as independent, and so trusts other channels too much
# A row whose mean squared innovation is above this counts for less. A lower limit would hide the
# jumps of switches, which show how they go with other channels.
WILD = 50
STARTS = 128  # of windows, at which the lack of a past is measured
SOLVED_WINDOWS = 8  # the length of a stretch, and about the size of a batch
FIRST_VARIANCE = 0.1  # of the weights and of the noise, before any evidence
LEAST_NOISE = 1e-6
SLOW_AND_QUICK = np.array([0.05, 1.0])  # radians in a step

Stretches = Float[np.ndarray, "n time channels"]
Real = Bool[np.ndarray, "n time"]  # false on padding
Spectra = Float[np.ndarray, "frequencies channels"]
Weights = Float[np.ndarray, "groups taps sources members"]
PerWeight = Float[np.ndarray, " k"]


class Rows(NamedTuple):
    """The stretches' real steps, end to end."""

    sources: Float[np.ndarray, "taps rows groups sources"]
    calendar: Float[np.ndarray, "rows calendar+1"]
    seen: Bool[np.ndarray, "rows channels"]
    weight: Float[np.ndarray, " rows"]


class Regression(NamedTuple):
    """The moments of one target and its regressors, which each have a kind and a source."""

    moments: Float[np.ndarray, "k+1 k+1"]  # the target is last
    rows: float
    kind: Int[np.ndarray, " k"]
    source: Int[np.ndarray, " k"]
    penalty_factor: PerWeight


class Prior(NamedTuple):
    """A weight's variance is its kind's times its source's, so either can be switched off."""

    by_kind: Float[np.ndarray, "targets kinds"]
    by_source: Float[np.ndarray, "targets sources"]
    noise: Float[np.ndarray, " targets"]  # the variance that is left


def stretches(problem: Problem, windows: Windows) -> Windows:
    """Returns a bounded number of even stretches, from the steps that the windows cover.

    They are longer than a window, since the first steps of each have no past.
    """
    spans = windows.covered
    longest = int(spans.sizes.max())
    steps = min(MOST_STEPS, MOST_CELLS // problem.channels)
    most = max(problem.window, min(SOLVED_WINDOWS * problem.window, steps // 4))
    length = math.ceil(longest / math.ceil(longest / most))
    return sliding(windows.series, spans, length, length).at_most(steps // length)


def fit(problem: Problem, x: Stretches, valid: Real, calendar: Stretches) -> PyTree:
    """Returns an autoregression that is fitted to stretches of series.

    Args:
        problem: The model's form. Constant channels are left out, besides those that it names.
        x: The scaled channels, with NaN for gaps.
        valid: The steps that are no padding.
        calendar: The exogenous columns. Those that are NaN or absent count as 0.

    Returns:
        The arrays that `autoregression.unfitted` lists.
    """
    x = x.astype(float)
    absent = np.zeros((*valid.shape, 2 * len(problem.cycles) - calendar.shape[2]))
    calendar = np.dstack([np.nan_to_num(calendar), absent, np.ones(valid.shape)])
    pace = np.ma.median(np.ma.masked_invalid(abs(np.diff(x, axis=1))), axis=(0, 1)).filled(1)
    radians = np.ones(problem.channels)
    radians[list(problem.angles)] = problem.radians
    x[..., list(problem.left_out)] = np.nan
    fitted = autoregression.unfitted(problem) | {"radians": radians, "pace": np.maximum(pace, 1e-6)}
    fitted |= _arrangement(problem, fitted, x, valid)
    z = as_modelled(problem, fitted, x)
    used = fitted["gain"] > 0
    missing = np.isnan(z) & used
    z = np.nan_to_num(Edges.of(z).line())

    groups, members, sums = problem.grouping
    priors = [_first_prior(problem.taps, members, members + sums)] * groups
    rng = np.random.default_rng(0)
    weight = has_past = np.nonzero(valid)[1] > 0
    spare = min(MOST_SPARE_ROUNDS, SPARE_CELLS // z.size)
    for turn in range(ROUNDS + max(spare, round(10 * missing[valid].mean()))):
        # With noise added to the innovations, the conditional mean is a draw.
        if turn and missing[valid].any():
            exogenous = calendar @ fitted["drive"] + rng.normal(size=z.shape)
            z = _solved(problem, fitted, Gaps(z, missing, valid, exogenous))

        rows = Rows(_tapped(problem, fitted, z)[:, valid], calendar[valid], ~missing[valid], weight)
        updates = 4 if turn else 8
        by_group = [_fit_group(problem.taps, rows, g, priors[g], updates) for g in range(groups)]
        weights, exogenous_weights, priors = zip(*by_group, strict=True)
        share = 1 / max(turn + 1 - SETTLING, 1)
        for name, new in (("weights", np.stack(weights)), ("drive", np.hstack(exogenous_weights))):
            fitted[name] = (1 - share) * fitted[name] + share * new

        fitted["precision"] = _step_precision(z[valid].reshape(-1, groups, members))
        filtered = _filtered(problem, fitted, z)
        fitted["warm_up"] = _warm_up(problem, fitted, z, valid, filtered)
        fitted |= _from_spectra(problem, fitted)

        innovations = (filtered[valid] + rows.calendar @ fitted["drive"])[:, used]
        mean_square = (innovations**2).sum(axis=1) / max(used.sum(), 1)
        calm = WILD / np.maximum(mean_square, WILD)
        weight = has_past * np.minimum(calm, np.roll(calm, 1))  # a glitch is a regressor next
    helped, alone = fitted["variograms"]
    np.maximum(_variogram(z, valid, problem.window), helped, out=alone)
    return _single_precision(fitted)


def _single_precision(fitted: PyTree) -> PyTree:
    """Returns the arrays in 32 bits."""
    return {name: x.astype("i" if name == "order" else "f") for name, x in fitted.items()}


def _arrangement(problem: Problem, fitted: PyTree, x: Stretches, valid: Real) -> PyTree:
    """Returns how the channels are standardised, ordered and summed.

    Related ones share a group, in which the most complete come first. The sums are the leading
    principal components.
    """
    groups, members, sums = problem.grouping
    z = np.ma.masked_invalid(as_modelled(problem, fitted | {"centre": 0}, x)[valid])
    z[:, problem.channels + len(problem.angles) :] = np.ma.masked
    centre = z.mean(axis=0).filled(0)
    spread = z.std(axis=0).filled(0)
    gain = (spread > 1e-6) / np.maximum(spread, 1e-6)
    order = fitted["order"]
    loadings = np.zeros((len(order), autoregression.SUMS))
    if sums:
        from scipy.cluster import hierarchy  # slow to import

        rows = ((z - centre) * gain).filled(0)[:: -(-len(z) // 2048)]
        _, sizes, directions = np.linalg.svd(rows, full_matrices=False)
        loadings[:, : len(sizes)] = directions[:sums].T
        order = hierarchy.leaves_list(hierarchy.linkage(directions[:64].T * sizes[:64], "ward"))
    order = order.reshape(groups, members)
    tenths_missing = np.round(10 * np.ma.getmaskarray(z).mean(axis=0))[order]
    order = np.take_along_axis(order, tenths_missing.argsort(axis=1, kind="stable"), axis=1).ravel()
    loadings = loadings[order].reshape(groups, members, -1)
    return {"centre": centre[order], "gain": gain[order], "order": order, "loadings": loadings}


def _tapped(problem: Problem, fitted: PyTree, z: Stretches) -> np.ndarray:
    """Returns every regressor, as (taps, stretches, time, groups, sources)."""
    by_time = autoregression.sources(fitted, z.swapaxes(0, 1))
    return np.stack(autoregression.tapped(by_time, problem.taps)).swapaxes(1, 2)


def _filtered(problem: Problem, fitted: PyTree, z: Stretches) -> Stretches:
    """Returns each stretch's innovations, without their exogenous term."""
    return np.stack([autoregression.filtered(problem, fitted, one) for one in z])


_solve = jax.jit(autoregression.solve, static_argnums=(0, 3))


@jax.default_matmul_precision("highest")  # as in `autoregression.apply`
def _solved(problem: Problem, fitted: PyTree, gaps: Gaps) -> Stretches:
    """Returns what `autoregression.solve` does for the stretches.

    They go in padded batches of one shape, so that every fit of a run shares one program.
    """
    count, time = gaps.valid.shape
    length = problem.window * (1 if time <= problem.window else SOLVED_WINDOWS)
    size = max(1, 2048 // length)
    fitted = _single_precision(fitted)
    padding = (0, -count % size), (0, length - time), (0, 0)
    batches = [np.split(np.pad(x, padding[: x.ndim]), -(-count // size)) for x in gaps]
    solved = [_solve(problem, fitted, Gaps(*batch), True) for batch in zip(*batches, strict=True)]
    return np.concatenate(solved, dtype=float)[:count, :time]


def _warm_up(
    problem: Problem, fitted: PyTree, z: Stretches, valid: Real, filtered: Stretches
) -> Float[np.ndarray, "window channels"]:
    """Returns one over the innovations' spread at each step of a window, whose past is cut off."""
    sample, step = (at[np.linspace(0, len(at) - 1, STARTS).astype(int)] for at in np.nonzero(valid))
    reach = min(max(map(sum, problem.taps)), problem.window)
    steps = step[:, None] + np.arange(reach)
    at = sample[:, None], steps.clip(max=valid.shape[1] - 1)
    real = (valid[at] & (steps == at[1]))[..., None]
    squares = real * (_filtered(problem, fitted, z[at]) - filtered[at]) ** 2
    added = squares.sum(axis=0) / np.maximum(real.sum(axis=0), 1)
    return 1 / np.sqrt(1 + np.pad(added, ((0, problem.window - reach), (0, 0))))


def _step_precision(z: Float[np.ndarray, "rows groups members"]) -> np.ndarray:
    """Returns each group's inverse covariance at a single step."""
    rows, _, members = z.shape
    covariance = z.transpose(1, 2, 0) @ z.swapaxes(0, 1) / rows
    return np.linalg.inv(covariance + (1e-3 + 1 / rows) * np.eye(members))


def _variogram(z: Stretches, valid: Real, window: int) -> Float[np.ndarray, "distances channels"]:
    """Returns half the mean squared change over each distance, interpolated from a few."""
    z = np.ma.masked_invalid(np.where(valid[..., None], z, np.nan))
    distances = np.unique(np.geomspace(1, max(valid.sum(axis=1).max() // 2, 1), 16).astype(int))
    halves = [((z[:, d:] - z[:, :-d]) ** 2 / 2).mean(axis=(0, 1)).filled(1) for d in distances]
    wanted = np.arange(2 * window + 1)
    curves = [np.interp(wanted, [0, *distances], [0, *curve]) for curve in np.transpose(halves)]
    return np.stack(curves, axis=1)


# One group's equations.


def _contrasts(taps: Taps) -> Float[np.ndarray, "contrasts taps"]:
    """Returns the regressors as mixes of taps: levels and changes, so the evidence can choose."""
    tap = np.eye(len(taps))
    seasonal = len(taps) > autoregression.NEAR + 1 and taps[-1][1] == 1
    oldest = len(taps) - 1 - 2 * seasonal
    changes = [tap[i] - tap[i + 1] for i in range(oldest)]
    of_season = [tap[-2] - tap[-1], tap[-2] - tap[oldest]] if seasonal else []
    return np.array([tap[0], tap[1], *changes, tap[oldest], *of_season])


def _first_prior(taps: Taps, members: int, sources: int) -> Prior:
    """Returns a group's prior before any evidence.

    The kinds are each contrast of another source, each of the channel itself, the calendar, and
    the constant.
    """
    by_kind = np.full((members, 2 * len(_contrasts(taps)) + 2), FIRST_VARIANCE)
    return Prior(by_kind, np.full((members, sources), 1 / sources), by_kind[:, 0])


def _fit_group(
    taps: Taps, rows: Rows, group: int, prior: Prior, updates: int
) -> tuple[np.ndarray, np.ndarray, Prior]:
    """Returns a group's weights of the taps, its weights of the calendar, and its updated prior."""
    contrasts = _contrasts(taps)
    count = len(contrasts)
    members, width = prior.by_source.shape
    dates = rows.calendar.shape[1]
    x = np.hstack([*np.tensordot(contrasts, rows.sources[:, :, group], 1), rows.calendar])
    x *= np.sqrt(rows.weight)[:, None]
    gram = x.T @ x

    # Of each column before the calendar.
    contrast, source = np.divmod(np.arange(count * width), width)
    reach = ((contrasts != 0) * [sum(tap) for tap in taps]).max(axis=1)[contrast]
    crosses = (reach <= 2) | (ROWS_PER_WEIGHT * width * reach <= len(x))
    past = contrasts[contrast, 0] == 0

    regressions = []
    regressors = []
    for member in range(members):
        seen = rows.seen[:, group * members + member]
        itself = source == member
        causal = past | (source < member) | (source >= members)
        used = np.flatnonzero(causal & (crosses | itself))
        columns = np.r_[used, count * width + np.arange(dates), member]  # the target is last
        unseen = x[~seen][:, columns]
        moments = gram[np.ix_(columns, columns)] - unseen.T @ unseen
        kinds = (contrast + count * itself)[used]
        sources = np.r_[source[used], np.full(dates, member)]
        kinds = np.r_[kinds, np.full(dates - 1, 2 * count), 2 * count + 1]
        factors = np.where(sources == member, 1, CROSS_PENALTY)
        regressions.append(Regression(moments, rows.weight[seen].sum(), kinds, sources, factors))
        regressors.append(columns[:-1])

    solutions, prior = _maximise_evidence(regressions, prior, updates)
    weights = np.eye(len(gram), members)  # an innovation is its channel, less the regression
    for member in range(members):
        weights[regressors[member], member] -= solutions[member]
    weights /= np.sqrt(prior.noise + autoregression.LEAST_SPREAD**2)
    by_tap = np.tensordot(contrasts.T, weights[:-dates].reshape(count, width, members), 1)
    return by_tap.reshape(-1, members), weights[-dates:], prior


def _maximise_evidence(
    regressions: Sequence[Regression], prior: Prior, updates: int
) -> tuple[Sequence[PerWeight], Prior]:
    """Returns each regression's weights, and a prior that is nearer to what the data support."""
    for turn in range(updates):
        weights, *tallies = zip(*map(_posterior, regressions, *prior), strict=True)
        noise, kind_free, kind_squares, source_free, source_squares = map(np.array, tallies)
        # Both variances are updated as if one more weight of the usual size had been seen.
        squares = kind_squares * prior.by_kind
        usual = (squares.sum(axis=0) + 1e-9) / (kind_free.sum(axis=0) + 1e-6)
        by_kind = ((squares + usual) / (kind_free + 1)).clip(1e-9, 1e4)
        by_source = prior.by_source
        if turn % 2:
            by_source = (source_squares * by_source + 1 / by_source.shape[1]) / (source_free + 1)
        prior = Prior(by_kind, by_source, noise)
    return weights, prior


def _posterior(
    regression: Regression, by_kind: np.ndarray, by_source: np.ndarray, noise: float
) -> tuple:
    """Returns the posterior mean of the weights, the noise, and four tallies.

    Those are the effective number of free weights and their standardised squares: by kind, and
    then by source.
    """
    from scipy.linalg import lapack  # slow to import, and only fitting needs it

    moments, rows, kind, source, penalty_factor = regression
    gram = moments[:-1, :-1]
    right = moments[:-1, -1]
    sizes = gram.diagonal() / max(rows, 1) + 1e-9
    variance = by_kind[kind] * by_source[source] / sizes
    penalty = penalty_factor * noise / variance + 1e-7 * rows * sizes
    inverse_root, _ = lapack.dtrtri(np.linalg.cholesky(gram + np.diag(penalty)), lower=1)
    weights = inverse_root.T @ (inverse_root @ right)
    free = 1 - penalty * (inverse_root**2).sum(axis=0)
    residual = max(moments[-1, -1] - weights @ (2 * right - gram @ weights), 0)
    noise = (residual + noise) / (max(rows - free.sum(), 0) + 1) + LEAST_NOISE
    tallies = (
        np.bincount(labels, terms, len(variances))
        for labels, variances in ((kind, by_kind), (source, by_source))
        for terms in (free, weights**2 / variance)
    )
    return weights, noise, *tallies


# What follows from the spectra.


def precisions(
    problem: Problem, fitted: PyTree, frequencies: np.ndarray, modes: np.ndarray | None = None
) -> Spectra:
    """Returns the inverse of each channel's spectrum, conditional on all the other channels.

    That is the sum of the squared innovations which a wave in it causes, in its group and later.

    Args:
        problem: The model's form.
        fitted: Its arrays.
        frequencies: In radians a step.
        modes: Mixes of each group's channels, to take in their place.

    Returns:
        A column for each channel, in the equations' order.
    """
    direct, summed = _split_weights(problem, fitted)
    loadings = np.asarray(fitted["loadings"])[..., : summed.shape[2]]
    if modes is not None:
        direct = modes.mT[:, None] @ direct
        loadings = modes.mT @ loadings
    pairs = np.einsum("gfro,ghso->gfrhs", summed, summed)
    later = pairs[::-1].cumsum(axis=0)[::-1] - pairs
    products = np.einsum("gfio,ghio->gifh", direct, direct)
    products += np.einsum("gir,gfrhs,gis->gifh", loadings, later, loadings, optimize=True)
    of_taps = _tap_products(problem.taps, frequencies).reshape(-1, len(frequencies))
    return np.maximum(of_taps.T @ products.reshape(-1, len(of_taps)).T, 1e-3)


def own_shares(problem: Problem, fitted: PyTree) -> Float[np.ndarray, " channels"]:
    """Returns the share of each channel's surprises that the rest of its row does not explain."""
    present = _split_weights(problem, fitted)[0][:, 0]
    inflation = (present**2).sum(axis=2) * (np.linalg.inv(present) ** 2).sum(axis=1)
    return 1 / inflation.ravel()[autoregression.places(problem, fitted)[0]]


def _split_weights(problem: Problem, fitted: PyTree) -> list[Weights]:
    """Returns the weights of each group's channels, and those of its sums."""
    groups, members, _ = problem.grouping
    weights = fitted["weights"].astype(float).reshape(groups, len(problem.taps), -1, members)
    return np.split(weights, [members], axis=2)


def _from_spectra(problem: Problem, fitted: PyTree) -> PyTree:
    """Returns the preconditioner's parts, the variograms, and how channels rely on one another."""
    count = 4 * problem.window
    frequencies = np.pi * (np.arange(count) + 0.5) / count
    direct, _ = _split_weights(problem, fitted)
    modes = _modes(problem, direct)
    of_channels = precisions(problem, fitted, frequencies)
    of_modes = precisions(problem, fitted, frequencies, modes)
    chains = [_nearest_chain(spectra, frequencies) for spectra in (of_channels, of_modes)]
    waves = np.cos(np.outer(np.arange(2 * problem.window + 1), frequencies))
    variogram = (1 - waves) @ (1 / of_channels) / count

    present = direct[:, 0] @ direct[:, 0].mT
    shares = present**2 / np.einsum("gii->gi", present)[..., None] * (1 - np.eye(modes.shape[1]))
    return {
        "modes": modes,
        "chains": np.stack(chains),
        "variograms": np.stack([variogram, variogram]),
        "reliance": shares / (shares.sum(axis=1, keepdims=True) + 1e-12),
    }


def _tap_products(taps: Taps, frequencies: np.ndarray) -> Float[np.ndarray, "taps taps waves"]:
    """Returns the mean product of any two taps of a wave."""
    delays = (np.outer(lag + np.arange(width), frequencies) for lag, width in taps)
    responses = np.array([np.exp(-1j * phases).mean(axis=0) for phases in delays])
    return (responses[:, None] * responses.conj()).real


def _modes(problem: Problem, direct: Weights) -> Float[np.ndarray, "groups members modes"]:
    """Returns the mixes of a group's channels that are independent in slow and in quick waves."""
    of_taps = _tap_products(problem.taps, SLOW_AND_QUICK)
    slow, quick = np.einsum("fhw,gfio,ghjo->wgij", of_taps, direct, direct, optimize=True)
    whitening = np.linalg.inv(np.linalg.cholesky(quick + 1e-6 * np.eye(quick.shape[1])))
    return whitening.mT @ np.linalg.eigh(whitening @ slow @ whitening.mT).eigenvectors


def _nearest_chain(precision: Spectra, frequencies: np.ndarray) -> Float[np.ndarray, "2 channels"]:
    """Returns the shrinkage and coupling of the AR(1) chain that is most like each channel.

    Their spectra are compared on a scale of octaves.
    """
    compared = np.geomspace(2, len(frequencies) - 1, 24).astype(int)
    ratios = np.geomspace(1e-5, 1e2, 30)
    chains = ratios[:, None] + 2 - 2 * np.cos(frequencies[compared])
    misfit = np.log(precision[compared] / chains[..., None])
    best = misfit.var(axis=1).argmin(axis=0)
    coupling = np.exp(np.take_along_axis(misfit.mean(axis=1), best[None], 0)[0])
    return np.stack([coupling * ratios[best], coupling])
