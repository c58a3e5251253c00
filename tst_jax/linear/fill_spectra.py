"""What follows from each channel's spectrum in an autoregression, given all the other channels."""

import numpy as np
from jaxtyping import Float, PyTree

from tst_jax.linear import fill
from tst_jax.linear.fill import Problem

Spectra = Float[np.ndarray, "frequencies channels"]


def derived(problem: Problem, fitted: PyTree) -> PyTree:
    """The preconditioner's chains, the variograms, and how much channels rely on each other."""
    groups, members, _ = problem.grouping
    weights = fitted["weights"].reshape(groups, len(problem.taps), -1, members)
    count = 4 * problem.window
    frequencies = np.pi * (np.arange(count) + 0.5) / count
    precision = _precision(problem, weights, fill.equations(fitted).loadings, frequencies)
    waves = np.cos(np.outer(np.arange(2 * problem.window + 1), frequencies))
    variogram = (1 - waves) @ (1 / precision) / count

    present = weights[:, 0, :members] @ weights[:, 0, :members].swapaxes(1, 2)
    shares = present**2 / np.einsum("gii->gi", present)[..., None] * (1 - np.eye(members))
    return {
        "chain": _nearest_chain(precision, frequencies),
        "variograms": np.stack([variogram, variogram]),
        "reliance": shares / (shares.sum(axis=1, keepdims=True) + 1e-12),
    }


def _precision(
    problem: Problem,
    weights: Float[np.ndarray, "groups taps sources members"],
    loadings: Float[np.ndarray, "groups members sums"],
    frequencies: np.ndarray,
) -> Spectra:
    """The squared innovations that a wave in one channel causes, in its group and in later ones."""
    direct, summed = np.split(weights, [weights.shape[3]], axis=2)
    pairs = np.einsum("gfro,ghso->gfrhs", summed, summed)
    later = pairs[::-1].cumsum(axis=0)[::-1] - pairs
    products = np.einsum("gfio,ghio->gifh", direct, direct)
    products += np.einsum("gir,gfrhs,gis->gifh", loadings, later, loadings, optimize=True)
    delays = (lag + np.arange(width) for lag, width in problem.taps)
    responses = np.array([np.exp(-1j * np.outer(own, frequencies)).mean(axis=0) for own in delays])
    both = (responses[:, None] * responses.conj()).real.reshape(-1, len(frequencies))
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
