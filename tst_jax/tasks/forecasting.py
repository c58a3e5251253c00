"""Forecasting: the steps that follow a series."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, PyTree
from ml_collections import ConfigDict

from tst_jax.config import settled
from tst_jax.data import seasons, windows
from tst_jax.data.series import Series, Values, channel_number
from tst_jax.data.windows import Spans, Windows
from tst_jax.errors import InputError
from tst_jax.nn import methods
from tst_jax.objectives import Estimation, Masking, Reconstruction
from tst_jax.tasks import backtests, cells, intervals, linear_fits, sizing
from tst_jax.tasks.sizing import Description
from tst_jax.tasks.trained import Metrics, Trained

METHOD = "forecast"
FIXED = cells.FIXED
RECIPE = {
    "model.instance_norm": "standard",
    "model.shared_channels": True,
    "model.dropout": 0.3,
    "train.huber_delta": 1.0,
}
CORRECTED = {
    "model.num_blocks": 1,
    "model.dropout": 0.5,
    "train.learning_rate": 2e-3,
    "train.weight_decay": 1.0,
    "train.huber_delta": 0.3,
}
MOST_PASSES = 7  # over every origin; neighbouring ones are so alike that more only overfit
MOST_TOKENS = 16
SEVERAL = {"data.scaling": "size", "model.dropout": 0.2, "train.weight_decay": 0.3}
LONGEST_SEASON = 200  # of which the look-back holds two
MOST_CALIBRATING_CELLS = 2**22

Future = Float[np.ndarray, "n horizon channels"]


def size_windows(config: ConfigDict, data: Description) -> ConfigDict:
    typical, many, model = data.typical_length, data.series >= sizing.MANY_SERIES, config.model
    usual = int(np.clip(typical // (5 if many else 20), 1, 24))
    horizon = config.data.horizon or data.horizon or usual
    room = (typical - horizon) * (3 if many else 1) // 4
    twice = [2 * season for season in data.seasons if season <= LONGEST_SEASON]
    window = max(1, min(max(96, 7 * horizon // 2, *twice), room))
    plain = model.shared_channels is False or model.instance_norm in ("none", "centre")
    config = settled(config, {"model.forecast_head": "direct" if plain else "corrected"})
    if config.model.forecast_head == "corrected":
        config = settled(config, {"validation.split": "ends"} if many else {})
    elif config.data.target_column or config.data.known_columns:
        raise InputError(
            "data.target_column and data.known_columns need the default forecaster. Leave "
            "model.forecast_head, model.shared_channels and model.instance_norm unset."
        )
    return cells.catching_up(settled(config, {"data.horizon": horizon, "data.window": window}))


def channels_of(config: ConfigDict, series: Series) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Those to forecast, and those whose future is known."""
    names, data = series.channel_names, config.data
    known = {i for name in data.known_columns for i in _with_categories(names, name)}
    static = {i for name in data.static_columns for i in _with_categories(names, name)}
    named = [channel_number(names, name, "data.target_column") for name in data.target_column or ()]
    rest = [i for i in range(len(names)) if i not in known | static]
    targets = tuple(dict.fromkeys(named or rest))
    if not targets or (known | static) & set(targets):
        raise InputError(
            "A channel cannot be both forecast and known beforehand. Take the target out of "
            "data.known_columns and data.static_columns."
        )
    return targets if targets != tuple(range(len(names))) else (), tuple(sorted(known))


def _with_categories(names: Sequence[str], column: str) -> list[int]:
    own = [i for i, name in enumerate(names) if name.casefold().startswith(f"{column.casefold()}=")]
    return own or [channel_number(names, column, "data.known_columns")]


def target_steps(series: Series, targets: Sequence[int]) -> Bool[np.ndarray, "samples time"]:
    """Where some target has a reading."""
    return (
        ~np.isnan(series.values[..., list(targets)]).all(axis=2)
        if targets
        else series.observed_steps
    )


def examples(config: ConfigDict, series: Series, spans: Spans, scoring: bool) -> Windows:
    """When `scoring`, a forecast may look back past the start of its span; its targets never do."""
    window, horizon = config.data.window, config.data.horizon
    history = np.full(len(spans), window)
    if config.model.forecast_head == "corrected" and len(series) > 1:  # short series count too
        history = np.clip(spans.stop - horizon, min(2, window), max(window // 3, min(2, window)))
    earliest = horizon + (np.maximum(spans.start, history) if scoring else spans.start + history)
    found = windows.ending_within(series, spans, earliest, window + horizon)
    return found[found.count(target_steps(series, channels_of(config, series)[0]), horizon) > 0]


def size(config: ConfigDict, data: Description) -> ConfigDict:
    if config.model.forecast_head != "corrected":
        config = settled(config, RECIPE)
        config = sizing.encoder(config, data, width=16 if config.model.shared_channels else 64)
        return sizing.schedule(config, data, flops=2e12, steps=2000)
    inputs = len(config.data.known_columns) + len(config.data.static_columns)
    targets = len(config.data.target_column or ()) or max(1, data.channels - inputs)
    stride = -(-config.data.window // MOST_TOKENS)
    own = {"model.stride": stride} if config.model.input in (None, "conv") else {}
    own["train.batch_size"] = min(data.examples, max(16, 128 // targets))
    config = settled(config, RECIPE | CORRECTED | own | (SEVERAL if data.series > 1 else {}))
    config = sizing.encoder(config, data, width=32 if targets < 4 else 16)
    steps = int(np.clip(MOST_PASSES * data.examples / config.train.batch_size, 200, 3000))
    return sizing.schedule(config, data, 5e12, steps, head="corrected", targets=(0,) * targets)


def prepare(trained: Trained, fit: Windows, everything: Windows) -> Trained:
    config, series = trained.settings, fit.series
    seen, (targets, known) = everything if config.train.refit else fit, channels_of(config, series)
    season, weights = backtests.fit_baselines(
        seen, trained.statistics.scaler(), config.data.horizon, targets
    )
    trained = trained.replace(ridge=weights, baseline={"season": season})
    if (head := config.model.forecast_head) != "corrected":
        return trained.with_head("flat" if head == "direct" else "steps")
    return trained.with_head(
        head,
        seasons=seasons.find(series),
        cycles=seasons.cycles(fit),
        targets=targets,
        known=known,
        relative=len(series) > 1,
    )


def objective(trained: Trained) -> Reconstruction:
    arch, delta = trained.arch, trained.settings.train.huber_delta
    masking = Masking(horizon=arch.horizon, keep_channels=arch.known)
    if arch.intervals:
        return Estimation(masking, delta, arch.channels, arch.targets)
    return Reconstruction(masking, delta)


closed_form = linear_fits.forecast


def in_units(
    trained: Trained, outputs: Future, past: Values, levels: Sequence[float]
) -> list[Future]:
    """The forecast, and then each quantile."""
    shifts: Iterable[Any] = ()
    if levels:
        ahead = 1 + np.arange(trained.arch.horizon)[:, None]
        shifts = intervals.offsets(trained.calibration, trained.spread(outputs), ahead, levels)
    return [trained.in_units(outputs, past, shift) for shift in (0, *shifts)]


def _backtest(trained: Trained, found: Windows) -> Iterator[tuple[Windows, Future, Values, Future]]:
    """Some origins at a time: the network's outputs, the past, and the targets' future."""
    for part, outputs in trained.outputs(methods.forecast, found):
        past, truth = np.split(part.take()[0], [trained.arch.window], axis=1)
        truth[..., trained.arch.drivers] = np.nan
        yield part, outputs, past, truth


def weigh(trained: Trained, found: Windows) -> PyTree:
    """The share of the network's correction under which the errors are least."""
    arch, shares = trained.arch, np.linspace(0, 1, 11)
    found = found.at_most(MOST_CALIBRATING_CELLS // (arch.horizon * arch.channels))
    units, totals = backtests.mase_units(found, arch.horizon, arch.season), 0 * shares
    for part, outputs, _, truth in _backtest(trained, found):
        cheap, truth = trained.all_outputs(methods.linear_part, part), trained.scaler.apply(truth)
        unit = units[part.spans.sample, None] / trained.scaler.scale
        for i, share in enumerate(shares):
            errors = cheap + share * (outputs[..., : arch.channels] - cheap) - truth
            totals[i] += np.nansum(abs(errors) / unit if arch.relative else errors**2)
    return {"trust": np.float32(shares[totals.argmin()])} if totals.any() else {}


def calibrate(trained: Trained, found: Windows) -> intervals.Calibration:
    arch = trained.arch
    found = found.at_most(MOST_CALIBRATING_CELLS // (arch.horizon * arch.channels))
    ahead, trials = 1 + np.arange(arch.horizon)[:, None], []
    for _, outputs, _, truth in _backtest(trained, found):
        with np.errstate(all="ignore"):
            errors = truth - trained.scaler.undo(outputs[..., : arch.channels])
            flat = trained.spread(outputs) < 1e-20 * trained.scaler.scale  # so is its forecast
            trials.append((np.where(flat, np.nan, errors / trained.spread(outputs)), ahead))
    return intervals.calibrate(trials, arch.channels)


def score(trained: Trained, found: Windows) -> tuple[Metrics, Metrics]:
    """A backtest from every origin."""
    horizon, season = trained.arch.horizon, trained.baseline["season"]
    standard, levels = trained.statistics.scaler(), intervals.SCORED if trained.calibration else ()
    units = backtests.mase_units(found, horizon, (*trained.arch.seasons, season)[0])
    model, last, repeat, linear = (backtests.Backtest(trained) for _ in range(4))
    for part, outputs, past, truth in _backtest(trained, found):
        unit = units[part.spans.sample, None]
        model.add(truth, unit, *in_units(trained, outputs, past, levels))
        past = backtests.carried_forward(standard.apply(past))
        last.add(truth, unit, standard.undo(backtests.seasonal(past, horizon, 1)))
        repeat.add(truth, unit, standard.undo(backtests.seasonal(past, horizon, season)))
        linear.add(truth, unit, standard.undo(backtests.ridge(past, np.asarray(trained.ridge))))
    baseline = {
        "name": "the last value",
        **last.metrics(),
        "seasonal": {"name": f"a repeat of the last {season} steps"} | repeat.metrics(),
        "ridge": {"name": "ridge regression"} | linear.metrics(),
    }
    return model.metrics() | {"samples": len(found)}, baseline
