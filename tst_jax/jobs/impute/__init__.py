"""Imputation: filling the gaps of a series. This file has its defaults, and how it is trained.

To see how a gap is filled, start at `filling.py`.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from tst_jax.config import checks, settled
from tst_jax.config.sizing import WITHOUT_LABELS, Description, Values, catching_up
from tst_jax.core import sizing
from tst_jax.core.job import MSE, Job, Metric
from tst_jax.core.model import Fitted
from tst_jax.core.network import Restorer
from tst_jax.core.objectives import Estimation, Masking, Reconstruction
from tst_jax.errors import listing
from tst_jax.jobs.impute import passes, scores
from tst_jax.jobs.impute.answers import Imputation, report_pictures
from tst_jax.jobs.impute.channels import Kinds, Ranges, find_sums, parsed_kinds
from tst_jax.jobs.impute.filling import Imputer, ImputerState
from tst_jax.jobs.impute.network import ImputerNetwork, VectorAutoregression, correction_flops
from tst_jax.nn import TimeSeriesTransformer
from tst_jax.series import CHUNK_CELLS, Series, seasons, wild
from tst_jax.series.examples import Scale
from tst_jax.series.gaps import neighbours
from tst_jax.series.windows import Spans, Windows, surveyed

RECIPE = {
    "model.instance_norm": "centre",
    "model.dropout": 0.05,
    "train.learning_rate": 2e-3,
    "train.huber_delta": 1.0,
    "train.refit": False,
    "mask.kind": "mixed",
}
LINEAR_RECIPE = {
    "mask.kind": "outages",
    "model.dropout": 0.0,
    "model.calendar": True,
    "model.norm": "layer",
    "model.num_heads": 1,
    "model.num_blocks": 1,
    "train.learning_rate": 6e-3,
    "train.huber_delta": 2.0,
}
LONGEST_WINDOW = 48
LONGEST_LINEAR_WINDOW = 384
LONGEST_WHOLE_WINDOW = 256  # of a short series that is read whole
STEPS_PER_BATCH = 2304
MOST_TOKENS = 96


def _corrects(config: ConfigDict) -> bool:
    """Returns whether the network corrects a linear fill."""
    return config.model.fill == "autoregression"


def _fill(config: ConfigDict, data: Description) -> Values:
    """Chooses the linear fill as the start, unless the channels must stay apart."""
    apart = config.model.shared_channels and config.model.network is not False
    return {"model.fill": "interpolation" if apart else "autoregression"}


def _window(config: ConfigDict, data: Description) -> Values:
    """Sizes the window: all of many short series, or else a part, which leaves room to test."""
    parts, longest = (4, LONGEST_LINEAR_WINDOW) if _corrects(config) else (10, LONGEST_WINDOW)
    window = int(np.clip(data.typical_length // parts, min(data.typical_length, 8), longest))
    whole = data.many and data.longest <= LONGEST_WHOLE_WINDOW
    return {"data.window": data.parent_length or (data.longest if whole else window)}


def _correction(config: ConfigDict, data: Description) -> Values:
    """Sizes a correction of the linear fill: a small network, and long windows in small batches."""
    if not _corrects(config):
        return {}
    window = config.data.window
    batch = min(data.examples, 32, 2 * math.ceil(STEPS_PER_BATCH / 2 / window))
    stride = math.ceil(window / MOST_TOKENS) if config.model.input in (None, "conv") else 1
    return LINEAR_RECIPE | {"train.batch_size": batch, "model.stride": stride}


def _encoder(config: ConfigDict, data: Description) -> Values:
    """Sizes the encoder. Every step needs an answer, so each keeps its token."""
    return sizing.encoder(config, data, 48 if _corrects(config) else 64, strided=False)


def _schedule(config: ConfigDict, data: Description) -> Values:
    """Sizes the training. A correction is soon learnt, and more would only fit it to the noise."""
    if not _corrects(config):
        return sizing.schedule(config, data, 8e12, 4000)

    def cost(encoder: TimeSeriesTransformer) -> int:
        """Returns a sample's arithmetic."""
        in_encoder = sizing.encoder_flops(encoder, data.channels)
        return in_encoder + correction_flops(encoder, data.channels)

    rows = max(data.examples, data.series * data.typical_length)
    return sizing.schedule(config, data, 1e12, int(np.clip(rows // 5, 100, 320)), cost)


def _validations(config: ConfigDict, data: Description) -> Values:
    """Validates a correction rarely. Weighing it at the end does more than choosing its epoch."""
    if not _corrects(config):
        return {}
    return sizing.rarely(config, data) if config.train.patience else {"validation.every": 0}


def screen(config: ConfigDict, series: Series, spans: Spans) -> wild.Flags:
    """Flags the wild readings, by fences for each channel."""
    bounds = wild.parsed_bounds(config.data.bounds, series.channel_names)
    periods = seasons.find(series, spans)
    fences = wild.Fences.pooled(surveyed(series, spans).values, bounds)
    return wild.in_chunks(series, spans, lambda x, _: wild.find(x, fences, bounds, periods))


def prepare(model: Fitted, fit: Windows, everything: Windows, data: Description) -> Imputer:
    """Returns the model with its network, and with what the readings say of each channel.

    Args:
        model: With an encoder, if it has one, but no head.
        fit: The windows that it trains on.
        everything: Those and the held-out ones, which say what each channel can be.
        data: What sizing knows of them.

    Returns:
        An imputer that lacks only its weights.
    """
    config = model.config
    network = model.network
    model = _with_channels(model, surveyed(everything.series, everything.covered), data.seasons)
    kinds = model.state.kinds
    if network.filler:
        network = network.as_kind(ImputerNetwork, cycles=network.filler.cycles)
    elif _corrects(config):
        season = _season(model, data.seasons)
        cycles = seasons.cycles(fit) if config.model.calendar else ()
        turns = zip(kinds.angles, kinds.circles, strict=True)
        radians = tuple(2 * np.pi * float(model.scaler.scale[i]) / turn for i, (_, turn) in turns)
        roles = tuple(kinds.angles), radians, tuple(kinds.meters)
        filler = VectorAutoregression(network.channels, network.length, season, cycles, *roles)
        network = network.as_kind(ImputerNetwork, filler=filler, cycles=cycles)
    else:
        network = network.as_kind(Restorer)
    return model.with_state(network=network, gap_lengths=_gap_lengths(fit))


def zero_shot(model: Fitted, series: Series) -> Imputer:
    """Returns the imputer of these series whose only member is the pre-trained model."""
    window = int(np.clip(series.lengths.max() // 4, 1, LONGEST_LINEAR_WINDOW))
    config = settled(model.config, {"data.window": window})
    # No channel is beyond it for having been constant, or not yet known.
    statistics = replace(model.statistics, std=model.scaler.scale)
    model = model.replace(config=config, schema=model.schema.replace(statistics=statistics))
    model = model.with_state(network=model.network.clone(length=config.data.window))
    spans = Spans.whole(series)
    model = _with_channels(model, surveyed(series, spans), seasons.find(series, spans))
    return model.with_state(calibration=scores.uncalibrated(series.num_channels))


def _season(model: Fitted, periods: tuple[int, ...]) -> int:
    """Returns the shortest season, if a window outlasts it."""
    return next((season for season in periods if season < model.network.length), 1)


def _with_channels(model: Fitted, stretches: Windows, periods: tuple[int, ...]) -> Imputer:
    """Returns the model as an imputer that knows what each channel can be."""
    readings = stretches.values
    network = model.network
    named = parsed_kinds(model.config.data.kinds, model.names)
    # The fill of an encoder that is taken over stays as it is, and so do its angles.
    inherited = dict.fromkeys(getattr(network.filler, "angles", ()), "angle")
    kinds = Kinds.of(readings, model.names, named | inherited)
    unseen = seasons.unseen_hours(stretches)
    return model.as_kind(
        ImputerState,
        seasons=periods,
        kinds=kinds,
        ranges=Ranges.of(readings, model.bounds, _season(model, periods), kinds),
        sums=find_sums(readings.reshape(-1, network.channels)),
        unseen_hours=[[] if i in named else hours for i, hours in enumerate(unseen)],
    )


def _gap_lengths(windows: Windows) -> tuple[int, ...]:
    """Returns the lengths of the gaps in which the missing cells lie, at eight quantiles."""
    count = min(len(windows), CHUNK_CELLS // 4) // windows.length + 1
    values, valid = windows.at_most(count).take()
    values = values[..., :64]  # enough channels to judge by
    before, after = neighbours(values)
    lengths = (after - before - 1)[np.isnan(values) & valid[..., None]]
    return tuple(map(int, np.quantile(lengths, np.arange(1, 9) / 9))) if len(lengths) else ()


def notes(model: Imputer) -> Iterator[str]:
    """Names the channels that are not filled as plain measurements."""
    for total in model.state.sums:
        yield f"Filled so that they add up: {listing(model.names[i] for i in total.channels)}"
    for kind in ("angles", "meters", "states"):
        names = [model.names[i] for i in getattr(model.state.kinds, kind)]
        if names:
            yield f"Filled as {kind}: {listing(names)} (data.kinds changes that)"


def has_outages(model: Imputer) -> bool:
    """Returns whether a default imputer's data has long gaps, where a pre-trained member helps."""
    return _corrects(model.config) and max(model.state.gap_lengths, default=0) >= passes.LONG_GAP


def mask_outliers(model: Imputer) -> Scale:
    """Returns a scaling that drops wild readings, since a corpus is never screened as a whole."""
    ranges: Any = model.state.ranges
    return lambda values: model.scaler.apply(ranges.trusted(values, model.state.seasons))


def objective(model: Imputer) -> Reconstruction:
    """Returns the loss in hidden cells. A correction of the linear fill learns its spread too."""
    masking = Masking.of(model, gap_lengths=model.state.gap_lengths)
    if model.network.filler:
        return Estimation(masking, model.config.train.huber_delta, evens_out=True)
    return Reconstruction(masking, model.config.train.huber_delta)


JOB = Job(
    fixed={**WITHOUT_LABELS, "data.horizon": None, "data.known_columns": ()},
    keys=(*checks.MASKS, "train.huber_delta", "model.calendar", "data.kinds", "data.bounds"),
    cutting=(_fill, _window, catching_up),
    screen=screen,
    rules=(
        sizing.pretrained,
        _correction,
        RECIPE,
        sizing.COMMON,
        _encoder,
        _schedule,
        _validations,
    ),
    prepare=prepare,
    notes=notes,
    scale=mask_outliers,
    objective=objective,
    finish=scores.finish,
    score=scores.score,
    metrics=(Metric("relative_error", "RMSE over interpolation's, median channel"), MSE),
    gains=has_outages,
    verb=Imputation,
    pictures=report_pictures,
)
