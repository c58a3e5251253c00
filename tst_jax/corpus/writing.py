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
from tst_jax.corpus import reader as corpus
from tst_jax.corpus.joining import Layout
from tst_jax.corpus.parts import Part
from tst_jax.errors import InputError
from tst_jax.io.source import channel_places
from tst_jax.series import folded
from tst_jax.series.scaling import Moments, Statistics
from tst_jax.series.windows import Spans

# A chunk is what one request reads, and a shard is a file of chunks.
CHUNK_CELLS, CHUNKS_PER_SHARD = 2**13, 512
SERIES_PER_CHUNK = 2**12

Summary = dict[str, Any]  # of a shard that has been written


class Writer:
    """Writes the corpus of a layout."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        outline = layout.outline
        self.axis: Any = layout.schema.axis
        self.rows = int(outline.lengths.sum())
        self.chunk = max(1, CHUNK_CELLS // outline.num_channels)
        self.shard = self.chunk * min(CHUNKS_PER_SHARD, -(-self.rows // self.chunk))
        self.shards = -(-self.rows // self.shard)
        single = (
            all(x.exact_in_float32 for x in layout.parts) and layout.schema.duplicates != "mean"
        )
        self.by_step = {"values": np.dtype(("f4" if single else "f8", (outline.num_channels,)))}
        if "first" in layout.runs:
            self.by_step["times"] = np.dtype("i8" if self.axis.dated else "f8")
            self.by_step |= (
                {"utc_offsets": np.dtype("i4")} if self.axis.utc_offset is not None else {}
            )
            self.by_step |= (
                {} if self.axis.regular or self.axis.pooled else {"recorded": np.dtype(bool)}
            )
        if outline.labels_steps:
            self.by_step["labels"] = np.dtype(("f8", np.shape(outline.targets)[1:]))
        part, start, length = layout.runs[["part", "start", "length"]].to_numpy().T
        self._spans = Spans(part, start, start + length)
        self._reach = np.maximum.accumulate(self._spans.stop)
        self._ends = np.cumsum(outline.lengths)

    def create(self, folder: str) -> None:
        """Creates the arrays of steps, which are empty unless an earlier attempt began them."""
        self._folder = folder
        self._arrays = {
            name: _Array(f"{folder}/{name}", x.base, (self.rows, *x.shape), self.chunk, self.shard)
            for name, x in self.by_step.items()
        }

    def write_shard(self, number: int) -> Summary:
        """Writes one shard of each array of steps, and returns what `finish` needs of them."""
        start = number * self.shard
        block = self._gathered(start, min(start + self.shard, self.rows))
        digest = hashlib.sha256()
        for name, rows in block.items():
            digest.update(rows.data)
            self._arrays[name].write(start, rows)
        codes = block["labels"][:, 0] if "labels" in block and self.layout.classes else np.zeros(0)
        codes, at = np.unique(codes, return_index=True)
        return {
            "digest": digest.hexdigest(),
            "moments": np.array(Moments.of(block["values"])).tolist(),
            "classes": [codes.tolist(), (start + at).tolist()],
            "ends": self._time_ranges(block, start),
        }

    def _time_ranges(self, block: dict[str, np.ndarray], start: int) -> list[list[Any]]:
        """Returns the first times, and the last ones, of the series that have them in a shard."""
        ends = self._ends - self.layout.outline.lengths, self._ends - 1
        times = block.get("times", np.zeros(0))
        return [
            times[at[(at >= start) & (at < start + len(times))] - start].tolist() for at in ends
        ]

    def finish(self, summaries: list[Summary], more: dict[str, Any]) -> None:
        """Writes the arrays of series, and last of all the record that makes it a corpus."""
        layout = self.layout
        outline = layout.outline
        moments = functools.reduce(
            Moments.merged, (Moments(*np.array(x["moments"])) for x in summaries)
        )
        if not moments.cells.any():
            raise InputError("The files have only missing values. Check data.missing_value.")
        of_series = {"lengths": outline.lengths, "ids": _as_bytes(outline.sample_ids)}
        if outline.groups is not None:
            of_series["groups"] = _as_bytes(outline.groups)
        if "times" in self.by_step:
            ranges = [
                np.array(x["ends"][i], self.by_step["times"]) for i in (0, 1) for x in summaries
            ]
            of_series["time_ranges"] = np.concatenate(ranges).reshape(2, -1).T
        codes, rows = np.hstack([summary["classes"] for summary in summaries])
        if outline.targets is not None:
            of_series["labelled"] = ~np.isnan(outline.targets).all(axis=1)
        if outline.targets is not None and not outline.labels_steps:
            of_series["labels"] = outline.targets
            codes, rows = outline.targets[:, 0], self._ends - outline.lengths
        class_rows = pd.Series(rows).groupby(codes).first() if layout.classes else []
        digest = hashlib.sha256("".join(summary["digest"] for summary in summaries).encode())
        for name, array in of_series.items():
            digest.update(array.tobytes())
            chunk = min(len(array), SERIES_PER_CHUNK)
            shard = chunk * min(CHUNKS_PER_SHARD, -(-len(array) // chunk))
            _Array(f"{self._folder}/{name}", array.dtype, array.shape, chunk, shard).write(0, array)
        meaning = {
            "channels": outline.channels,
            "classes": layout.classes,
            "labels_steps": outline.labels_steps,
            "whole_ids": pd.api.types.infer_dtype(outline.sample_ids) == "integer",
        }
        digest.update(json.dumps(meaning).encode())
        statistics = vars(Statistics.from_moments(moments))
        record = meaning | more | {
            "format_version": corpus.FORMAT_VERSION,
            "arrays": [*self.by_step, *of_series],
            "fingerprint": digest.hexdigest(),
            "statistics": {name: x.tolist() for name, x in statistics.items()},
            "readings": moments.cells.astype(int).tolist(),
            "class_rows": list(map(int, class_rows)),
            "timing": self.axis,
            "step_hours": None,
            "reading": layout.schema.replace(labels=None, codes=None).record,
            "columns": layout.schema.columns,
        }  # fmt: skip
        root = {"zarr_format": 3, "node_type": "group", "attributes": {corpus.OWN: record}}
        files.write_json(f"{self._folder}/{corpus.ROOT}", root)

    def _gathered(self, start: int, stop: int) -> dict[str, np.ndarray]:
        """Returns some steps of each array, from the parts that hold them."""
        layout = self.layout
        block = {name: np.zeros(stop - start, kind) for name, kind in self.by_step.items()}
        for name in block.keys() & {"values", "labels"}:
            block[name][:] = np.nan
        written = np.zeros(stop - start, int)  # the rows that each step has had
        covered = np.zeros(stop - start, bool)
        runs = np.arange(
            np.searchsorted(self._reach, start, "right"), np.searchsorted(self._spans.start, stop)
        )
        for number, own in pd.Series(runs).groupby(self._spans.sample[runs]):
            part = layout.parts[number]
            spans = self._spans[own.to_numpy()]
            run, row = Spans(own.to_numpy(), *np.clip([spans.start, spans.stop], start, stop)).steps
            steps = part.steps[layout.runs["offset"].to_numpy()[run] + row - self._spans.start[run]]
            row -= start
            counts = steps["recorded"] if "times" in block else 1
            share = (counts / (written[row] + counts).clip(1))[:, None]
            for name in block.keys() & set(steps.dtype.names or ()):
                new = steps[name]
                if name in ("values", "labels"):
                    new = (
                        self._in_order(part, new)
                        if name == "values"
                        else layout.labels_of(number, new)
                    )
                    new = (
                        self._overlaid(part, block[name][row], new, share, name)
                        if written[row].any()
                        else new
                    )
                block[name][row] = new.astype(block[name].dtype, copy=False)
            written[row] += counts
            covered[row] = True
        if not covered.all():
            self._fill_times(block, np.flatnonzero(~covered), start)
        if (most := layout.schema.remaining_life) and "labels" in block:
            rows = np.arange(start, stop)
            left = self._ends[np.searchsorted(self._ends, rows, "right")] - 1 - rows
            block["labels"] = np.minimum(
                block["labels"] if layout.recoded else left[:, None], float(most)
            )
        return block

    def _fill_times(self, block: dict[str, np.ndarray], absent: np.ndarray, start: int) -> None:
        """Gives the steps between two runs their times, which go on from the earlier one."""
        run = np.searchsorted(self._spans.start, start + absent, "right") - 1
        before = self.layout.runs.iloc[run]
        last = before["last"].to_numpy().astype("M8[us]" if self.axis.dated else float)
        times = self.axis.after(last, start + absent - self._spans.stop[run] + 1)
        if "utc_offsets" in block:
            block["utc_offsets"][absent] = offsets = before["utc_offset"].fillna(0).to_numpy(int)
            times -= self.axis.by_clock * offsets.astype("m8[s]")
        block["times"][absent] = times.astype(block["times"].dtype)

    def _in_order(self, part: Part, values: np.ndarray) -> np.ndarray:
        """Returns a part's values by the corpus's channels. A category that it lacks is 0."""
        names = self.layout.outline.channel_names
        if tuple(part.channels) == names:
            return values
        ordered = np.full((len(values), len(names)), np.nan)
        for i, name in enumerate(names):
            kin = [
                j for j, x in enumerate(part.channels) if x.startswith(name.partition("=")[0] + "=")
            ]
            if folded(name) in map(folded, part.channels):
                ordered[:, i] = values[:, channel_places(part.name, part.channels, [name])[0]]
            elif kin:
                ordered[:, i] = 0 * values[:, kin[0]]
        return ordered

    def _overlaid(self, part: Part, old: Any, new: Any, share: Any, name: str) -> np.ndarray:
        """Returns the cells of steps that an earlier part has too. This has a `share` of the rows."""
        schema = self.layout.schema
        differs = abs(old - new) > 0
        if differs.any() and not (schema.duplicates == "mean" or self.axis.binned):
            raise InputError(
                f"{part.name} has other {name} than an earlier file or row has for the same series "
                "and time. Correct that, or set data.duplicates to mean. If they are several "
                "series, set data.id_column."
            )
        averaged = name == "values" and ~np.isin(self.layout.outline.channel_names, schema.states)
        last = np.where(np.isnan(new), old, new)
        return np.where(differs & averaged, old + share * (new - old), last)


def _as_bytes(words: Iterable[Any]) -> np.ndarray:
    encoded = np.array([str(word).encode() for word in words], bytes)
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
