"""Forecasting: the steps that follow a series. This file has its defaults, and how it is trained.

`members.py` says how a forecast is made: from the classical forecasters of `classical.py`, the
regression of `ridge.py` and the network of `network.py`. `backtests.py` weighs and scores them.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Float, PyTree
from ml_collections import ConfigDict

from tst_jax.config import changed
from tst_jax.config.sizing import MANY_SERIES, WITHOUT_LABELS, Description, Values, catching_up
from tst_jax.core import sizing
from tst_jax.core.job import MSE, Job, Metric, Picture, Shown, fit_filler
from tst_jax.core.model import Fitted
from tst_jax.core.objectives import Estimation, Masking, Reconstruction
from tst_jax.errors import InputError, listing
from tst_jax.jobs.forecast import backtests, dynamic, members, ridge
from tst_jax.jobs.forecast.answers import Forecast
from tst_jax.jobs.forecast.members import BlendedState, Forecaster, ForecasterState, ZeroShotState
from tst_jax.jobs.forecast.network import CorrectedRidge, Extrapolator, StepsAhead, correction_flops
from tst_jax.nn import TimeSeriesTransformer
from tst_jax.series import Series, channel_number, folded, seasons, wild
from tst_jax.series.examples import Scale
from tst_jax.series.windows import Spans, Windows, ending_within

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
LONGEST_LOOK_BACK = 1024  # of the ridge regression, whose cost grows with its cube
LEAST_HISTORY = 256  # steps for the classical forecasters, if the series has them
LEAST_READINGS = 3000  # of the targets, for a network to be trained
FEW_ORIGINS = 24
LONGEST_ZERO_SHOT = 2048  # twice the longest horizon that Chronos-2 was trained for
LEAST_HORIZONS = 4  # in a series of at least `LEAST_HISTORY` steps, for a dynamic regression
SEASONS = (4, 7, 12, 24, 48, 52, 96, 144, 168, 288)  # for a repeat, where none is looked for


def _head(config: ConfigDict, data: Description) -> Values:
    """Chooses the head. It corrects a regression, unless channels go together or unscaled."""
    model = config.model
    plain = model.shared_channels is False or model.instance_norm in ("none", "centre")
    head = model.forecast_head or ("direct" if plain else "corrected")
    needs_default = config.data.target_column or config.data.known_columns or model.closed_form
    if needs_default and head != "corrected":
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
    """Leaves the network out on few readings.

    It would learn only noise, and the held-out ones could not show that.
    """
    asked = config.train.epochs or config.pretrain.epochs
    asked = asked or config.pretrain.init_from or config.data.unlabelled
    readings = data.series * data.typical_length * _targets(config, data)
    futile = config.model.closed_form and readings < LEAST_READINGS and not asked
    return {"model.network": False} if futile else {}


def _window(config: ConfigDict, data: Description) -> Values:
    """Chooses the horizon, and how far back each member reads.

    The ridge regression and the network read two seasons and a few horizons, if that leaves enough
    origins to learn from. The other members read more. All read a user's whole window.
    """
    horizon = config.data.horizon or data.horizon or _usual_horizon(data.typical_length, data.many)
    room = (data.typical_length - horizon) * (3 if data.many else 1) // 4
    # Where the window decides which series are tested, their readings may not decide the window.
    free = not data.many or config.validation.split in ("ends", "group")
    twice = [2 * season for season in data.seasons if free and season <= LONGEST_SEASON]
    window = recent = max(1, min(max(96, 7 * horizon // 2, *twice), room))
    if config.model.closed_form:
        longest = max(seasons.LONGEST_FOUND, horizon)
        cycles = [dynamic.CYCLES * season for season in data.seasons if season <= longest]
        window = max(recent, min(data.longest, max((LEAST_HISTORY, *cycles))))
        recent = min(recent, LONGEST_LOOK_BACK)
    recent = recent if config.data.window in (None, window) else config.data.window
    return {"data.horizon": horizon, "data.window": window, "model.max_length": recent + horizon}


def _usual_horizon(length: int, many: bool) -> int:
    """Returns a horizon that leaves room for several in a series of this length."""
    return int(np.clip(length // (5 if many else 20), 1, 24))


def _origins(config: ConfigDict, data: Description) -> Values:
    """Sizes the test part. A short series gives a horizon and a half, or else its last third."""
    if not config.model.closed_form or data.has_test or config.validation.split == "ends":
        return {}
    share = min(1.5 * config.data.horizon / data.typical_length, 1 / 3)
    return {"data.test_fraction": round(max(share, 0.15), 2)}


def _targets(config: ConfigDict, data: Description) -> int:
    """Returns how many channels are forecast."""
    inputs = len(config.data.known_columns) + len(config.data.static_columns)
    return len(config.data.target_column or ()) or max(1, data.channels - inputs)


def _correction(config: ConfigDict, data: Description) -> Values:
    """Keeps a correction small and held back, since it overfits soon. With several series, less."""
    if config.model.forecast_head != "corrected":
        return {}
    values: Values = CORRECTED | (SEVERAL if data.series > 1 else {})
    if config.model.input in (None, "conv"):
        values |= {"model.stride": -(-sizing.input_length(config, data) // MOST_TOKENS)}
    return values | {"train.batch_size": min(data.examples, max(16, 128 // _targets(config, data)))}


def _encoder(config: ConfigDict, data: Description) -> Values:
    """Sizes the encoder. It is narrow, since it runs once for each channel that shares it."""
    few = config.model.forecast_head == "corrected" and _targets(config, data) < 4
    return sizing.encoder(config, data, 32 if few else 16 if config.model.shared_channels else 64)


def _schedule(config: ConfigDict, data: Description) -> Values:
    """Sizes the training. A correction gets a few passes over the origins."""
    if config.model.forecast_head != "corrected":
        return sizing.schedule(config, data, 2e12)
    targets = _targets(config, data)

    def cost(encoder: TimeSeriesTransformer) -> int:
        """Returns a sample's arithmetic with this encoder."""
        head = correction_flops(encoder, targets, config.data.horizon)
        return sizing.encoder_flops(encoder, data.channels, targets) + head

    steps = int(np.clip(MOST_PASSES * data.examples / config.train.batch_size, 200, 3000))
    return sizing.schedule(config, data, 5e12, steps, cost)


def channels_of(config: ConfigDict, series: Series) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Returns the channels to forecast, and those whose future is known."""
    names = series.channel_names
    data = config.data
    known = _with_categories(names, data.known_columns)
    inputs = known | _with_categories(names, data.static_columns)
    named = [channel_number(names, name, "data.target_column") for name in data.target_column or ()]
    rest = [i for i in range(len(names)) if i not in inputs]
    targets = tuple(dict.fromkeys(named or rest))
    if not targets or inputs & set(targets):
        raise InputError(
            "A channel cannot be both forecast and known beforehand. Take the target out of "
            "data.known_columns and data.static_columns."
        )
    return targets, tuple(sorted(known))


def _with_categories(names: Sequence[str], columns: Sequence[str]) -> set[int]:
    """Returns the channels of these columns. One of words has a channel for each, as `sky=rain`."""
    channels = set()
    for column in columns:
        coded = [i for i, name in enumerate(names) if folded(name).startswith(f"{folded(column)}=")]
        channels.update(coded or [channel_number(names, column, "data.known_columns")])
    return channels


def _require_filled_plans(config: ConfigDict, series: Series) -> None:
    """Refuses a column of discounts that is blank on ordinary days, as it would seem always on."""
    targets, known = channels_of(config, series)
    steps = series.only(targets).observed_steps
    sparse = [series.channel_names[i] for i in known if _may_omit_zeros(series.values[steps, i])]
    if sparse:
        raise InputError(
            f"{series.name} has mostly empty cells in {listing(sparse)}, which could mean that "
            "nothing happened or that the number is unknown. Write 0 in them, or the number."
        )


def _may_omit_zeros(plan: Float[np.ndarray, " steps"]) -> bool:
    """Returns whether a column's few values are unrelated, unlike a series of measurements."""
    values = plan[~np.isnan(plan)]
    if not 0 < 2 * len(values) < len(plan) or (values == 0).any():
        return False
    return bool(np.square(np.diff(values)).sum() >= np.square(values - values.mean()).sum() - 1e-9)


def screen(config: ConfigDict, series: Series, spans: Spans) -> wild.Flags:
    """Flags the targets' wild readings, by fences for each series."""
    bounds = wild.parsed_bounds(config.data.bounds, series.channel_names)
    periods = seasons.find(series, spans)
    return wild.in_each_series(series, spans, bounds, periods, *channels_of(config, series))


def examples(config: ConfigDict, series: Series, spans: Spans, scoring: bool) -> Windows:
    """Returns a window for each origin that has a target to learn from, or to score.

    Args:
        config: That of the run, with its window and horizon.
        series: The data.
        spans: The part of it in which all that is forecast lies.
        scoring: Whether a forecast may look back past the start of its span.
    """
    length = config.model.max_length
    horizon = config.data.horizon
    window = length - horizon
    classical = config.model.closed_form
    history = window  # the steps that an origin needs before it
    if config.model.forecast_head == "corrected" and len(series) > 1:  # short series count too
        history = (spans.stop - horizon).clip(max=window // 3).clip(min(2, window))
    elif classical and (spans.stop - spans.start <= window).all() and not scoring:
        history = 1
    elif classical and scoring:
        history = np.minimum(history, np.where(spans.start, spans.start, spans.stop // 2)).clip(1)
    earliest = horizon + (np.maximum(spans.start, history) if scoring else spans.start + history)
    # Where origins are few, those count too whose horizon runs past the span. The rest is padding.
    whole = (spans.stop + 1 - earliest).clip(0)
    overruns = classical & ((whole == 0) | (whole.sum() < FEW_ORIGINS))
    reach = Spans(spans.sample, spans.start, spans.stop + (horizon - 1) * overruns)
    uncut = ending_within(series, reach, earliest, length).spans
    ends = series.lengths.copy()
    ends[spans.sample] = spans.stop
    stop = uncut.stop.clip(0, ends[uncut.sample])
    windows = Windows(series, Spans(uncut.sample, uncut.start, stop), length)
    ahead = stop - uncut.start - window
    targets, _ = channels_of(config, series)
    return windows[windows.count(series.only(targets).observed_steps, ahead) > 0]


def prepare(model: Fitted, fit: Windows, everything: Windows, data: Description) -> Forecaster:
    """Returns the model with its network, and with the season that its baseline repeats.

    Args:
        model: The model with a bare network.
        fit: The windows that it learns from first.
        everything: Those and the validation windows, which a refit learns from.
        data: What is known of the data.
    """
    config = model.config
    _require_filled_plans(config, fit.series)
    targets, known = channels_of(config, fit.series)
    head = config.model.forecast_head
    network: Any = model.network.as_kind(Extrapolator if head == "direct" else StepsAhead)
    long = data.typical_length >= max(LEAST_HISTORY, LEAST_HORIZONS * config.data.horizon)
    if head == "corrected":
        network = model.network.as_kind(
            CorrectedRidge,
            cycles=seasons.cycles(fit) if config.model.calendar else (),
            seasons=data.seasons,
            targets=targets,
            known=known,
            relative=len(set(fit.series.sample_ids)) > 1,  # a corpus's sample has many of each
            dynamic=config.model.closed_form and long,
        )
    kind = BlendedState if head == "corrected" else ForecasterState
    model = model.as_kind(kind, network=network, targets=targets, seasons=data.seasons)
    options = data.seasons if config.model.closed_form else SEASONS
    windows = (everything if config.train.refit else fit).at_most(1000)
    return model.with_state(repeat=backtests.best_season(model, windows, options))


def zero_shot(model: Fitted, series: Series) -> Forecaster:
    """Returns the forecaster of these series whose only member is the pre-trained model."""
    data = model.config.data
    usual = _usual_horizon(np.median(series.lengths), len(series) >= MANY_SERIES)
    horizon = data.horizon or model.schema.horizon or usual
    foundation: Any = model.state.foundation
    window = data.window or int(min(series.lengths.max(), foundation.context))
    sizes = {"data.horizon": horizon, "data.window": window, "model.max_length": window + horizon}
    config = changed(model.config, sizes | {"model.closed_form": True})
    if horizon > LONGEST_ZERO_SHOT:
        raise InputError(
            f"A pre-trained model forecasts at most {LONGEST_ZERO_SHOT:,} steps, and not "
            f"{horizon:,}. Lower data.horizon, or take longer steps with data.step."
        )
    _require_filled_plans(config, series)
    targets, known = channels_of(config, series)
    periods = seasons.find(series, Spans.whole(series))
    network = model.network.as_kind(CorrectedRidge, length=window + horizon, horizon=horizon)
    return model.replace(config=config).as_kind(
        ZeroShotState,
        network=network.clone(known=known),
        targets=targets,
        seasons=periods,
        repeat=min((season for season in periods if season <= window), default=1),
        calibration=foundation.module.levels,
    )


def closed_form(model: Forecaster, windows: Windows, scale: Scale) -> PyTree:
    """Returns the fit that the network starts from: the ridge regression's, or a filler's."""
    if not isinstance(model.network, CorrectedRidge):
        return fit_filler(model, windows, scale)
    means = model.scaler.apply(model.statistics.mean).astype(np.float32)
    fits = {"ridge": ridge.fit(model.network.problem, means, windows, scale)}
    return fits | ({"dynamic": dynamic.fit(model, windows)} if model.network.dynamic else {})


def objective(model: Forecaster) -> Reconstruction:
    """Returns the loss, which is on the hidden horizon."""
    masking = Masking(horizon=model.network.horizon)
    if isinstance(model.network, CorrectedRidge):
        return Estimation(masking, model.config.train.huber_delta, model.state.targets)
    return Reconstruction(masking, model.config.train.huber_delta)


def report_pictures(model: Forecaster, shown: Shown) -> Iterator[Picture]:
    """Yields the forecast of the training file, with a backtest by a model that has not seen it."""
    note = "The forecast in orange; and before it a backtest in green, beside its best baseline."
    if model.state.calibration:
        note += " A band should hold the truth nine times in ten."
    same_file = shown.windows and shown.windows.series.name == shown.source.series.name
    tested = shown.unseen if shown.unseen and same_file else model
    yield Picture("Forecast", note, partial(Forecast(model, source=shown.source).picture, tested))


JOB = Job(
    fixed=WITHOUT_LABELS,
    keys=(
        "train.huber_delta",
        "model.calendar",
        "model.forecast_head",
        "model.closed_form",
        "data.bounds",
    ),
    cutting=(_head, _network, _window, _origins, catching_up),
    screen=screen,
    examples=examples,
    rules=(sizing.pretrained, _correction, RECIPE, sizing.COMMON, _encoder, _schedule),
    prepare=prepare,
    closed_form=closed_form,
    objective=objective,
    finish=backtests.finish,
    score=backtests.score,
    metrics=(Metric("mase", "MASE"), MSE),
    gains=members.is_long,
    verb=Forecast,
    pictures=report_pictures,
)
