"""Forecasts from held-out origins, to score a forecaster and to calibrate it."""

from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float

from tst_jax.data.windows import Windows
from tst_jax.linear import baselines
from tst_jax.linear.baselines import Future, Past
from tst_jax.nn import methods
from tst_jax.scoring import Metrics, intervals
from tst_jax.scoring.errors import Errors
from tst_jax.trained import Trained, estimates
from tst_jax.trained.quantiles import Calibration

MOST_CALIBRATING_CELLS = 2**22


def _origins(trained: Trained, parts: Sequence[Windows]) -> list[Windows]:
    most = MOST_CALIBRATING_CELLS // (trained.arch.horizon * trained.arch.channels)
    return [windows.at_most(most // len(parts)) for windows in parts]


def _backtest(trained: Trained, windows: Windows) -> Iterator[tuple[Windows, Future, Past, Future]]:
    """Some origins at a time: the network's outputs, the past, and the targets' future."""
    for part, outputs in trained.outputs(methods.forecast, windows):
        past, truth = np.split(part.take()[0], [trained.arch.window], axis=1)
        truth[..., trained.arch.problem.drivers] = np.nan
        yield part, outputs, past, truth


def blend_weight(trained: Trained, parts: Sequence[Windows]) -> np.float32:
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


def calibrate(trained: Trained, parts: Sequence[Windows]) -> Calibration:
    arch = trained.arch
    ahead, trials = 1 + np.arange(arch.horizon)[:, None], []
    for windows in _origins(trained, parts):
        for _, outputs, _, truth in _backtest(trained, windows):
            errors = truth - trained.scaler.undo(outputs[..., : arch.channels])
            spread = trained.spread(outputs)
            flat = spread < 1e-20 * trained.scaler.scale  # so is its forecast
            trials.append((errors / np.where(flat, np.nan, spread), ahead))
    return intervals.calibrate(trials, arch.channels)


def score(trained: Trained, windows: Windows) -> tuple[Metrics, Metrics]:
    """A backtest from every origin."""
    horizon, season = trained.arch.horizon, trained.baseline["season"]
    standard, levels = trained.statistics.scaler(), intervals.scored_levels(trained)
    units = mase_units(windows, horizon, (*trained.arch.periods.seasons, season)[0])
    model, alone, last, repeat, linear = (Totals(trained) for _ in range(5))
    corrects = trained.arch.network and trained.arch.head == "corrected"
    for part, outputs, past, truth in _backtest(trained, windows):
        unit = units[part.spans.sample, None]
        model.add(truth, unit, *estimates.forecasts(trained, outputs, past, levels))
        if corrects:
            cheap = trained.all_outputs(methods.linear_part, part)
            alone.add(truth, unit, trained.in_units(cheap, past))
        past = baselines.carried_forward(standard.apply(past))
        last.add(truth, unit, standard.undo(baselines.seasonal(past, horizon, 1)))
        repeat.add(truth, unit, standard.undo(baselines.seasonal(past, horizon, season)))
        linear.add(truth, unit, standard.undo(baselines.linear(past, np.asarray(trained.ridge))))
    baseline = {
        "name": "the last value",
        **last.metrics(),
        "seasonal": {"name": f"a repeat of the last {season} steps"} | repeat.metrics(),
        "ridge": {"name": "ridge regression"} | linear.metrics(),
    }
    parts = {methods.CLOSED_FORM: alone.metrics()} if corrects else {}
    return model.metrics() | parts | {"samples": len(windows)}, baseline


def mase_units(
    windows: Windows, horizon: int, season: int
) -> Float[np.ndarray, "samples channels"]:
    """Each series' mean error of a seasonal repeat before its first origin; NaN if it has none."""
    series = windows.series
    units = np.full((len(series), series.num_channels), np.nan)
    for sample, first in zip(*np.unique(windows.spans.sample, return_index=True), strict=True):
        past = np.asarray(series.values[sample, : windows.spans.stop[first] - horizon], float)
        lag = season if len(past) > season else 1
        errors = abs(past[lag:] - past[:-lag])
        units[sample] = np.nansum(errors, axis=0) / np.maximum((errors == errors).sum(axis=0), 1)
    return np.where(units > 0, units, np.nan)


class Totals:
    """Running totals per step ahead and channel."""

    def __init__(self, trained: Trained) -> None:
        self.errors = Errors(trained)
        self.totals: dict[str, np.ndarray] = {}  # sums and counts

    def add(self, truth: Future, unit: np.ndarray, forecast: Future, *band: Future) -> None:
        self.errors.add(errors := forecast - truth)
        terms = {"mae_in_units": abs(errors), "mase": abs(errors) / unit}
        if band:
            terms["coverage"] = ((band[0] <= truth) & (truth <= band[1])) + 0 * truth
        for name, term in terms.items():
            totals = np.array([np.nansum(term, axis=0), (term == term).sum(axis=0)])
            self.totals[name] = self.totals.get(name, 0) + totals

    def metrics(self) -> Metrics:
        scores: Metrics = self.errors.metrics() | {"by_step": {}}
        for name, (sums, counts) in self.totals.items():
            if counts.any():
                scores[name] = float(sums.sum() / counts.sum())
                scores["by_step"][name] = (sums.sum(axis=1) / counts.sum(axis=1).clip(1)).tolist()
        sums, counts = self.totals["mae_in_units"].sum(axis=1).tolist()
        channels = zip(self.errors.trained.channel_names, sums, counts, strict=True)
        return scores | {"mae_by_channel": {name: x / n for name, x, n in channels if n}}
