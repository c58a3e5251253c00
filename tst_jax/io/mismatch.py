"""Warning of data unlike the training data: in another unit, step or time zone, or none."""

import logging

import numpy as np

from tst_jax.errors import listing
from tst_jax.io.schema import Schema
from tst_jax.series import Series
from tst_jax.series.scaling import Statistics
from tst_jax.series.time import TimeAxis
from tst_jax.series.windows import Spans, sliding

log = logging.getLogger(__name__)

STRETCH, COMPARED_CELLS = 512, 2**20
LARGER = 3  # times the largest reading in training, which most readings must pass
SMALLER = 50  # times less than the usual size in training, under which all must stay


def warn(schema: Schema, series: Series, calendar: bool) -> None:
    """Warns of each way in which some series are unlike the data that a model learnt from.

    Args:
        schema: The model's.
        series: The new data.
        calendar: Whether the model reads one. Only then do time zones matter.
    """
    empty = series.sample_ids[~series.read_steps(len(schema.static_columns)).any(axis=1)]
    if len(empty) and not schema.needs.forecasts:  # which has a warning of its own
        log.warning(
            "%s has no reading in %s %s, so the model has nothing to go on there.",
            series.name, "samples" if len(empty) > 1 else "sample", listing(empty),
        )  # fmt: skip
    if schema.axis and not series.axis.is_like(schema.axis):
        log.warning(
            "%s has a step of %s, and the training data had %s. The model counts steps, so its "
            "answers will be poor. Resample the data to that step, or train a model on this one.",
            series.name, series.axis.step_in_words, schema.axis.step_in_words,
        )  # fmt: skip
    if calendar:
        warn_of_zone(series.name, schema, series.axis)
    _warn_of_units(series, schema.statistics)


def warn_of_zone(name: str, schema: Schema, now: TimeAxis) -> None:
    """Warns if the time of day may be mistaken, because only one of two clocks is in UTC."""
    then = schema.axis
    if not (then and then.dated and now.dated) or schema.timezone:
        return
    offsets = then.utc_offset, now.utc_offset
    # A model that counts in UTC reads only times without a zone on their own clock.
    if offsets.count(0 if schema.local_clock else None) == 1:
        log.warning(
            "%s has times with %s, and the training data had %s, so the model may mistake the time "
            "of day. Give both on the same clock, or name the local one in data.timezone.",
            name, now.zone_in_words, then.zone_in_words,
        )  # fmt: skip


def _warn_of_units(series: Series, training: Statistics) -> None:
    """Warns of channels whose size no storm or calm spell would explain."""
    steps = min(STRETCH, series.values.shape[1])
    stretches = sliding(series, Spans.whole(series), steps, steps)
    values = stretches.at_most(COMPARED_CELLS // (steps * series.num_channels)).values
    sizes = np.ma.masked_invalid(abs(values.reshape(-1, series.num_channels)))
    now = np.sqrt(np.square(sizes).mean(axis=0)).filled(0)
    then = np.hypot(training.mean, training.std)
    peak = np.maximum(training.maximum, -training.minimum)
    # A 0 is the same in any unit, and a meter that runs on outgrows its past without one.
    falls = (np.diff(values, axis=1) < 0).any(axis=(0, 1))
    larger = falls & (2 * (sizes > LARGER * peak).sum(axis=0) > (sizes > 0).sum(axis=0))
    smaller = (SMALLER * sizes.max(axis=0) < then) & (sizes.std(axis=0) > 0)
    odd = np.flatnonzero((larger | smaller).filled(False) & (training.std > 0))
    if len(odd):
        names = series.channel_names
        log.warning(
            "%s: the readings of %s are of another size than in training. If they are in another "
            "unit, convert them, or the model's answers will be wrong.",
            series.name,
            listing(f"{names[i]} (about {now[i]:.3g}, against {then[i]:.3g})" for i in odd),
        )
