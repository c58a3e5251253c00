"""Warning of data unlike the training data: in another unit, step or time zone, or none."""

import logging
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from tst_jax.errors import listing
from tst_jax.io.reading import Reading
from tst_jax.io.source import Source
from tst_jax.io.timing import Timing
from tst_jax.series.scaling import PerChannel, Statistics
from tst_jax.series.series import Series
from tst_jax.trained import Trained

log = logging.getLogger(__name__)

STRETCH = 512  # steps
COMPARED_CELLS = 2**20
FACTOR = 5  # the least that counts as another unit
BEYOND_SEASONS = 50  # a factor that needs little other evidence
FEW_READINGS = 40  # these could be one storm, or one calm night
# From degrees Celsius: the factor, the offset, and how far the spread may then be off. A summer can
# look like a winter in Fahrenheit, but never like one in kelvin.
TEMPERATURES = {"Fahrenheit": (1.8, 32, 0.2), "kelvin": (1, 273.15, 1)}

Stretches = Float[np.ndarray, "stretches steps channels"]
Flags = Bool[np.ndarray, " channels"]


class Profile(NamedTuple):
    """How large each channel's readings are. What is not known is 0."""

    mean: PerChannel
    std: PerChannel
    least: PerChannel  # of the absolute values, other than 0
    peak: PerChannel
    change: PerChannel  # the mean from one step to the next
    quietest: PerChannel  # the lowest peak of any stretch, other than 0

    @classmethod
    def of(cls, x: Stretches) -> "Profile":
        sizes = np.where(x == 0, np.nan, abs(x))
        peaks, mean = np.fmax.reduce(sizes, axis=1), _mean(x)
        extremes = np.fmin.reduce(sizes, axis=(0, 1)), np.fmax.reduce(peaks)
        std, change = np.sqrt(_mean((x - mean) ** 2)), _mean(abs(np.diff(x, axis=1)))
        return cls(*np.nan_to_num([mean, std, *extremes, change, np.fmin.reduce(peaks)]))

    @classmethod
    def of_statistics(cls, own: Statistics) -> "Profile":
        """For a model that saved none."""
        peak, unknown = np.maximum(own.maximum, -own.minimum), 0 * own.std
        return cls(own.mean, own.std, own.least_positive, peak, unknown, unknown)

    @property
    def size(self) -> PerChannel:
        return np.hypot(self.mean, self.std)


def profiled(reading: Reading, series: Series) -> Reading:
    """The reading of some training data, with what `warn` will need of its values."""
    rows = np.transpose(Profile.of(_stretches(series))).tolist()
    return reading.replace(profile=dict(zip(series.channel_names, rows, strict=True)))


def warn_of_input(trained: Trained, source: Source) -> None:
    calendar = any(arch.calendar for arch in trained.architectures.values())
    warn(trained.reading, source, calendar, trained.channel_names, trained.statistics)


def warn(
    reading: Reading,
    source: Source,
    calendar: bool,
    channels: tuple[str, ...],
    statistics: Statistics | None = None,
) -> None:
    """`reading` and `channels` are the model's. Zones matter only if it reads the `calendar`."""
    series, then, now = source.series, reading.timing, source.times_like
    empty = series.sample_ids[~series.read_steps(len(reading.static_columns)).any(axis=1)]
    if len(empty) and not reading.needs.forecasts:  # which has a warning of its own
        log.warning(
            "%s has no reading in sample%s %s, so the model has nothing to go on there.",
            series.name, "s" * (len(empty) > 1), listing(empty),
        )  # fmt: skip
    if then and not now.has_step_of(then, series):
        log.warning(
            "%s has a step of %s, and the training data had %s. The model counts steps, so its "
            "answers will be poor. Resample the data to that step, or train a model on this one.",
            series.name, now.step_in_words, then.step_in_words,
        )  # fmt: skip
    if calendar:
        warn_of_zone(series.name, reading, now)
    if reading.profile and set(channels) <= set(reading.profile):
        profile = Profile(*np.transpose([reading.profile[name] for name in channels]))
        _warn_of_units(series, channels, profile, reading)
    elif statistics:
        _warn_of_units(series, channels, Profile.of_statistics(statistics), reading)


def warn_of_zone(name: str, reading: Reading, now: Timing) -> None:
    """Times with a zone are read in UTC, or by a forecaster as they are written, as others are."""
    then = reading.timing
    if not (then and then.dated and now.dated) or then.utc_offset == now.utc_offset:
        return
    if reading.by_local_clock:
        if reading.timezone or 0 not in (then.utc_offset, now.utc_offset):
            return
        remedy = "If one is in UTC and the other is not, give both on the same clock."
    elif then.utc_offset is None:
        remedy = "If those were local times, remove the zone from these; if UTC, all is well."
    elif now.utc_offset is None:
        remedy = "These are taken for UTC. If they are local, name their zone in data.timezone."
    elif then.utc_offset and now.utc_offset and abs(then.utc_offset - now.utc_offset) > 1:
        remedy = "Both are read in UTC, which is right for one place, and not for another."
    else:  # summer time, or the same clock in UTC
        return
    log.warning(
        "%s has times with %s, and the training data had %s, so the model may mistake the time of "
        "day. %s",
        name, now.zone_in_words, then.zone_in_words, remedy,
    )  # fmt: skip


def _warn_of_units(
    series: Series, channels: tuple[str, ...], then: Profile, reading: Reading
) -> None:
    x = _stretches(series)
    now, learnt = Profile.of(x), then.std > 0
    whole = x.shape[1] >= min(STRETCH, (reading.expected or (STRETCH,))[0])
    many = (~np.isnan(x)).sum((0, 1)) > FEW_READINGS
    vast = np.maximum(now.size, then.size) > BEYOND_SEASONS * np.minimum(now.size, then.size)
    odd = _larger(then, now, x) | _smaller(then, now, whole) | _other_degrees(then, now)
    sure = odd & (many | vast) & learnt & (now.change > 0)
    if not sure.any():
        return
    # A sensor's axes share their unit, so those that moved by about the same factor are named too.
    factors = now.size / np.where(learnt, then.size, np.nan)
    moved = (factors > FACTOR) | (factors < 1 / FACTOR)
    along = moved & np.isclose(factors[:, None], factors[sure], rtol=0.5, atol=0).any(axis=1)
    sizes = (
        f"{channels[i]} (about {now.size[i]:.3g}, against {then.size[i]:.3g})"
        for i in np.flatnonzero(sure | along)
    )
    log.warning(
        "%s: the readings of %s are of another size than in training. If they are in another "
        "unit, convert them, or the model's answers will be wrong.",
        series.name, listing(sizes),
    )  # fmt: skip


def _larger(then: Profile, now: Profile, x: Stretches) -> Flags:
    """A unit multiplies the changes too, unlike a meter; and from the start, unlike growth."""
    beyond = (abs(x) > 1.5 * then.peak).sum((0, 1)) > 0.1 * (~np.isnan(x)).sum((0, 1))
    first_half = Profile.of(np.concatenate(x)[None, : -(-x.shape[0] * x.shape[1] // 2)])
    change = np.where(then.change > 0, then.change, then.std / 3)
    # A season with more of the same still has readings as small as before.
    coarser = (now.least > 2 * then.least) | (now.size > BEYOND_SEASONS * then.size)
    throughout = np.minimum(now.size, first_half.size) > FACTOR * then.size
    return beyond & throughout & (now.change > FACTOR * change) & coarser


def _smaller(then: Profile, now: Profile, whole: bool) -> Flags:
    """Calm spells are ordinary, so it takes readings that training never had.

    `whole` says that the stretches are as long as those of training.
    """
    finer = (3 * now.least < then.least) & (now.peak < then.size / 2)
    quieter = whole & (FACTOR**2 * now.peak < then.quietest)
    vast = BEYOND_SEASONS * now.size < then.size
    calmer = np.where(then.change > 0, FACTOR * now.change < then.change, vast)
    return (FACTOR * now.size < then.size) & calmer & (finer | quieter)


def _other_degrees(then: Profile, now: Profile) -> Flags:
    """Whether readings are far from those of training, but just like them once converted."""
    found = np.zeros(len(then.mean), bool)
    for factor, offset, tolerance in TEMPERATURES.values():
        for celsius, other in ((then, now), (now, then)):
            distance = abs(other.mean - celsius.mean)
            misfit = abs(other.mean - (factor * celsius.mean + offset))
            plausible = (abs(celsius.mean) < 60) & (celsius.std < 20) & (distance > 2 * celsius.std)
            spreads = [other.std, other.change], [factor * celsius.std, factor * celsius.change]
            alike = np.isclose(*spreads, rtol=tolerance, atol=0).all(axis=0)
            found |= plausible & (misfit < distance / 5) & alike
    return found


def _mean(x: Stretches) -> PerChannel:
    return np.nansum(x, axis=(0, 1)) / np.maximum((~np.isnan(x)).sum(axis=(0, 1)), 1)


def _stretches(series: Series) -> Stretches:
    """A bounded number of them, spread evenly over the samples and their steps."""
    steps = min(STRETCH, series.values.shape[1])
    counts = -(-series.lengths // steps)
    ends = np.cumsum(counts)
    wanted = min(ends[-1], max(1, COMPARED_CELLS // (steps * series.num_channels)))
    chosen = np.arange(wanted) * ends[-1] // wanted
    sample = np.searchsorted(ends, chosen, "right")
    start = (chosen - (ends - counts)[sample]) * steps
    start = np.minimum(start, series.lengths[sample] - steps).clip(0)
    return np.array(series.values[sample[:, None], start[:, None] + np.arange(steps)], float)
