"""Imputation: filling the gaps of a series."""

import logging
import math

import numpy as np
from jaxtyping import Bool
from ml_collections import ConfigDict

from tst_jax.config import settled
from tst_jax.data import kinds, seasons, windows
from tst_jax.data.kinds import Kinds
from tst_jax.data.series import CHUNK_CELLS, Series
from tst_jax.data.windows import Spans, Windows
from tst_jax.errors import listing
from tst_jax.nn import methods
from tst_jax.tasks import cells, linear_fits, outages, sizing
from tst_jax.tasks.sizing import Description
from tst_jax.tasks.trained import Metrics, Trained

log = logging.getLogger(__name__)

METHOD = "impute"
FIXED = cells.FIXED | {"data.horizon": None, "data.known_columns": ()}
RECIPE = {
    "model.instance_norm": "centre",
    "model.dropout": 0.05,
    "train.learning_rate": 2e-3,
    "train.huber_delta": 1.0,
    "train.refit": False,
}
LINEAR_RECIPE = {
    "mask.kind": "outages",
    "model.dropout": 0.0,
    "model.norm": "layer",
    "model.num_heads": 1,
    "model.num_blocks": 1,
    "train.learning_rate": 4e-3,
    "train.huber_delta": 8.0,
}
MOST_LINEAR_CHANNELS = 1000  # the linear fill's cost grows with their square
LONGEST_WINDOW, LONGEST_LINEAR_WINDOW = 48, 384
STEPS_PER_BATCH, MOST_TOKENS = 2304, 192
LONGEST_WHOLE_WINDOW = 256
# How known cells are hidden to score imputation: (share of cells, steps per gap).
GAP_PATTERNS = {
    "random 12.5%": (0.125, 1),
    "random 25%": (0.25, 1),
    "random 37.5%": (0.375, 1),
    "random 50%": (0.5, 1),
    "6-step outages 25%": (0.25, 6),
}
# Beyond these, evenly spaced windows are scored.
MOST_IMPUTED_WINDOWS, MOST_IMPUTED_STEPS = 3000, 100_000


def size_windows(config: ConfigDict, data: Description) -> ConfigDict:
    typical = data.typical_length
    whole = data.series >= sizing.MANY_SERIES and data.longest <= LONGEST_WHOLE_WINDOW
    linear = data.channels <= MOST_LINEAR_CHANNELS and not config.model.shared_channels
    config = settled(config, {"model.fill": "linear" if linear else "interpolation"})
    longest = LONGEST_LINEAR_WINDOW if config.model.fill == "linear" else LONGEST_WINDOW
    window = data.longest if whole else int(np.clip(typical // 10, min(typical, 8), longest))
    return cells.catching_up(settled(config, {"data.window": data.parent_length or window}))


def examples(config: ConfigDict, series: Series, spans: Spans, scoring: bool) -> Windows:
    found = windows.sliding(series, spans, config.data.window)
    return found[found.count(series.observed_steps) > 0]


def size(config: ConfigDict, data: Description) -> ConfigDict:
    if config.model.fill != "linear":
        config = settled(config, RECIPE | {"mask.kind": "mixed"})
        return sizing.schedule(sizing.encoder(config, data, strided=False), data, 8e12, 4000)
    batch = min(data.examples, 32, 2 * -(-STEPS_PER_BATCH // (2 * config.data.window)))
    config = settled(config, RECIPE | LINEAR_RECIPE | {"train.batch_size": batch})
    if config.model.input in (None, "conv"):
        config = settled(config, {"model.stride": -(-config.data.window // MOST_TOKENS)})
    return sizing.schedule(
        sizing.encoder(config, data, 48, strided=False), data, 4e12, 2000, rarely=True
    )


def prepare(trained: Trained, fit: Windows, everything: Windows) -> Trained:
    found = Kinds.of(everything, trained.settings.data.kinds)
    for kind, own in (("angles", found.angles), ("meters", found.meters), ("states", found.states)):
        if own:
            names = listing(trained.channel_names[i] for i in own)
            log.info("Filled as %s: %s (data.kinds changes that)", kind, names)
    trained = trained.replace(kinds=found, baseline={"gaps": _usual_gaps(fit)})
    if trained.arch.fill != "linear" or trained.settings.pretrain.init_from:
        return trained.with_head("steps")
    return trained.with_head("steps", seasons=seasons.find(fit.series), cycles=seasons.cycles(fit))


def _usual_gaps(found: Windows) -> list[int]:
    """The lengths of the gaps in which the missing cells lie, at eight quantiles."""
    values, valid = found.at_most(min(len(found), CHUNK_CELLS // 4) // found.length + 1).take()
    before, after = kinds.neighbours(values[..., :64])
    lengths = (after - before - 1)[np.isnan(values[..., :64]) & valid[..., None]]
    return np.quantile(lengths, np.arange(1, 9) / 9).astype(int).tolist() if len(lengths) else []


objective, closed_form = cells.restoring, linear_fits.fill
weigh, calibrate = outages.weigh, outages.calibrate


def score(trained: Trained, found: Windows) -> tuple[Metrics, Metrics]:
    whole = found
    found = found.at_most(min(MOST_IMPUTED_WINDOWS, MOST_IMPUTED_STEPS // found.length))
    patterns = {"whole channels": (1.0, 1)} if trained.hide_channels else GAP_PATTERNS
    functions = {"model": methods.reconstruct, "line": methods.interpolate}
    functions |= {"linear": methods.linear_part} if trained.arch.intervals else {}

    errors = {own: {name: cells.Errors(trained) for name in patterns} for own in functions}
    size = max(1, CHUNK_CELLS // math.prod(found.shape))
    for first in range(0, len(found), size):
        part = found[first : first + size]
        values = part.take()[0]
        for name, pattern in patterns.items():
            hidden = hidden_cells(trained, pattern, values.shape, first)
            truth, given = np.where(hidden, values, np.nan), np.where(hidden, np.nan, values)
            for own, function in functions.items():
                outputs = trained.all_outputs(function, part, hidden=hidden)
                filled = (
                    trained.in_gaps(outputs, given)
                    if own == "model"
                    else trained.scaler.undo(outputs)
                )
                errors[own][name].add(trained.kinds.errors(filled, truth))

    scores = outages.score(trained, whole)
    for own, by_pattern in errors.items():
        overall = cells.Errors(trained)
        overall.totals = np.sum([each.totals for each in by_pattern.values()], axis=0)
        by_gaps = {name: each.metrics()["mse"] for name, each in by_pattern.items()}
        scores[own] = overall.metrics() | {"mse_by_gaps": by_gaps} | scores[own]
    baseline = {"name": "the training mean" if trained.hide_channels else "linear interpolation"}
    linear = (
        {"linear": {"name": "the linear fill"} | scores["linear"]} if "linear" in scores else {}
    )
    return scores["model"] | {"samples": len(found)}, baseline | scores["line"] | linear


def hidden_cells(
    trained: Trained, pattern: tuple[float, int], shape: tuple[int, ...], first: int
) -> Bool[np.ndarray, "n time channels"]:
    """The cells hidden in windows `first` onwards. They are the same in every evaluation."""
    count, time, channels = shape
    if trained.hide_channels:
        return np.broadcast_to(np.isin(np.arange(channels), trained.hide_channels), shape)
    share, gap = pattern
    masks = []
    for number in range(first, first + count):
        rng = np.random.default_rng([number, gap, round(share * 1000)])
        blocks = (np.arange(time)[:, None] + rng.integers(gap, size=channels)) // gap
        masks.append(np.take_along_axis(rng.random((time + 1, channels)) < share, blocks, axis=0))
    return np.stack(masks)
