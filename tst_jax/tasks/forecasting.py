"""Forecasting: the steps that follow a series."""

import math

import numpy as np
from ml_collections import ConfigDict

from tst_jax.errors import InputError
from tst_jax.linear import baselines
from tst_jax.objectives import Estimation, Masking, Reconstruction
from tst_jax.scoring import Metric, backtests, combining
from tst_jax.series import seasons
from tst_jax.series.series import Series
from tst_jax.series.targets import channels_of, target_steps
from tst_jax.series.windows import Spans, Windows, ending_within
from tst_jax.sizing import Description, Values, network
from tst_jax.tasks import cells
from tst_jax.trained import Finished, HeldOut, Trained

METHOD, METRICS = "forecast", (Metric("mase", "MASE"), cells.MSE)
KEYS, FIXED = (*cells.KEYS, "model.forecast_head", "model.closed_form", "data.bounds"), cells.FIXED
answer, score = Trained.in_units, backtests.score

RECIPE = {
    "model.instance_norm": "standard",
    "model.shared_channels": True,
    "model.dropout": 0.3,
    "train.huber_delta": 1.0,
}
CORRECTED = {
    "model.calendar": True,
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
LEAST_HISTORY = 256  # steps for the classical forecasters, if the series has them
LEAST_READINGS = 3000  # of the targets, for a network to be trained
FEW_ORIGINS = 24
BASELINE_CELLS = 2**25


def _head(config: ConfigDict, data: Description) -> Values:
    """The linear forecast is corrected, unless channels are to be read together or unscaled."""
    model = config.model
    plain = model.shared_channels is False or model.instance_norm in ("none", "centre")
    head = model.forecast_head or ("direct" if plain else "corrected")
    if head != "corrected" and (
        config.data.target_column or config.data.known_columns or model.closed_form
    ):
        raise InputError(
            "data.target_column, data.known_columns and model.closed_form need the default "
            "forecaster. Leave model.forecast_head, model.shared_channels and model.instance_norm "
            "unset."
        )
    # Many series may end at different times, and each is wanted from its own end.
    ends = head == "corrected" and data.many and not data.overlapping
    values: Values = {"model.forecast_head": head, "model.closed_form": head == "corrected"}
    return values | ({"validation.split": "ends"} if ends else {})


def _network(config: ConfigDict, data: Description) -> Values:
    """On few readings it would learn only noise, and the held-out ones could not show that."""
    asked = config.effort == "thorough" or config.train.epochs or config.pretrain.epochs
    asked = asked or config.pretrain.init_from or config.data.unlabelled
    readings = data.series * data.typical_length * _targets(config, data)
    futile = config.model.closed_form and readings < LEAST_READINGS and not asked
    return {"model.network": False} if futile else {}


def _window(config: ConfigDict, data: Description) -> Values:
    """The ridge regression and the network read two seasons and a few horizons, if that leaves
    enough origins to learn from. The classical forecasters read more. A window of the user's own
    is read whole by all.
    """
    usual = int(np.clip(data.typical_length // (5 if data.many else 20), 1, 24))
    horizon = config.data.horizon or data.horizon or usual
    room = (data.typical_length - horizon) * (3 if data.many else 1) // 4
    # Where the window decides which series are tested, their readings may not decide the window.
    free = not data.many or config.validation.split in ("ends", "group")
    twice = [2 * season for season in data.seasons if free and season <= LONGEST_SEASON]
    window = recent = max(1, min(max(96, 7 * horizon // 2, *twice), room))
    if config.model.closed_form:
        cycles = [4 * season for season in data.seasons if season <= seasons.LONGEST_FOUND]
        window = max(recent, min(data.longest, max((LEAST_HISTORY, *cycles))))
    recent = recent if config.data.window in (None, window) else config.data.window
    return {"data.horizon": horizon, "data.window": window, "model.max_length": recent + horizon}


def _origins(config: ConfigDict, data: Description) -> Values:
    """A short series is tested on a horizon and a half, or else on its last third."""
    if not config.model.closed_form or data.has_test or config.validation.split == "ends":
        return {}
    share = min(1.5 * config.data.horizon / data.typical_length, 1 / 3)
    return {"data.test_fraction": round(max(share, 0.15), 2)}


def _targets(config: ConfigDict, data: Description) -> int:
    inputs = len(config.data.known_columns) + len(config.data.static_columns)
    return len(config.data.target_column or ()) or max(1, data.channels - inputs)


def _correction(config: ConfigDict, data: Description) -> Values:
    """A correction overfits soon, so it is small and held back. With several series, less so."""
    if config.model.forecast_head != "corrected":
        return {}
    values: Values = CORRECTED | (SEVERAL if data.series > 1 else {})
    if config.model.input in (None, "conv"):
        values |= {"model.stride": -(-network.input_length(config, data) // MOST_TOKENS)}
    return values | {"train.batch_size": min(data.examples, max(16, 128 // _targets(config, data)))}


def _encoder(config: ConfigDict, data: Description) -> Values:
    """It runs once for each channel that shares it, so it is narrow."""
    few = config.model.forecast_head == "corrected" and _targets(config, data) < 4
    return network.encoder(config, data, 32 if few else 16 if config.model.shared_channels else 64)


def _schedule(config: ConfigDict, data: Description) -> Values:
    """A correction gets a few passes over the origins."""
    if config.model.forecast_head != "corrected":
        return network.schedule(config, data, 2e12)
    steps = int(np.clip(MOST_PASSES * data.examples / config.train.batch_size, 200, 3000))
    targets = (0,) * _targets(config, data)
    return network.schedule(config, data, 5e12, steps, head="corrected", targets=targets)


CUTTING = (_head, _network, _window, _origins, cells.catching_up)
RULES = (_correction, RECIPE, network.COMMON, _encoder, _schedule)


def examples(config: ConfigDict, series: Series, spans: Spans, scoring: bool) -> Windows:
    """When `scoring`, a forecast may look back past the start of its span; its targets never do."""
    length, horizon = config.model.max_length, config.data.horizon
    window, classical = length - horizon, config.model.closed_form
    history = np.full(len(spans), window)
    if config.model.forecast_head == "corrected" and len(series) > 1:  # short series count too
        history = np.clip(spans.stop - horizon, min(2, window), max(window // 3, min(2, window)))
    elif classical and (spans.stop - spans.start <= window).all() and not scoring:
        history[:] = 1
    elif classical and scoring:
        history = np.minimum(history, np.where(spans.start, spans.start, spans.stop // 2)).clip(1)
    earliest = horizon + (np.maximum(spans.start, history) if scoring else spans.start + history)
    # Where origins are few, those count too whose horizon runs past the span. The rest is padding.
    whole = (spans.stop + 1 - earliest).clip(0)
    overruns = classical & ((whole == 0) | (whole.sum() < FEW_ORIGINS))
    reach = Spans(spans.sample, spans.start, spans.stop + (horizon - 1) * overruns)
    at, ends = ending_within(series, reach, earliest, length).spans, series.lengths.copy()
    ends[spans.sample] = spans.stop
    windows = Windows(series, Spans(at.sample, at.start, at.stop.clip(0, ends[at.sample])), length)
    ahead = windows.spans.stop - at.start - window
    return windows[windows.count(target_steps(series, channels_of(config, series)[0]), ahead) > 0]


def prepare(trained: Trained, fit: Windows, everything: Windows) -> Trained:
    config, (targets, known) = trained.settings, channels_of(trained.settings, fit.series)
    trained = _with_baselines(trained, everything if config.train.refit else fit, list(targets))
    if config.model.forecast_head != "corrected":
        return trained.with_head("flat" if config.model.forecast_head == "direct" else "steps")
    cycles = seasons.cycles(fit) if config.model.calendar else ()
    several = len(set(fit.series.sample_ids)) > 1  # a corpus's sample has stretches of each
    history = config.data.window if config.model.closed_form else 0
    return trained.with_head(
        "corrected", cycles=cycles, targets=targets, known=known, relative=several, history=history
    )


def _with_baselines(trained: Trained, windows: Windows, targets: list[int]) -> Trained:
    config, series, standard = trained.settings, windows.series, trained.statistics.scaler()
    if targets:
        series, standard = series.replace(values=series.values[..., targets]), standard[targets]
        windows = Windows(series, windows.spans, windows.length)

    def past_and_future(windows: Windows) -> list[np.ndarray]:
        values = windows.at_most(BASELINE_CELLS // math.prod(windows.shape)).take()[0]
        return np.split(standard.apply(values), [-config.data.horizon], axis=1)

    season, weights = baselines.fit(*past_and_future(windows))
    if config.model.closed_form:
        fitting = [n for n in trained.arch.periods.seasons if n <= config.data.window] or [1]
        longer = windows.longer(config.data.window + config.data.horizon)
        past, future = past_and_future(longer.at_most(1000))
        season = baselines.best_season(past, future, fitting)
    return trained.replace(ridge=weights, baseline={"season": season})


def finish(trained: Trained, held_out: HeldOut) -> Finished:
    return (combining.finish if trained.arch.history else cells.finish)(trained, held_out)


def objective(trained: Trained) -> Reconstruction:
    arch, delta = trained.arch, trained.settings.train.huber_delta
    masking = Masking(horizon=arch.horizon, keep_channels=arch.roles.known)
    if arch.intervals:
        return Estimation(masking, delta, arch.channels, arch.roles.targets)
    return Reconstruction(masking, delta)
