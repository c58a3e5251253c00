"""What follows from each channel's spectrum in an autoregression, given all the other channels."""

import numpy as np
from jaxtyping import Float, PyTree

from tst_jax.linear import fill
from tst_jax.linear.fill import Problem

SLOW_AND_QUICK = np.array([0.05, 1.0])  # radians in a step

Weights = Float[np.ndarray, "groups taps sources members"]
Spectra = Float[np.ndarray, "frequencies channels"]


def derived(problem: Problem, fitted: PyTree) -> PyTree:
    """The preconditioner's parts, the variograms, and how much channels rely on each other."""
    groups, members, _ = problem.grouping
    weights = fitted["weights"].reshape(groups, len(problem.taps), -1, members)
    count = 4 * problem.window
    frequencies = np.pi * (np.arange(count) + 0.5) / count
    direct, summed = np.split(weights, [members], axis=2)
    loadings, modes = fill.equations(fitted).loadings, _modes(problem, direct)
    precision, of_modes = (
        _precision(problem, mix[:, None] @ direct, summed, mix @ loadings, frequencies)
        for mix in (np.eye(members)[None], modes.swapaxes(1, 2))
    )
    waves = np.cos(np.outer(np.arange(2 * problem.window + 1), frequencies))
    variogram = (1 - waves) @ (1 / precision) / count

    present = direct[:, 0] @ direct[:, 0].swapaxes(1, 2)
    shares = present**2 / np.einsum("gii->gi", present)[..., None] * (1 - np.eye(members))
    return {
        "modes": modes,
        "chains": np.stack([_nearest_chain(own, frequencies) for own in (precision, of_modes)]),
        "variograms": np.stack([variogram, variogram]),
        "reliance": shares / (shares.sum(axis=1, keepdims=True) + 1e-12),
    }


def precisions(problem: Problem, fitted: PyTree, frequencies: np.ndarray) -> Spectra:
    groups, members, _ = problem.grouping
    weights = fitted["weights"].astype(float).reshape(groups, len(problem.taps), -1, members)
    direct, summed = np.split(weights, [members], axis=2)
    loadings = np.asarray(fill.equations(fitted).loadings)
    return _precision(problem, direct, summed, loadings, frequencies)


def _responses(problem: Problem, frequencies: np.ndarray) -> Float[np.ndarray, "taps taps waves"]:
    """The mean product of two taps of a wave."""
    delays = (lag + np.arange(width) for lag, width in problem.taps)
    each = np.array([np.exp(-1j * np.outer(own, frequencies)).mean(axis=0) for own in delays])
    return (each[:, None] * each.conj()).real


def _modes(problem: Problem, direct: Weights) -> Float[np.ndarray, "groups members modes"]:
    """The mixes of a group's channels that are independent in both slow and quick waves."""
    both = _responses(problem, SLOW_AND_QUICK)
    slow, quick = np.einsum("fhw,gfio,ghjo->wgij", both, direct, direct, optimize=True)
    whitening = np.linalg.inv(np.linalg.cholesky(quick + 1e-6 * np.eye(quick.shape[1])))
    return whitening.swapaxes(1, 2) @ np.linalg.eigh(whitening @ slow @ whitening.swapaxes(1, 2))[1]


def _precision(
    problem: Problem,
    direct: Weights,
    summed: Weights,
    loadings: Float[np.ndarray, "groups members sums"],
    frequencies: np.ndarray,
) -> Spectra:
    """The squared innovations that a wave in one channel causes, in its group and in later ones."""
    pairs = np.einsum("gfro,ghso->gfrhs", summed, summed)
    later = pairs[::-1].cumsum(axis=0)[::-1] - pairs
    products = np.einsum("gfio,ghio->gifh", direct, direct)
    products += np.einsum("gir,gfrhs,gis->gifh", loadings, later, loadings, optimize=True)
    both = _responses(problem, frequencies).reshape(-1, len(frequencies))
    return np.maximum(both.T @ products.reshape(-1, len(both)).T, 1e-3)


def _nearest_chain(precision: Spectra, frequencies: np.ndarray) -> Float[np.ndarray, "2 channels"]:
    """The anchor and tie whose spectrum is most like each channel's, on a scale of octaves."""
    some = np.geomspace(2, len(frequencies) - 1, 24).astype(int)
    ratios = np.geomspace(1e-5, 1e2, 30)
    chains = ratios[:, None] + 2 - 2 * np.cos(frequencies[some])
    misfit = np.log(precision[some] / chains[..., None])
    best = misfit.var(axis=1).argmin(axis=0)
    tie = np.exp(np.take_along_axis(misfit.mean(axis=1), best[None], 0)[0])
    return np.stack([tie * ratios[best], tie])
