"""Continuing series: from where, with which known inputs, and at which times."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from tst_jax.errors import InputError, listing
from tst_jax.io.source import Source, named_bands
from tst_jax.series import wild
from tst_jax.series.series import Series
from tst_jax.series.targets import target_steps
from tst_jax.series.windows import Spans, Windows, ending_at
from tst_jax.trained import Trained, forecasts

log = logging.getLogger(__name__)

Future = Float[np.ndarray, "samples horizon targets"]
HOUR = np.timedelta64(1, "h")


@dataclass(frozen=True, eq=False)
class Forecast:
    values: Future
    bands: dict[str, Future]  # by the ending of their columns' names
    origins: Int[np.ndarray, " samples"]  # the first step that is forecast
    times: np.ndarray | None  # (samples, horizon), in UTC if zones are known


def forecast(trained: Trained, source: Source, levels: Sequence[float] = ()) -> Forecast:
    windows, times = upcoming(trained, source)
    if trained.arch.roles.known:
        _require_known(trained, source, windows, times)
    _warn_of_doubts(trained, windows)
    origins = windows.spans.stop - trained.arch.horizon
    _warn_of_early_ends(source.series, origins)
    results, unread = forecasts.after(trained, windows, levels), _unread(trained, windows)
    results = [np.where(unread, np.nan, own) for own in results]
    if times is not None and source.origin.local_clock:
        times, steps = _as_the_clocks_go(source, origins, times)
        results = [np.take_along_axis(own, steps[..., None], axis=1) for own in results]
    return Forecast(results[0], named_bands(levels, results[1:]), origins, times)


def upcoming(trained: Trained, source: Source) -> tuple[Windows, np.ndarray | None]:
    """Windows that end a horizon after each sample or, given other inputs, after its last target.

    Also the times of that horizon.
    """
    arch, series = trained.arch, source.series
    every, origins = np.arange(len(series)), series.lengths
    if arch.problem.drivers:
        observed = target_steps(series, arch.roles.targets)
        last = observed.shape[1] - observed[:, ::-1].argmax(axis=1)
        origins = np.where(observed.any(axis=1), last, np.maximum(origins - arch.horizon, 1))
    if (times := future_times(source, origins, arch.horizon)) is not None:
        assert series.times is not None
        longer = np.pad(series.times, ((0, 0), (0, arch.horizon)), "edge")
        longer[every[:, None], origins[:, None] + np.arange(arch.horizon)] = times
        series = series.replace(times=longer)
    return ending_at(series, every, origins + arch.horizon, arch.max_length), times


def _warn_of_doubts(trained: Trained, windows: Windows) -> None:
    series, (left_out, leaps) = windows.series, forecasts.doubtful(trained, windows)
    wild.warn(series, left_out, "Forecasts do not rest on such readings.")
    if leaps.any():
        log.warning(
            "%s ends with a leap, which is taken as real: %s. If it is a mistake, correct or empty "
            "that cell.",
            series.name, wild.named(series, leaps),
        )  # fmt: skip


def _warn_of_early_ends(series: Series, origins: np.ndarray) -> None:
    """The forecast of an id that stopped reporting may be for times that are long past."""
    if series.times is None:
        return

    def end_of(sample: int) -> str:
        return series.moment(sample, origins[sample] - 1)

    ends = series.times[np.arange(len(series)), origins - 1]
    if len(early := np.flatnonzero(ends < ends.max())):
        named = (f"{series.sample_ids[i]} ({end_of(i)})" for i in early.tolist())
        log.warning(
            "%s runs to %s, but some series end earlier, and are forecast from there: %s.",
            series.name, end_of(int(ends.argmax())), listing(named),
        )  # fmt: skip


def _unread(trained: Trained, windows: Windows) -> np.ndarray:
    """Flags the targets without a reading to start from, and warns of them."""
    arch, series, targets = trained.arch, windows.series, list(trained.arch.problem.targets)
    history = arch.history or arch.window
    parts = forecasts.chunks(trained, windows.longer(history + arch.horizon))
    pasts = (part.take()[0][:, :history, targets] for part in parts)
    unread = np.concatenate([np.isnan(past).all(axis=1, keepdims=True) for past in pasts])
    names = [
        trained.channel_names[targets[i]] + f" of {series.sample_ids[sample]}" * (len(series) > 1)
        for sample, i in np.argwhere(unread[:, 0])
    ]
    if names:
        log.warning(
            "%s has no reading in the last %d steps for %s, so that forecast is left empty.",
            series.name, history, listing(names),
        )  # fmt: skip
    return unread


def _require_known(
    trained: Trained, source: Source, windows: Windows, times: np.ndarray | None
) -> None:
    arch, series, ahead = trained.arch, windows.series, windows.longer(trained.arch.horizon)
    absent = np.isnan(ahead.take()[0][..., arch.roles.known])
    if times is not None and (clock := source.origin.local_clock):  # it may skip an hour
        every = np.arange(len(series))[:, None]
        absent &= (clock.local(every, clock.instants(every, times)) == times)[..., None]
    for sample in np.flatnonzero(absent.any(axis=(1, 2)))[:1]:
        steps = np.flatnonzero(absent[sample].any(axis=1))
        rows = ahead.spans.start[sample] + steps if times is None else times[sample, steps]
        rows = rows.astype("M8[s]") if rows.dtype.kind == "M" else [f"{x:.12g}" for x in rows]
        names = np.take(trained.channel_names, arch.roles.known)[absent[sample].any(axis=0)]
        whose = f" of series {series.sample_ids[sample]}" if len(series) > 1 else ""
        raise InputError(
            f"A forecast needs {arch.horizon} rows after the last target, with the known columns "
            f"filled in and the target left empty. In {series.name}, add "
            f"{listing(dict.fromkeys(name.partition('=')[0] for name in names))} for the "
            f"{len(steps)} rows{whose} from {rows[0]} to {rows[-1]}."
        )


def future_times(source: Source, origins: np.ndarray, horizon: int) -> np.ndarray | None:
    """Those of the rows that are there, and then by the timetable or at each series' own pace."""
    series = source.series
    if series.times is None:
        return None
    from tst_jax.io.tables.cadence import Cadence  # pandas is slow to import
    from tst_jax.io.tables.timetable import Timetable

    sample, step = Spans.whole(series).steps
    timetable = (
        Timetable.saved(source.reading.timetable) if series.times.dtype.kind == "M" else None
    )
    shared = timetable or Cadence.of(series.times[sample, step], np.diff(sample) == 0)
    rows = []
    for times, length, origin in zip(series.times, series.lengths, origins, strict=True):
        cadence = timetable or Cadence.of(times[:length], np.ones(length - 1, bool)) or shared
        if cadence is None:
            return None
        later = cadence.after(np.repeat(times[length - 1], horizon), np.arange(1, horizon + 1))
        rows.append(np.concatenate([times[origin:length], later])[:horizon])
    return np.stack(rows)


def _as_the_clocks_go(
    source: Source, origins: np.ndarray, local: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The instants to forecast, and the step of each. A clock change skips or repeats a step."""
    clock, known = source.origin.local_clock, source.series.times
    assert known is not None
    sample, steps = np.mgrid[: len(local), : local.shape[1]]
    last = known[sample[:, :1], origins[:, None] - 1]
    paces = np.diff(local, prepend=last)
    if source.reading.timetable or np.ptp(paces) or paces.max() > HOUR:
        return clock.instants(sample, local), steps
    instants = clock.instants(sample[:, :1], last) + paces.cumsum(axis=1)
    steps = (clock.local(sample, instants) - local[:, :1]) // paces
    return instants, steps.clip(0, local.shape[1] - 1)
