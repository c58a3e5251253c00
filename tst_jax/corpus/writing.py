"""Writing a corpus, a shard at a time. `docs/reference/corpus.md` has the format."""

import functools
import hashlib
import json
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import tensorstore

from tst_jax import files
from tst_jax.corpus import agreement
from tst_jax.corpus import reader as corpus
from tst_jax.corpus.agreement import Owned
from tst_jax.corpus.joining import Layout
from tst_jax.corpus.labelling import Labels
from tst_jax.errors import InputError, listing
from tst_jax.io.reading import Reading
from tst_jax.io.timing import Timing
from tst_jax.series.scaling import Moments, Statistics

# A chunk is what one request reads, and a shard is a file of chunks.
CHUNK_CELLS, CHUNKS_PER_SHARD = 2**13, 512
SERIES_PER_CHUNK = 2**12

Summary = dict[str, Any]  # of a shard that has been written


class Writer:
    def __init__(
        self, parts: Owned, layout: Layout, labels: Labels | None, timing: Timing, reading: Reading
    ) -> None:
        self.parts, self.layout, self.labels = parts, layout, labels
        self.timing, self.reading, self.channels = timing, reading, agreement.channels(parts)
        self.rows, self.chunk = int(layout.lengths.sum()), max(1, CHUNK_CELLS // len(self.channels))
        self.shard = self.chunk * min(CHUNKS_PER_SHARD, -(-self.rows // self.chunk))
        self.shards = -(-self.rows // self.shard)
        single = all(part.exact_in_float32 for _, part in parts) and reading.duplicates != "mean"
        self.by_step: dict[str, tuple[Any, tuple[int, ...]]] = {
            "values": (np.float32 if single else np.float64, (len(self.channels),))
        }
        if "first" in layout.runs:
            self.by_step["times"] = np.int64 if timing.dated else np.float64, ()
        if labels and labels.by_step:
            self.by_step["labels"] = np.float64, labels.of_series.shape[1:]
        self._runs = _merged(layout.runs)
        self._reach = np.maximum.accumulate(self._runs["next"].to_numpy())
        self._ends = np.cumsum(layout.lengths)

    def create(self, folder: str) -> None:
        """Creates the arrays of steps, which are empty unless an earlier attempt began them."""
        self._folder = folder
        self._arrays = {}
        for name, (kind, width) in self.by_step.items():
            shape = (self.rows, *width)
            self._arrays[name] = _Array(f"{folder}/{name}", kind, shape, self.chunk, self.shard)

    def write_shard(self, number: int) -> Summary:
        start, stop = number * self.shard, min((number + 1) * self.shard, self.rows)
        block, digest = self._gathered(start, stop), hashlib.sha256()
        for name, rows in block.items():
            digest.update(rows.data)
            self._arrays[name].write(start, rows)
        places = np.zeros((2, 0))
        if "labels" in block and self.labels and self.labels.classes:
            known = np.flatnonzero(~np.isnan(first := block["labels"][:, 0]))
            codes, at = np.unique(first[known], return_index=True)
            places = np.stack([codes, start + known[at]])
        moments = np.array(Moments.of(block["values"])).tolist()
        return {"digest": digest.hexdigest(), "moments": moments, "classes": places.tolist()}

    def finish(self, summaries: list[Summary], more: dict[str, Any]) -> None:
        """The arrays of series, and last of all the record that makes it a corpus."""
        moments = functools.reduce(
            Moments.merged, (Moments(*np.array(x["moments"])) for x in summaries)
        )
        if not moments.cells.any():
            raise InputError("The files have only missing values. Check data.missing_value.")
        of_series, first, labels = self._of_series(), self.parts[0][1], self.labels
        digest = hashlib.sha256("".join(summary["digest"] for summary in summaries).encode())
        for name, rows in of_series.items():
            digest.update(rows.tobytes())
            chunk = min(len(rows), SERIES_PER_CHUNK)
            shard = chunk * min(CHUNKS_PER_SHARD, -(-len(rows) // chunk))
            _Array(f"{self._folder}/{name}", rows.dtype, rows.shape, chunk, shard).write(0, rows)
        meaning = {
            "channels": self.channels if first.named else None,
            "classes": labels and labels.classes,
            "labels_steps": bool(labels and labels.by_step),
            "whole_ids": self.layout.whole_ids,
        }
        digest.update(json.dumps(meaning).encode())
        statistics = {
            name: x.tolist() for name, x in vars(Statistics.from_moments(moments)).items()
        }
        filled = [column for column in first.having("empty") if column in self.channels]
        settled = first.reading | {"labels": None, "remaining_life": self.reading.remaining_life}
        record = meaning | more | {
            "format_version": corpus.FORMAT_VERSION,
            "arrays": [*self.by_step, *of_series],
            "fingerprint": digest.hexdigest(),
            "statistics": statistics,
            "readings": moments.cells.astype(int).tolist(),
            "class_rows": self._class_rows(summaries),
            "timing": self.timing,
            "step_hours": first.step_hours,
            "reading": settled,
            "columns": first.columns | dict.fromkeys(filled, "channel"),
        }  # fmt: skip
        root = {"zarr_format": 3, "node_type": "group", "attributes": {corpus.OWN: record}}
        files.write_json(f"{self._folder}/{corpus.ROOT}", root)

    def _gathered(self, start: int, stop: int) -> dict[str, np.ndarray]:
        block = {
            name: np.full((stop - start, *width), 0 if name == "times" else np.nan, kind)
            for name, (kind, width) in self.by_step.items()
        }
        first = np.searchsorted(self._reach, start, "right")
        runs = self._runs[first : np.searchsorted(self._runs["start"], stop)]
        for run in runs[runs["next"] > runs["start"] + runs["length"]].itertuples():
            gap = np.arange(max(run.start + run.length, start), min(run.next, stop))
            if self.layout.cadence and len(gap):
                last = np.full(len(gap), run.last).astype("M8[us]" if self.timing.dated else float)
                times = self.layout.cadence.after(last, gap - (run.start + run.length - 1))
                block["times"][gap - start] = times.astype(block["times"].dtype)
        written = start
        for run in runs.itertuples():
            low, high = max(run.start, start), min(run.start + run.length, stop)
            if low >= high:
                continue
            rows = self.parts[run.part][1].rows(*(run.offset + x - run.start for x in (low, high)))
            own = {"values": self._in_order(run.part, rows["values"])}
            own |= {"times": rows["times"]} if "times" in block else {}
            if self.labels and "labels" in block and "labels" in (rows.dtype.names or ()):
                own["labels"] = self.labels.of_part(run.part, rows["labels"])
            for name, new in own.items():
                place = block[name][low - start : high - start]
                overlaid = low < written and name != "times"
                place[:] = self._overlaid(place, new, run, rows, name) if overlaid else new
            written = max(written, high)
        if self.labels and (most := self.labels.remaining_life) and "labels" in block:
            steps = np.arange(start, stop)
            left = self._ends[np.searchsorted(self._ends, steps, "right")] - 1 - steps
            given = block["labels"] if self.labels.recoded else left[:, None]
            block["labels"] = np.minimum(given, float(most))
        return block

    def _in_order(self, number: int, values: np.ndarray) -> np.ndarray:
        """A channel that the part lacks is missing, but a category that it lacks is 0."""
        part = self.parts[number][1]
        if part.channels == self.channels:
            return values
        places = {key: i for i, key in enumerate(agreement.keys(part.channels))}
        ordered = np.full((len(values), len(self.channels)), np.nan)
        for i, (key, name) in enumerate(agreement.keys(self.channels).items()):
            column = name.partition("=")[0] + "="
            kin = [j for j, own in enumerate(part.channels) if own.startswith(column)]
            if key in places:
                ordered[:, i] = values[:, places[key]]
            elif kin:
                ordered[:, i] = 0 * values[:, kin[0]]
        return ordered

    def _overlaid(
        self, old: np.ndarray, new: np.ndarray, run: Any, rows: np.ndarray, name: str
    ) -> np.ndarray:
        """Of steps that two pieces have."""
        differs = (old != new) & (old == old) & (new == new)
        if differs.any() and (self.reading.duplicates != "mean" or name == "labels"):
            time = rows["times"][differs.any(axis=1).argmax()]
            runs = self.layout.runs
            holds = (
                (runs["series"] == run.series) & (runs["first"] <= time) & (runs["last"] >= time)
            )
            paths = dict.fromkeys(self.parts[i][0].path for i in runs["part"][holds])
            raise InputError(
                f"In {listing(paths, 5)}, series {run.id} has different {name} at the same time, "
                f"{time.astype('M8[us]') if self.timing.dated else time}. Correct that or set "
                "data.duplicates to mean. If they are several series, set data.id_column."
            )
        return np.where(differs, (old + new) / 2, np.where(np.isnan(new), old, new))

    def _of_series(self) -> dict[str, np.ndarray]:
        runs, labels = self.layout.runs, self.labels
        each = runs.groupby("series")
        arrays = {"lengths": self.layout.lengths, "ids": _as_bytes(each["id"].first())}
        if "group" in runs:
            for series in np.flatnonzero(each["group"].nunique() > 1)[:1]:
                raise InputError(
                    f"Series {each['id'].first()[series]} is in several groups. Correct that, or "
                    "name what tells the series apart in data.id_column."
                )
            arrays["groups"] = _as_bytes(each["group"].first())
        if "first" in runs:
            arrays["time_ranges"] = np.stack([each["first"].min(), each["last"].max()], axis=1)
        if labels:
            arrays["labelled"] = ~np.isnan(labels.of_series).all(axis=1)
            arrays |= {} if labels.by_step else {"labels": labels.of_series}
        return arrays

    def _class_rows(self, summaries: list[Summary]) -> list[int]:
        if not (self.labels and self.labels.classes):
            return []
        codes, rows = self.labels.of_series[:, 0], self._ends - self.layout.lengths
        if self.labels.by_step:
            codes, rows = np.concatenate([summary["classes"] for summary in summaries], axis=1)
        known = ~np.isnan(codes)
        return rows[known][np.unique(codes[known], return_index=True)[1]].astype(int).tolist()


def _merged(runs: pd.DataFrame) -> pd.DataFrame:
    """Runs that adjoin in their part and in the corpus, as one; and where the `next` one starts."""
    before = runs.shift()
    adjoins = runs["part"] == before["part"]
    for place in ("start", "offset"):
        adjoins &= runs[place] == before[place] + before["length"]
    kept = dict.fromkeys(("part", "start", "offset", "series", "id"), "first") | {"length": "sum"}
    merged = runs.groupby((~adjoins).cumsum()).agg(
        kept | ({"last": "last"} if "last" in runs else {})
    )
    following = merged["start"].shift(-1, fill_value=0)
    return merged.assign(next=np.maximum(following, merged["start"] + merged["length"]))


def _as_bytes(words: Iterable[str]) -> np.ndarray:
    encoded = np.array([word.encode() for word in words], bytes)
    return encoded.view(np.uint8).reshape(len(encoded), -1)


class _Array:
    """A Zarr array that is being written. Its shards are encoded in memory, and then put whole.

    TensorStore would put them on condition that they are absent, which it retries for ever on
    some S3 servers.
    """

    def __init__(
        self, path: str, kind: Any, shape: tuple[int, ...], chunk: int, shard: int
    ) -> None:
        self._path = path
        self._spec = _spec(kind, shape, chunk, shard)
        empty: Any = tensorstore.open(self._spec, create=True).result()
        files.write(f"{path}/{corpus.ROOT}", empty.kvstore[corpus.ROOT])

    def write(self, start: int, rows: np.ndarray) -> None:
        """Writes rows from `start` on. They must make up whole shards."""
        array: Any = tensorstore.open(self._spec, create=True).result()
        array[start : start + len(rows)].write(rows).result()
        for key in map(bytes.decode, array.kvstore.list().result()):
            if key != corpus.ROOT:
                files.write(f"{self._path}/{key}", array.kvstore[key])


def _spec(kind: Any, shape: tuple[int, ...], chunk: int, shard: int) -> dict[str, Any]:
    # A channel's neighbouring readings share their leading bytes, so they are put side by side.
    blosc = {"cname": "zstd", "clevel": 2, "shuffle": "shuffle"}
    codecs = [
        {"name": "transpose", "configuration": {"order": list(range(len(shape)))[::-1]}},
        {"name": "bytes", "configuration": {"endian": "little"}},
        {"name": "blosc", "configuration": blosc},
        {"name": "crc32c"},
    ]
    inner = {"chunk_shape": [chunk, *shape[1:]], "codecs": codecs}
    metadata = {
        "shape": shape,
        "data_type": np.dtype(kind).name,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": [shard, *shape[1:]]}},
        "codecs": [{"name": "sharding_indexed", "configuration": inner}],
    }
    spec = {"driver": "zarr3", "kvstore": "memory://", "metadata": metadata}
    return spec | {"store_data_equal_to_fill_value": True}
