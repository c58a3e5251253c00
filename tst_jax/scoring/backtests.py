"""Scoring a forecaster, beside its baselines, from held-out origins."""

import collections
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from tst_jax.jobs.forecast import classical
from tst_jax.linear import baselines
from tst_jax.linear.baselines import Future
from tst_jax.nn import methods
from tst_jax.scoring import Metrics, intervals
from tst_jax.scoring.errors import Errors
from tst_jax.series import wild
from tst_jax.series.windows import Spans, Windows
from tst_jax.trained import WHOLE, Trained, forecasts

MOST_CELLS = 2**27  # that the windows of a backtest have, in all channels
MOST_HISTORY = 2**24  # cells that the classical forecasters read in it


def affordable(trained: Trained, windows: Windows, share: float = 1) -> Windows:
    """All origins, or on large data an even spread of them."""
    arch = trained.arch
    history = max(arch.history * len(arch.problem.targets), 1)
    most = min(MOST_CELLS // (arch.max_length * arch.channels), MOST_HISTORY // history)
    return windows.at_most(round(share * most))


def score(trained: Trained, windows: Windows) -> tuple[Metrics, Metrics]:
    arch, season, windows = trained.arch, trained.baseline["season"], affordable(trained, windows)
    lag = (*arch.periods.seasons, season)[0]
    units = mase_units(_with_trusted_past(trained, windows), arch.horizon, lag)
    totals: dict[str, Totals] = collections.defaultdict(lambda: Totals(trained))
    for trial in trials(trained, windows):
        truth, unit = every_channel(trained, trial.truth), units[trial.windows.spans.sample, None]
        for name, own in (trial.rivals | trial.model).items():
            totals[name].add(truth, unit, *(every_channel(trained, x) for x in own))
    scores = {name: own.metrics() for name, own in totals.items()}
    model = scores.pop(WHOLE) | {"samples": len(windows)}
    if methods.CLOSED_FORM in scores:
        model[methods.CLOSED_FORM] = scores.pop(methods.CLOSED_FORM)
    last, repeat, ridge, *others = ({"name": name} | own for name, own in scores.items())
    baseline = last | {"seasonal": repeat if season > 1 else last, "ridge": ridge}
    if others:
        baseline["classical"] = min(others, key=lambda own: own.get("mase", own["mae"]))
    return model, baseline


def _with_trusted_past(trained: Trained, windows: Windows) -> Windows:
    """A wild reading before the first origin would swell the unit of MASE, and flatter it."""
    arch, series = trained.arch, windows.series
    sample, first = np.unique(windows.spans.sample, return_index=True)
    past = Spans(sample, 0 * sample, windows.spans.start[first] + arch.window)
    roles = arch.periods.seasons, arch.problem.targets, arch.roles.known
    flags = wild.in_each_series(series, past, trained.bounds, *roles)
    return windows.over(wild.without(series, flags))


class Trial(NamedTuple):
    """What happened after some origins, and what was forecast. All are of the targets alone."""

    windows: Windows
    truth: Future
    model: dict[str, list[Future]]  # whole, with its 90% band; and without any network
    rivals: dict[str, list[Future]]  # by name


def trials(trained: Trained, windows: Windows) -> Iterator[Trial]:
    arch, levels = trained.arch, intervals.scored_levels(trained)
    targets, season = list(arch.problem.targets), trained.baseline["season"]
    standard = trained.statistics.scaler()[targets]
    for part in forecasts.chunks(trained, windows):
        cells = part.longer(max(arch.history, arch.window) + arch.horizon).take()[0]
        truth = wild.blanked(cells[:, -arch.horizon :], trained.bounds)[..., targets]
        cells = forecasts.screened(trained, cells) if arch.history else cells
        past = baselines.carried_forward(standard.apply(cells[:, : -arch.horizon, targets]))
        cheap = {
            "the last value": baselines.seasonal(past, arch.horizon, 1),
            f"a repeat of the last {season} steps": baselines.seasonal(past, arch.horizon, season),
            "ridge regression": baselines.linear(
                past[:, -arch.window :], np.asarray(trained.ridge)
            ),
        }
        rivals = {name: [standard.undo(own)] for name, own in cheap.items()}
        if arch.history:
            members = forecasts.members_for(trained, part, cells)
            model = {WHOLE: forecasts.combined(trained, members, levels)}
            if arch.network:
                model[methods.CLOSED_FORM] = forecasts.combined(trained, members, network=False)
            rivals |= {name: [members.values[..., i]] for i, name in enumerate(classical.NAMES)}
        else:
            model = {WHOLE: forecasts.after(trained, part, levels)}
            if arch.network and arch.head == "corrected":
                alone = trained.all_outputs(methods.linear_part, part)
                alone = trained.in_units(alone, cells[:, : arch.window])
                model[methods.CLOSED_FORM] = [alone[..., targets]]
        yield Trial(part, truth, model, rivals)


def every_channel(trained: Trained, of_targets: Future) -> Future:
    cells = np.full((*of_targets.shape[:2], trained.arch.channels), np.nan)
    cells[..., list(trained.arch.problem.targets)] = of_targets
    return cells


def mase_units(
    windows: Windows, horizon: int, season: int
) -> Float[np.ndarray, "samples channels"]:
    """Each series' mean error of a seasonal repeat before its first origin; NaN if it has none."""
    series = windows.series
    units = np.full((len(series), series.num_channels), np.nan)
    for sample, first in zip(*np.unique(windows.spans.sample, return_index=True), strict=True):
        origin = windows.spans.start[first] + windows.length - horizon
        past = np.asarray(series.values[sample, :origin], float)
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
                reached = len(np.trim_zeros(counts.sum(axis=1), "b"))  # a short file ends sooner
                by_step = sums.sum(axis=1) / counts.sum(axis=1).clip(1)
                scores["by_step"][name] = by_step[:reached].tolist()
        sums, counts = self.totals["mae_in_units"].sum(axis=1).tolist()
        channels = zip(self.errors.trained.channel_names, sums, counts, strict=True)
        return scores | {"mae_by_channel": {name: x / n for name, x, n in channels if n}}
