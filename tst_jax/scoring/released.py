"""The blend weights of `model.fill=linear`, and of forecasters without `model.closed_form`."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from jaxtyping import Float

from tst_jax.linear.baselines import Future, Past
from tst_jax.nn import methods
from tst_jax.scoring import intervals
from tst_jax.scoring.backtests import mase_units
from tst_jax.scoring.outages import Trial, line
from tst_jax.series.windows import Windows
from tst_jax.trained import Trained, filling
from tst_jax.trained.quantiles import Calibration

CLEARLY_AHEAD = 0.75
MOST_CALIBRATING_CELLS = 2**22


def blend_weight(trained: Trained, trials: Iterable[Trial]) -> Float[np.ndarray, "2 channels"]:
    """How far each channel does well to leave the line for the model, by least squares."""
    products, squares = np.zeros((2, 2, trained.arch.channels))
    for name, _, given, truth, outputs in trials:
        if name in ("short", "medium"):
            straight, model = line(trained, given), filling.in_gaps(trained, outputs, given)
            away, row = model - straight + 0 * truth, int(name == "medium")
            products[row] += np.nansum(away * (truth - straight), axis=(0, 1))
            squares[row] += np.nansum(away**2, axis=(0, 1))
    best = np.divide(products, squares, out=np.ones_like(squares), where=squares > 0)
    # Where the model is clearly ahead, holding it back would cost more in the longest outages.
    return np.where(best > CLEARLY_AHEAD, 1, best.clip(0)).astype(np.float32)


def _origins(trained: Trained, parts: Sequence[Windows]) -> list[Windows]:
    most = MOST_CALIBRATING_CELLS // (trained.arch.horizon * trained.arch.channels)
    return [windows.at_most(most // len(parts)) for windows in parts]


def _backtest(trained: Trained, windows: Windows) -> Iterator[tuple[Windows, Future, Past, Future]]:
    """Some origins at a time: the network's outputs, the past, and the targets' future."""
    for part, outputs in trained.outputs(methods.forecast, windows):
        past, truth = np.split(part.take()[0], [trained.arch.window], axis=1)
        truth[..., trained.arch.problem.drivers] = np.nan
        yield part, outputs, past, truth


def share_of_correction(trained: Trained, parts: Sequence[Windows]) -> np.float32:
    """The share of the network's correction under which the errors are least."""
    arch, shares = trained.arch, np.linspace(0, 1, 11)
    totals = 0 * shares
    for windows in _origins(trained, parts):
        units = mase_units(windows, arch.horizon, arch.season)
        for part, outputs, _, truth in _backtest(trained, windows):
            cheap = trained.all_outputs(methods.linear_part, part)
            unit, truth = units[part.spans.sample, None], trained.scaler.apply(truth)
            for i, share in enumerate(shares):
                errors = cheap + share * (outputs[..., : arch.channels] - cheap) - truth
                relative = abs(errors) * trained.scaler.scale / unit
                totals[i] += np.nansum(relative if arch.roles.relative else errors**2)
    return np.float32(shares[totals.argmin()] if totals.any() else 1)


def calibrate_forecasts(trained: Trained, parts: Sequence[Windows]) -> Calibration:
    arch = trained.arch
    ahead, trials = 1 + np.arange(arch.horizon)[:, None], []
    for windows in _origins(trained, parts):
        for _, outputs, _, truth in _backtest(trained, windows):
            errors = truth - trained.scaler.undo(outputs[..., : arch.channels])
            spread = trained.spread(outputs)
            flat = spread < 1e-20 * trained.scaler.scale  # so is its forecast
            trials.append((errors / np.where(flat, np.nan, spread), ahead))
    return intervals.calibrate(trials, arch.channels)
