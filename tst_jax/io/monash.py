"""The `.tsf` format of the Monash forecasting archive: a header, and a line per series."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from tst_jax.config.keys import TASKS
from tst_jax.errors import InputError
from tst_jax.io import codes, panels
from tst_jax.io.panel_syntax import Document, Header
from tst_jax.io.schema import Schema
from tst_jax.io.source import Source
from tst_jax.io.text import read_text
from tst_jax.series import Series
from tst_jax.series.time import MONTH, SECOND, TimeAxis

# A frequency is one of these, in seconds, or a number of one, as in 10_minutes.
_MONTH = MONTH / SECOND
STEPS = {
    "second": 1, "minute": 60, "minutely": 60, "half_hourly": 1800, "hour": 3600, "hourly": 3600,
    "daily": 86_400, "weekly": 604_800, "monthly": _MONTH, "quarterly": 3 * _MONTH,
    "yearly": 12 * _MONTH,
}  # fmt: skip


def read_tsf(path: Path, schema: Schema) -> Source:
    """Returns the series of a `.tsf` file, with the task and horizon that it implies."""
    text = read_text(path, schema.encoding or "latin-1")  # as the archive's comments are
    document = Document.of(path, text, comments="#")
    header = dict(document.directives)
    # Attributes are known by their type, except for the horizon.
    roles = [
        re.sub(r"^(horizon)\s.*|.*\s", r"\1", rest.lower())
        for keyword, rest in document.directives
        if keyword == "@attribute"
    ]
    horizons = [int(header["@horizon"])] if header.get("@horizon", "").isdecimal() else []
    bodies, ids, starts = [], [], []
    for sample, line in enumerate(document.lines):
        *cells, body = map(str.strip, line.split(":"))
        bodies.append(body)
        try:
            if len(cells) != len(roles):
                raise ValueError(f"it has {len(cells)} attributes, and the header {len(roles)}")
            ids.append(cells[roles.index("string")] if "string" in roles else str(sample))
            if "horizon" in roles:
                horizons.append(int(float(cells[roles.index("horizon")])))
            if "date" in roles:
                day, _, time = cells[roles.index("date")].partition(" ")
                starts.append(np.datetime64(f"{day}T{time.replace('-', ':') or '00'}", "us"))
        except ValueError as error:
            raise document.refuse(sample, str(error)) from None

    series = panels.parse(replace(document, lines=bodies), Header(), schema)[0]
    series = series.replace(ids=np.array(ids, object), channels=("value",))
    if "@frequency" in header and (starts or schema.local_clock):
        series = series.replace(axis=_axis(path, header["@frequency"]))
        series = _with_times(series, np.array(starts)[:, None]) if starts else series
    task = schema.task or next(name for name, entry in TASKS.items() if entry.forecasts)
    schema = schema.replace(task=task, horizon=schema.horizon or max(horizons, default=None))
    return Source(codes.without_listed(series, schema), schema)


def _axis(path: Path, frequency: str) -> TimeAxis:
    count, name = re.findall(r"^(?:(\d+)_)?(.*?)s?$", frequency.lower())[0]
    if name not in STEPS:
        raise InputError(
            f"{path} has @frequency {frequency}. Write one such as hourly or 10_minutes."
        )
    return TimeAxis(STEPS[name] * int(count or 1), dated=True, by_clock=True)


def _with_times(series: Series, starts: np.ndarray) -> Series:
    """Returns the series with their times. One that starts at a month's end keeps to the ends."""
    steps = np.arange(series.values.shape[1])
    ends = series.axis._replace(roll="end")
    at_end = ends.after(starts, 0) == starts
    times = np.where(at_end, ends.after(starts, steps), series.axis.after(starts, steps))
    times[steps >= series.lengths[:, None]] = "NaT"
    return series.replace(times=times, axis=ends if at_end.all() else series.axis)
