"""A packed corpus: series end to end in a Zarr store. `docs/reference/corpus.md` has the format."""

import contextlib
import copy
import dataclasses
import json
import logging
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Shaped, UInt8

from tst_jax import files
from tst_jax.errors import InputError, listing
from tst_jax.io import limits
from tst_jax.io.finding import TABLES
from tst_jax.io.read import read as read_file
from tst_jax.io.schema import SETTINGS, Schema
from tst_jax.io.source import Bands, Content, Origin, Source, channel_places
from tst_jax.io.tables import output
from tst_jax.io.tables.clocks import in_zone
from tst_jax.io.text import named_suffix
from tst_jax.series import Series, Values
from tst_jax.series.scaling import Statistics
from tst_jax.series.store import Sample
from tst_jax.series.time import TimeAxis
from tst_jax.series.windows import Positions, Spans

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
ROOT = "zarr.json"  # the store's metadata
OWN = "tst_jax"  # our attribute there
# The settings that are still open once the files have been read.
OPEN_KEYS = (
    "task", "channels", "window", "horizon", "known_columns", "kinds", "expected", "in_place",
)  # fmt: skip


def is_corpus(given: Any) -> bool:
    """Returns whether something is the path of a corpus."""
    if not isinstance(given, str | os.PathLike):
        return False
    named = str(given).rstrip("/\\").lower().endswith(".zarr")
    return named or (not files.is_remote(given) and Path(given, ROOT).expanduser().is_file())


def record_of(path: str) -> dict[str, Any] | None:
    """Returns a corpus's record. It is None if there is no Zarr store, and empty for another's."""
    content = files.read(f"{path.rstrip('/')}/{ROOT}")
    if content is None:
        return None
    with contextlib.suppress(ValueError, KeyError, TypeError):
        return dict(json.loads(content)["attributes"][OWN])
    return {}


def decoded(
    numbers: Float[np.ndarray, "*shape"], classes: list[Any] | None, kind: type
) -> Shaped[np.ndarray, "*shape"]:
    """Returns the classes that stored labels stand for, as a `kind`; or amounts as they are."""
    if classes is None:
        return numbers
    return np.array([*classes, None], kind)[np.nan_to_num(numbers, nan=-1).astype(int)]


@dataclasses.dataclass(frozen=True)
class CorpusOrigin(Origin):
    """Its tables have a row per step, with an id and a time under the files' own names."""

    id_name: str
    formats = "a table, "

    def id_columns(self, series: Series, sample: Positions) -> dict[str, Any]:
        """Returns the column that says whose some rows are."""
        return {self.id_name: series.sample_ids[sample]}

    def count_gaps(self, series: Series, values: Values, insert: bool) -> tuple[int, int]:
        """Counts only in the steps that the answer has a row for."""
        if series.recorded is not None:
            values = np.where(series.recorded[..., None], values, np.nan)
        filled, left = super().count_gaps(series, values, insert)
        return filled, left - int(series.lengths.sum() - len(_rows(series)[0])) * values.shape[2]

    def frame(
        self, series: Series, values: Values, bands: Bands, mark: bool, rows: tuple[Positions, ...]
    ) -> pd.DataFrame:
        """Returns the table of some steps."""
        columns = self.id_columns(series, rows[0]) | series.stamps(*rows)
        cells = {"": values[rows].astype(series.values.dtype)}
        if mark:
            marks = series.marks(values, rows)
            cells |= {f"_{name}": own.astype(np.int8) for name, own in marks.items()}
        cells |= {ending: band[rows].astype(series.values.dtype) for ending, band in bands.items()}
        for ending, block in cells.items():
            columns |= zip((name + ending for name in series.channel_names), block.T, strict=True)
        return pd.DataFrame(columns)

    def filled_file(
        self, series: Series, values: Values, path: Path, mark: bool, insert: bool, bands: Bands
    ) -> Content:
        """Returns the content of a file, with `values` in the gaps."""
        if named_suffix(path) not in TABLES:
            return super().filled_file(series, values, path, mark, insert, bands)
        return output.frame_content(self.frame(series, values, bands, mark, _rows(series)), path)


class Corpus:
    """A `Store`. Opening it reads a few numbers for each series, and none of their steps."""

    def __init__(self, path: files.PathLike, local_clock: bool = True) -> None:
        """Opens a corpus. Times with a zone are given on their `local_clock`, or else in UTC."""
        from tst_jax.corpus import arrays

        self.name = str(path)
        self.local_clock = local_clock
        self.record = record = _required_record(self.name)
        self._arrays = arrays.open_all(self.name, record["arrays"])
        self.shape: tuple[int, int] = self._arrays["values"].shape
        self.chunks: int = self._arrays["values"].chunk_layout.read_chunk.shape[0]
        self.fingerprint: str = record["fingerprint"]
        self.statistics = Statistics(**{k: np.array(x) for k, x in record["statistics"].items()})
        self.landmarks = np.array(record["class_rows"], int)
        found = {"columns": record["columns"], "axis": record["timing"]}
        self.schema = Schema.of(record["reading"] | found)
        self.axis = self.schema.axis or TimeAxis()
        if record["step_hours"]:  # that a file without times declared, to an earlier release
            self.axis = TimeAxis(3600 * record["step_hours"], dated=True)
        self._places: Any = slice(None)  # of its channels, among those that are stored

        self._by_step = ["values", "times", "utc_offsets", "recorded"]
        if record["labels_steps"]:
            self._by_step.append("labels")
        whole = {
            name: self._as_read(name, self._intact(array.read))
            for name, array in self._arrays.items()
            if name not in (*self._by_step, "ids")
        }
        lengths = whole["lengths"]
        self._starts = np.cumsum(lengths) - lengths
        self.labelled = whole.get("labelled", np.zeros(len(lengths), bool))
        self.outline = Series(
            np.empty((len(lengths), 0, self.shape[1])),
            lengths,
            self.name,
            whole.get("labels"),
            record["labels_steps"],
            record["channels"] and tuple(record["channels"]),
            times=whole.get("time_ranges"),
            groups=whole.get("groups"),
            axis=self.axis,
            spelling=self._spelt,
        )

    def with_channels(self, places: Sequence[int], names: tuple[str, ...] | None) -> "Corpus":
        """Returns a view of the channels at these places, under these names."""
        other = copy.copy(self)
        other._places = np.arange(len(self.record["readings"]))[self._places][list(places)]
        other.shape = self.shape[0], len(places)
        other.statistics = self.statistics[places]
        values = self.outline.values[..., places]
        other.outline = self.outline.replace(values=values, channels=names)
        return other

    def take(self, spans: Spans, ids: bool = True) -> Series:
        """Returns a sample for each span. Their `ids` take a further read."""
        outline = self.outline
        first = self._starts[spans.sample] + spans.start
        steps: dict[str, Any] = {
            name: _padded(self._read(name, first, first + spans.sizes), spans.sizes)
            for name in self._arrays.keys() & self._by_step
        }
        offsets = steps.get("utc_offsets") if self.local_clock else None
        targets = None if outline.targets is None else outline.targets[spans.sample]
        return outline.replace(
            values=steps["values"],
            lengths=spans.sizes,
            targets=steps.get("labels", targets),
            times=steps.get("times") if offsets is None else steps["times"] + offsets,
            utc_offsets=offsets,
            recorded=steps.get("recorded"),
            groups=None if outline.groups is None else outline.groups[spans.sample],
            ids=self._read("ids", spans.sample, spans.sample + 1) if ids else None,
        )

    def source(self, series: Series, schema: Schema) -> Source:
        """Returns some of its series as if they had been read from its files, by this schema."""
        own = {key: getattr(schema, key) for key in _open_keys(schema)}
        own["channels"] = self.outline.channels or self.schema.channels
        rows = None if series.recorded is None else _rows(series)
        origin = CorpusOrigin(self._column_for("id"))
        return Source(series, self.schema.replace(**own), origin, rows)

    def _column_for(self, role: str) -> str:
        """Returns the files' own name for the column of ids or of times, if they had just one."""
        columns = self.schema.having(role)
        return columns[0] if len(columns) == 1 else role

    def _spelt(self, times: np.ndarray, utc_offsets: Any) -> dict[str, Any]:
        """Returns the column of some times, in their zone if it has a name, and else in UTC."""
        cells: Any = times if utc_offsets is None else times - utc_offsets
        if self.axis.utc_offset is not None:
            cells = in_zone(cells, self.axis.zone or "UTC").array
        elif self.axis.elapsed:
            cells = pd.array(cells - np.datetime64(0, "us"))
        return {self._column_for("time"): cells}

    def _read(self, name: str, start: Positions, stop: Positions) -> Shaped[np.ndarray, "rows ..."]:
        """Returns some ranges of an array's rows, one after another."""
        from tst_jax.corpus import arrays

        view = arrays.ranges(self._arrays[name], start, stop)
        return self._as_read(name, self._intact(view.read))

    def _intact(self, request: Callable[[], Any]) -> Any:
        """Returns the result of a read, and refuses a damaged corpus."""
        from tst_jax.corpus import arrays

        return arrays.result(self.name, request)

    def _as_read(self, name: str, rows: Shaped[np.ndarray, "rows ..."]) -> np.ndarray:
        """Returns the stored rows of an array as a `Series` holds them."""
        match name:
            case "values":
                return rows[:, self._places]
            case "times" | "time_ranges" if self.axis.dated:
                return rows.view("M8[us]")
            case "utc_offsets":
                return rows.astype("m8[s]")
            case "labels":
                rows = rows[:, 0] if rows.shape[1] == 1 else rows
                return decoded(rows, self.record["classes"], object)
            case "groups":
                return _text(rows)
            case "ids":
                return _text(rows).astype(int if self.record["whole_ids"] else object)
        return rows


def _required_record(path: str) -> dict[str, Any]:
    record = record_of(path)
    if record is None:
        raise InputError(
            f"{path} does not exist, or its packing has not finished. Check the path, or "
            "run the same `tst-jax pack` command again."
        )
    version = record.get("format_version")
    if not isinstance(version, int):
        raise InputError(
            f"{path} is damaged, or is a Zarr store that `tst-jax pack` did not write. "
            "Save its series as Parquet or .npy files, and pack those."
        )
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this tst-jax reads up to "
            f"{FORMAT_VERSION}. Upgrade tst-jax."
        )
    return record


def _padded(
    rows: Shaped[np.ndarray, "rows ..."], sizes: Positions
) -> Shaped[np.ndarray, "samples time ..."]:
    """Returns samples that lie end to end, side by side."""
    shape = len(sizes), sizes.max(), *rows.shape[1:]
    if sizes.min() == sizes.max():
        return rows.reshape(shape)
    padded = np.full(shape, None, rows.dtype)
    padded[np.arange(sizes.max()) < sizes[:, None]] = rows
    return padded


def _rows(series: Series) -> Any:
    """Returns the (sample, step) of an answer's rows: all steps, unless the times are uneven."""
    return Spans.whole(series).steps if series.recorded is None else np.nonzero(series.recorded)


def _text(rows: UInt8[np.ndarray, "n bytes"]) -> Shaped[np.ndarray, " n"]:
    return np.strings.decode(np.ascontiguousarray(rows).view(f"S{rows.shape[1]}")[:, 0], "utf-8")


def _open_keys(schema: Schema) -> tuple[str, ...]:
    """A forecaster's targets are among the channels, so they too can be chosen later."""
    return (*OPEN_KEYS, "target_column") if schema.needs.forecasts else OPEN_KEYS


def open_for(path: files.PathLike, schema: Schema) -> Corpus:
    """Returns a corpus with the channels that the user's settings, or a model's, ask for."""
    corpus = Corpus(path, schema.local_clock)
    outline = corpus.outline
    wanted = schema.channels or ()
    expected = schema.expected
    if expected:  # as with an array, channels without names go by their places
        settled = not outline.channels and corpus.shape[1] == expected[1]
    else:
        _require_as_packed(corpus, schema)
        settled = list(wanted) == corpus.record["given"]["channels"]
    if wanted and not settled:
        names = tuple(dict.fromkeys([*wanted, *schema.static_columns]))
        known = outline.channel_names
        if all(name.isdecimal() and name not in known for name in names):
            places = channel_places(corpus.name, list(map(str, range(len(known)))), names)
            names = tuple(known[place] for place in places)
        places = channel_places(corpus.name, known, names)
        corpus = corpus.with_channels(places, outline.channels and names)
    if expected and corpus.shape[1] != expected[1]:
        raise InputError(
            f"{path} has {corpus.shape[1]} channels, but the model takes {expected[1]}. "
            "Pack the model's channels, with data.channels."
        )
    return corpus


def read(
    given: Any, schema: Schema = Schema(), labels: Any = None, bounded: bool = False
) -> Source:
    """Returns the series of a corpus, or of anything that `io.read` takes.

    If `bounded`, a large corpus gives a sample.
    """
    if not is_corpus(given):
        return read_file(given, schema, labels)
    corpus = open_for(given, schema)
    source = _sampled(corpus, schema) if bounded else _whole(corpus, schema)
    if labels is None:
        return source
    if source.sample:
        raise InputError(f"{source.series.name} holds its own labels. Give them to `tst-jax pack`.")
    plain = Schema(source.schema.task, window=source.schema.window)
    return source.replace(series=read_file(source, plain, labels).series)


def _whole(corpus: Corpus, schema: Schema) -> Source:
    lengths = corpus.outline.lengths
    if len(lengths) * int(lengths.max()) * corpus.shape[1] > limits.CELLS:
        raise InputError(
            f"{corpus.name} is too large to answer in memory. The commands predict, impute, "
            "forecast and embed stream it, if --out names a folder."
        )
    return corpus.source(corpus.take(Spans.whole(corpus.outline)), schema)


def _sampled(corpus: Corpus, schema: Schema) -> Source:
    reach = (schema.window or 0) + (schema.horizon or 0)
    sample = Sample.of(corpus, schema.supervised, reach, schema.needs.forecasts)
    source = corpus.source(sample.read(), schema)
    if sample.is_everything:
        return source
    log.info(
        f"{corpus.name} has {len(corpus.outline):,} series and {corpus.shape[0]:,} steps. "
        f"A sample of {sample.spans.sizes.sum():,} steps is held in memory."
    )
    return source.replace(sample=sample)


def _require_as_packed(corpus: Corpus, schema: Schema) -> None:
    """Refuses settings for reading files, unless those were read with them."""
    accepted = Schema(), corpus.schema, Schema.of(corpus.record["given"])
    late = [
        f"data.{key}"
        for key in SETTINGS
        if key not in _open_keys(schema)
        and all(getattr(schema, key) != getattr(other, key) for other in accepted)
    ]
    if late:
        raise InputError(
            f"{listing(late)} says how to read files, and those of {corpus.name} were read "
            "without it. Leave it out, or pass it to `tst-jax pack`."
        )
