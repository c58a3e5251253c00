"""The `.tsf` format of the Monash forecasting archive: a header, and a line per series."""

import re
from pathlib import Path

import numpy as np

from tst_jax.config.keys import TASKS
from tst_jax.errors import InputError
from tst_jax.io.limits import padded
from tst_jax.io.reading import Reading
from tst_jax.io.source import Source
from tst_jax.io.text import read_text, split_lines

# A frequency is one of these, or a number of one, as in 10_minutes.
STEPS = {
    "second": (1, "s"), "minute": (1, "m"), "minutely": (1, "m"), "half_hourly": (30, "m"),
    "hour": (1, "h"), "hourly": (1, "h"), "daily": (1, "D"), "weekly": (7, "D"),
    "monthly": (1, "M"), "quarterly": (3, "M"), "yearly": (12, "M"),
}  # fmt: skip


def read_tsf(path: Path, reading: Reading) -> Source:
    text = read_text(path, reading.encoding or "latin-1")  # as the archive's comments are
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
    readings = reading.without_codes(series.values)
    series = series.replace(values=readings, ids=np.array(ids, object), channels=("value",))
    if starts and "@frequency" in header:
        times = _times(path, np.array(starts), header["@frequency"], series.values.shape[1])
        times[np.arange(times.shape[1]) >= series.lengths[:, None]] = "NaT"
        series = series.replace(times=times)
    elif "@frequency" in header and reading.local_clock:
        first = np.array(["2001-01-01"], "M8[us]")
        times = _times(path, first, header["@frequency"], 49)[0]  # four years have a leap day
        series = series.replace(step_hours=float(np.diff(times).mean() / np.timedelta64(1, "h")))
    horizons += [int(header["@horizon"])] if header.get("@horizon", "").isdecimal() else []
    horizon = max(horizons, default=None)
    task = reading.task or next(name for name, entry in TASKS.items() if entry.forecasts)
    return Source(series, reading.replace(task=task, horizon=reading.horizon or horizon))


def _times(path: Path, starts: np.ndarray, frequency: str, length: int) -> np.ndarray:
    count, name = re.findall(r"^(?:(\d+)_)?(.*?)s?$", frequency)[0]
    if name not in STEPS:
        raise InputError(
            f"{path} has @frequency {frequency}. Write one such as hourly or 10_minutes."
        )
    size, unit = STEPS[name]
    ahead = (np.arange(length) * size * int(count or 1)).astype(f"m8[{unit}]")
    if unit != "M":
        return starts[:, None] + ahead
    months, day = starts[:, None].astype("M8[M]"), np.timedelta64(1, "D")
    ends = (months + ahead + 1).astype(starts.dtype) - day
    within = (months + ahead).astype(starts.dtype) + (starts[:, None] - months)
    return np.where((starts[:, None] == ends[:, :1]) | (within >= ends + day), ends, within)
