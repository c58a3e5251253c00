"""A packed corpus: series end to end in a Zarr store. `docs/reference/corpus.md` has the format."""

import copy
import dataclasses
import json
import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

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
from tst_jax.series.windows import Spans

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
ROOT, OWN = "zarr.json", "tst_jax"  # the store's metadata, and our attribute there
# The settings that are still open once the files have been read.
OPEN_KEYS = (
    "task",
    "channels",
    "window",
    "horizon",
    "known_columns",
    "kinds",
    "expected",
    "in_place",
)


def is_corpus(given: Any) -> bool:
    if not isinstance(given, str | Path) and not hasattr(given, "__fspath__"):
        return False
    named = str(given).rstrip("/\\").lower().endswith(".zarr")
    return named or (not files.is_remote(given) and (Path(given).expanduser() / ROOT).is_file())


@dataclasses.dataclass(frozen=True)
class CorpusOrigin(Origin):
    """Its tables have a row per step, with an id and a time under the files' own names."""

    id_name: str
    formats = "a table, "

    def id_columns(self, series: Series, sample: np.ndarray) -> dict[str, Any]:
        return {self.id_name: series.sample_ids[sample]}

    def frame(
        self, series: Series, values: Values, bands: Bands, mark: bool, rows: tuple[np.ndarray, ...]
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
        if named_suffix(path) not in TABLES:
            return super().filled_file(series, values, path, mark, insert, bands)
        rows = _recorded(series)
        return output.frame_content(self.frame(series, values, bands, mark, rows), path)


class Corpus:
    """A `Store`. Opening it reads a few numbers for each series, and none of their steps."""

    def __init__(self, path: files.PathLike) -> None:
        from tst_jax.corpus import arrays  # TensorStore is slow to load

        self.name = str(path)
        self.record = record = self._record()
        self._arrays = arrays.open_all(self.name, record["arrays"])
        self.shape: tuple[int, int] = self._arrays["values"].shape
        self.chunks: int = self._arrays["values"].chunk_layout.read_chunk.shape[0]
        self.fingerprint: str = record["fingerprint"]
        self.statistics = Statistics(**{k: np.array(x) for k, x in record["statistics"].items()})
        self.schema = Schema.of(
            record["reading"] | {"columns": record["columns"], "axis": record["timing"]}
        )
        self.axis: Any = self.schema.axis
        if record["step_hours"]:  # that a file without times declared
            self.axis = TimeAxis(3600 * record["step_hours"], dated=True)
        self.local_clock = True  # as in `Schema`
        self.landmarks = np.array(record["class_rows"], int)
        self._places: Sequence[int] | None = None

        lengths, by_step = self._whole("lengths"), record["labels_steps"]
        self._starts = np.cumsum(lengths) - lengths
        has = self._arrays.keys()
        self.labelled = self._whole("labelled") if "labels" in has else np.zeros(len(lengths), bool)
        self.outline = Series(
            np.empty((len(lengths), 0, self.shape[1])),
            lengths,
            self.name,
            self._labels(self._whole("labels")) if "labels" in has and not by_step else None,
            by_step,
            record["channels"] and tuple(record["channels"]),
            times=self._times(self._whole("time_ranges")) if "times" in has else None,
            groups=_text(self._whole("groups")) if "groups" in has else None,
            axis=self.axis,
            spelling=self._spelt,
        )

    def with_channels(self, places: Sequence[int], names: tuple[str, ...] | None) -> "Corpus":
        other, values = copy.copy(self), self.outline.values[..., places]
        other._places = [self._places[i] for i in places] if self._places else list(places)
        other.shape, other.statistics = (self.shape[0], len(places)), self.statistics[places]
        other.outline = self.outline.replace(values=values, channels=names)
        return other

    def take(self, spans: Spans, ids: bool = True) -> Series:
        outline, sizes = self.outline, spans.sizes
        firsts = self._starts[spans.sample] + spans.start
        names = [
            name for name in ("values", "times", "utc_offsets", "recorded") if name in self._arrays
        ]
        names += ["labels"] * outline.labels_steps
        rows = dict(zip(names, self._read(names, firsts, firsts + sizes), strict=True))

        def padded(flat: np.ndarray) -> np.ndarray:
            if sizes.min() == sizes.max():
                return flat.reshape(len(sizes), -1, *flat.shape[1:])
            laid_out = np.full((len(sizes), sizes.max(), *flat.shape[1:]), None, flat.dtype)
            laid_out[np.arange(sizes.max()) < sizes[:, None]] = flat
            return laid_out

        times = padded(self._times(rows["times"])) if "times" in rows else None
        offsets = None
        if self.local_clock and "utc_offsets" in rows:
            offsets = padded(rows["utc_offsets"].astype("m8[s]"))
            times = times + offsets
        targets = None if outline.targets is None else outline.targets[spans.sample]
        return outline.replace(
            values=padded(rows["values"][:, self._places] if self._places else rows["values"]),
            lengths=sizes,
            targets=padded(self._labels(rows["labels"])) if "labels" in rows else targets,
            times=times,
            utc_offsets=offsets,
            recorded=padded(rows["recorded"]) if "recorded" in rows else None,
            groups=None if outline.groups is None else outline.groups[spans.sample],
            ids=self._ids(spans.sample) if ids else None,
        )

    def source(self, series: Series, schema: Schema) -> Source:
        """Some of its series, as if they had been read from its files."""
        own = {key: getattr(schema, key) for key in OPEN_KEYS}
        own["channels"] = self.outline.channels or self.schema.channels
        own |= {"target_column": schema.target_column} if schema.needs.forecasts else {}
        origin = CorpusOrigin(self._column_for("id"))
        rows = None if series.recorded is None else _recorded(series)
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
        elif {*self.schema.clock.values()} & {"elapsed time", "duration"}:
            cells = pd.array(cells - np.datetime64(0, "us"))
        return {self._column_for("time"): cells}

    def _record(self) -> dict[str, Any]:
        content = files.read(f"{self.name.rstrip('/')}/{ROOT}")
        if content is None:
            raise InputError(
                f"{self.name} does not exist, or its packing has not finished. Check the path, or "
                "run the same `tst-jax pack` command again."
            )
        try:
            record = json.loads(content)["attributes"][OWN]
            version = int(record["format_version"])
        except (ValueError, KeyError, TypeError):
            raise InputError(
                f"{self.name} is damaged, or is a Zarr store that `tst-jax pack` did not write. "
                "Save its series as Parquet or .npy files, and pack those."
            ) from None
        if version > FORMAT_VERSION:
            raise InputError(
                f"{self.name} has format version {version}, and this tst-jax reads up to "
                f"{FORMAT_VERSION}. Upgrade tst-jax."
            )
        return record

    def _whole(self, name: str) -> np.ndarray:
        return self._intact(self._arrays[name].read)

    def _read(self, names: list[str], start: np.ndarray, stop: np.ndarray) -> list[np.ndarray]:
        """The rows of some ranges, one after another. Ranges that adjoin are read as one."""
        import tensorstore

        breaks = np.flatnonzero(start[1:] != stop[:-1])
        ranges = list(map(slice, start[np.append(0, breaks + 1)], stop[np.append(breaks, -1)]))
        joined = (
            tensorstore.concat([array[own].translate_to[0] for own in ranges], axis=0)
            if len(ranges) > 1
            else array[ranges[0]]
            for array in map(self._arrays.__getitem__, names)
        )
        return [self._intact(rows.read) for rows in joined]

    def _intact(self, request: Any) -> Any:
        """Returns the result of a read, and refuses a damaged corpus."""
        from tst_jax.corpus import arrays

        return arrays.result(self.name, request)

    def _ids(self, series: np.ndarray) -> np.ndarray:
        ids = _text(self._read(["ids"], series, series + 1)[0])
        return ids.astype(int) if self.record["whole_ids"] else ids.astype(object)

    def _times(self, stored: np.ndarray) -> np.ndarray:
        return stored.view("M8[us]") if self.axis.dated else stored

    def _labels(self, stored: np.ndarray) -> np.ndarray:
        if (classes := self.record["classes"]) is not None:
            stored = np.array([*classes, None], object)[np.nan_to_num(stored, nan=-1).astype(int)]
        return stored[:, 0] if stored.shape[1] == 1 else stored


def _recorded(series: Series) -> tuple[np.ndarray, ...]:
    """Returns the (sample, step) of the rows that answers have: all steps, unless times are uneven."""
    return Spans.whole(series).steps if series.recorded is None else np.nonzero(series.recorded)


def _text(rows: np.ndarray) -> np.ndarray:
    return np.strings.decode(np.ascontiguousarray(rows).view(f"S{rows.shape[1]}")[:, 0], "utf-8")


def open_for(path: files.PathLike, schema: Schema) -> Corpus:
    """With the channels that the reading asks for."""
    corpus = Corpus(path)
    corpus.local_clock = schema.local_clock
    outline, wanted, expected = corpus.outline, schema.channels or (), schema.expected
    if not expected:
        _require_as_packed(corpus, schema)
        settled = list(wanted) == corpus.record["given"]["channels"]
    else:  # as with an array, channels without names go by their places
        settled = not outline.channels and corpus.shape[1] == expected[1]
    if wanted and not settled:
        names = (*wanted, *(name for name in schema.static_columns if name not in wanted))
        by_number = all(name.isdecimal() and name not in outline.channel_names for name in names)
        known = [str(i) for i in range(corpus.shape[1])] if by_number else outline.channel_names
        places = channel_places(corpus.name, known, names)
        names = tuple(outline.channel_names[i] for i in places) if by_number else names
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
    source = read_corpus(given, schema, bounded)
    if labels is None:
        return source
    if source.sample:
        raise InputError(f"{source.series.name} holds its own labels. Give them to `tst-jax pack`.")
    plain = Schema(source.schema.task, window=source.schema.window)
    return source.replace(series=read_file(source, plain, labels).series)


def read_corpus(path: files.PathLike, schema: Schema, bounded: bool) -> Source:
    """All of it or, if `bounded` and it is large, a sample."""
    corpus = open_for(path, schema)
    outline = corpus.outline
    if not bounded:
        if len(outline) * int(outline.lengths.max()) * corpus.shape[1] > limits.CELLS:
            raise InputError(
                f"{path} is too large to answer in memory. The commands predict, impute, forecast "
                "and embed stream it, if --out names a folder."
            )
        return corpus.source(corpus.take(Spans.whole(outline)), schema)
    reach = (schema.window or 0) + (schema.horizon or 0)
    sample = Sample.of(corpus, schema.supervised, reach, schema.needs.forecasts)
    source = corpus.source(sample.read(), schema)
    if sample.is_everything:
        return source
    log.info(
        "%s has %s series and %s steps. A sample of %s steps is held in memory.",
        path, f"{len(outline):,}", f"{corpus.shape[0]:,}", f"{sample.spans.sizes.sum():,}",
    )  # fmt: skip
    return source.replace(sample=sample)


def _require_as_packed(corpus: Corpus, schema: Schema) -> None:
    accepted = Schema(), corpus.schema, Schema.of(corpus.record["given"])
    still_open = (*OPEN_KEYS, *["target_column"] * schema.needs.forecasts)
    keys = [key for key in SETTINGS if key not in still_open]
    if late := [k for k in keys if getattr(schema, k) not in [getattr(x, k) for x in accepted]]:
        raise InputError(
            f"{listing(f'data.{key}' for key in late)} says how to read files, and those of "
            f"{corpus.name} were read without it. Leave it out, or pass it to `tst-jax pack`."
        )
