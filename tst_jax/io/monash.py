"""The `.tsf` format of the Monash forecasting archive: a header, and a line per series."""

import re
from pathlib import Path

import numpy as np

from tst_jax.config.keys import TASKS
from tst_jax.errors import InputError
from tst_jax.io.limits import padded
from tst_jax.io.schema import Schema
from tst_jax.io.source import Source
from tst_jax.io.text import read_text, split_lines
from tst_jax.series.time import MONTH, SECOND, TimeAxis

# A frequency is one of these, in seconds, or a number of one, as in 10_minutes.
_MONTH = MONTH / SECOND
STEPS = {
    "second": 1, "minute": 60, "minutely": 60, "half_hourly": 1800, "hour": 3600, "hourly": 3600,
    "daily": 86_400, "weekly": 604_800, "monthly": _MONTH, "quarterly": 3 * _MONTH,
    "yearly": 12 * _MONTH,
}  # fmt: skip


def read_tsf(path: Path, schema: Schema) -> Source:
    text = read_text(path, schema.encoding or "latin-1")  # as the archive's comments are
    lines = enumerate(split_lines(text.content), 1)
    header, kinds, samples, ids, starts = dict[str, str](), [], [], list[str](), []
    names, horizons = [], []
    for number, line in ((n, own.strip()) for n, own in lines if own.strip()[:1] not in ("", "#")):
        try:
            if "@data" not in header:
                tag, *words = line.lower().split()
                header[tag] = words[-1] if tag != "@data" else ""
                kinds += words[-1:] if tag == "@attribute" else []
                names += words[:1] if tag == "@attribute" else []
                continue
            *cells, values = (cell.strip() for cell in line.split(":"))
            if len(cells) != len(kinds):
                raise ValueError(f"it has {len(cells)} attributes, and the header {len(kinds)}")
            samples.append(np.array(re.sub(r"\?", "nan", values).split(","), float)[:, None])
            ids.append(cells[kinds.index("string")] if "string" in kinds else str(len(ids)))
            horizons += [int(float(cells[names.index("horizon")]))] if "horizon" in names else []
            if "date" in kinds:
                day, _, time = cells[kinds.index("date")].partition(" ")
                starts.append(np.datetime64(f"{day}T{time.replace('-', ':') or '00'}", "us"))
        except (ValueError, IndexError) as error:
            raise InputError(
                f"{path}, line {number}: {error}. Correct that line, or copy the file again."
            ) from None
    if not samples:
        raise InputError(f"{path} has no series after @data. Check that it was copied completely.")

    series = padded(str(path), samples)
    readings = schema.without_codes(series.values)
    series = series.replace(values=readings, ids=np.array(ids, object), channels=("value",))
    if "@frequency" in header and (starts or schema.local_clock):
        axis = _axis(path, header["@frequency"])
        series = series.replace(axis=axis)
        if starts:
            first = np.array(starts)[:, None]
            steps = np.arange(series.values.shape[1])
            ends = axis._replace(roll="end")  # which a series keeps to if it starts at one
            times = np.where(
                ends.after(first, 0) == first, ends.after(first, steps), axis.after(first, steps)
            )
            times[steps >= series.lengths[:, None]] = "NaT"
            ending = (ends.after(first, 0) == first).all()
            series = series.replace(times=times, axis=ends if ending else axis)
    horizons += [int(header["@horizon"])] if header.get("@horizon", "").isdecimal() else []
    horizon = max(horizons, default=None)
    task = schema.task or next(name for name, entry in TASKS.items() if entry.forecasts)
    return Source(series, schema.replace(task=task, horizon=schema.horizon or horizon))


def _axis(path: Path, frequency: str) -> TimeAxis:
    count, name = re.findall(r"^(?:(\d+)_)?(.*?)s?$", frequency)[0]
    if name not in STEPS:
        raise InputError(
            f"{path} has @frequency {frequency}. Write one such as hourly or 10_minutes."
        )
    return TimeAxis(STEPS[name] * int(count or 1), dated=True, by_clock=True)
