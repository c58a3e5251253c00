"""Writing a corpus, a shard at a time. `docs/reference/corpus.md` has the format."""

import functools
import hashlib
import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Shaped, UInt8

from tst_jax import files
from tst_jax.corpus import arrays
from tst_jax.corpus.joining import Layout
from tst_jax.corpus.parts import Part
from tst_jax.corpus.reader import FORMAT_VERSION, OWN, ROOT, decoded
from tst_jax.errors import InputError
from tst_jax.series.scaling import Moments, Statistics
from tst_jax.series.windows import Positions, Spans

# A chunk is what one request reads, and a shard is a file of chunks.
CHUNK_CELLS = 2**13
CHUNKS_PER_SHARD = 512
SERIES_PER_CHUNK = 2**12

Block = dict[str, Shaped[np.ndarray, "steps ..."]]  # some steps of each array, by its name
Cells = Float[np.ndarray, "steps columns"]


class Writer:
    """Writes the corpus of a layout."""

    def __init__(self, layout: Layout, folder: str, summaries: Path) -> None:
        """Plans the corpus in `folder`. Each finished shard leaves a file in `summaries`."""
        self.parts, self.runs, self.outline, self.schema, self.classes, self.statics = layout
        self.folder = folder
        self.summaries = summaries
        outline = self.outline
        axis = outline.axis
        self.ends = np.cumsum(outline.lengths)  # of the series
        self.reach = self.runs["stop"].cummax()  # runs may overlap
        self.total = int(self.ends[-1])
        self.chunk = max(1, CHUNK_CELLS // outline.num_channels)
        self.starts = range(0, self.total, self.chunk * CHUNKS_PER_SHARD)  # of the shards

        single = all(part.arrays["values"] == "float32" for part in self.parts)
        single &= self.schema.duplicates != "mean"
        self.types: dict[str, Any] = {"values": ("f4" if single else "f8", (outline.num_channels,))}
        if "first" in self.runs:
            self.types["times"] = "i8" if axis.dated else "f8"
            if axis.utc_offset is not None:
                self.types["utc_offsets"] = "i4"
            if not (axis.regular or axis.pooled):
                self.types["recorded"] = bool
        if outline.labels_steps:
            self.types["labels"] = ("f8", np.asarray(outline.targets).shape[1:])

    def unwritten(self) -> list[int]:
        """Returns the first step of each shard that no earlier attempt has finished."""
        return [start for start in self.starts if not (self.summaries / str(start)).exists()]

    def write_shard(self, start: int) -> None:
        """Writes one shard of each array of steps, and then what `finish` needs to know of them."""
        block = self._gathered(start, min(start + self.starts.step, self.total))
        digest = hashlib.sha256()
        for name, rows in block.items():
            digest.update(rows.data)
            self._write(name, rows, start, self.total, self.chunk)
        codes = block["labels"][:, 0] if "labels" in block and self.classes else np.zeros(0)
        codes, at = np.unique(codes, return_index=True)
        summary = {
            "digest": digest.hexdigest(),
            "moments": np.array(Moments.of(block["values"])).tolist(),
            "classes": [codes.tolist(), (start + at).tolist()],
        }
        files.write_json(self.summaries / str(start), summary)

    def finish(self, **more: Any) -> None:
        """Writes the arrays of series, and last of all the record, with `more` entries."""
        outline = self.outline
        summaries = [files.read_json(self.summaries / str(start)) for start in self.starts]
        by_shard = (Moments(*np.array(summary["moments"])) for summary in summaries)
        moments = functools.reduce(Moments.merged, by_shard)
        if not moments.cells.any():
            raise InputError("The files have only missing values. Check data.missing_value.")

        of_series = {"lengths": outline.lengths, "ids": _as_bytes(outline.sample_ids)}
        if outline.groups is not None:
            of_series["groups"] = _as_bytes(outline.groups)
        if "times" in self.types:
            ranges = self.runs.groupby("series").agg({"earliest": "min", "latest": "max"})
            of_series["time_ranges"] = ranges.to_numpy(self.types["times"])
        codes, rows = np.hstack([summary["classes"] for summary in summaries])
        if outline.targets is not None:
            of_series["labelled"] = ~np.isnan(outline.targets).all(axis=1)
            if not outline.labels_steps:
                of_series["labels"] = outline.targets
                codes, rows = outline.targets[:, 0], self.ends - outline.lengths
        class_rows = pd.Series(rows, dtype=int).groupby(codes).first() if self.classes else []

        digest = hashlib.sha256("".join(summary["digest"] for summary in summaries).encode())
        for name, array in of_series.items():
            digest.update(array.tobytes())
            self._write(name, array, 0, len(array), min(len(array), SERIES_PER_CHUNK))
        record = {
            "channels": outline.channels,
            "classes": self.classes,
            "labels_steps": outline.labels_steps,
            "whole_ids": pd.api.types.infer_dtype(outline.sample_ids) == "integer",
        }
        digest.update(json.dumps(record).encode())
        statistics = vars(Statistics.from_moments(moments))
        record |= {
            "format_version": FORMAT_VERSION,
            "arrays": [*self.types, *of_series],
            "fingerprint": digest.hexdigest(),
            "statistics": {name: each.tolist() for name, each in statistics.items()},
            "readings": moments.cells.astype(int).tolist(),
            "class_rows": list(class_rows),
            "timing": outline.axis,
            "step_hours": None,
            "reading": self.schema.replace(labels=None, codes=None).record,
            "columns": self.schema.columns,
        }
        root = {"zarr_format": 3, "node_type": "group", "attributes": {OWN: record | more}}
        files.write_json(f"{self.folder}/{ROOT}", root)

    def _write(self, name: str, rows: np.ndarray, start: int, total: int, chunk: int) -> None:
        shard = chunk * min(CHUNKS_PER_SHARD, -(-total // chunk))
        arrays.write(f"{self.folder}/{name}", rows, start, total, chunk, shard)

    def _gathered(self, start: int, stop: int) -> Block:
        """Returns some steps of each array, from the parts that hold them."""
        block = {name: np.zeros(stop - start, kind) for name, kind in self.types.items()}
        for name in block.keys() & {"values", "labels"}:
            block[name][:] = np.nan
        had = np.zeros(block["values"].shape, np.float32)  # the readings in each cell
        covered = np.zeros(stop - start, bool)

        first_run = self.reach.searchsorted(start, "right")
        runs = self.runs.iloc[first_run : self.runs["start"].searchsorted(stop)]
        for number, own in runs.groupby("part"):
            part = self.parts[number]
            shifts = (own["offset"] - own["start"]).to_numpy()
            inside = own[["start", "stop"]].to_numpy().T.clip(start, stop)
            shift, step = Spans(shifts, *inside).steps
            taken = step + shift  # in the part
            at = step - start  # in the block
            counts: Any = 1
            if "counts" in part.arrays:
                counts = np.nan_to_num(part.values(taken, self.outline.channel_names, "counts"))
                had[at] += counts
            overlaps = covered[at].any()
            covered[at] = True
            for name in block.keys() & part.arrays:
                if name == "values":
                    new = part.values(taken, self.outline.channel_names)
                else:
                    new = part.take(name, taken)
                if name == "labels":
                    new = decoded(new, part.classes, float)
                if overlaps and new.ndim > 1:
                    share = counts / had[at].clip(1).astype(float)
                    new = self._overlaid(part, name, block[name][at], new, share)
                block[name][at] = new

        if not covered.all():
            self._fill_times(block, start, np.flatnonzero(~covered))
        if self.schema.static_columns or self.schema.remaining_life:
            steps = np.arange(start, stop)
            series = self.ends.searchsorted(steps, "right")
            if self.statics is not None:
                block["values"][:, -self.statics.shape[1] :] = self.statics[series]
            if "labels" in block and "mixed" not in runs:  # no part has any
                left = self.ends[series] - 1 - steps
                block["labels"][:, 0] = left.clip(max=self.schema.remaining_life)
        return block

    def _overlaid(self, part: Part, name: str, old: Cells, new: Cells, share: Cells) -> Cells:
        """Returns the cells of steps that earlier parts have too, of which this has a `share`."""
        differs = abs(old - new) > 0
        if differs.any() and not (self.schema.duplicates == "mean" or self.outline.axis.binned):
            raise InputError(
                f"{part.name} has other {name} than an earlier file or row has for the same series "
                "and time. Correct that, or set data.duplicates to mean. If they are several "
                "series, set data.id_column."
            )
        last = np.where(np.isnan(new), old, new)
        if name == "labels":
            return last
        averaged = differs & ~np.isin(self.outline.channel_names, self.schema.states)
        return np.where(averaged, old + share * (new - old), last)

    def _fill_times(self, block: Block, start: int, absent: Positions) -> None:
        """Gives the steps between two runs their times, which go on from the earlier one."""
        axis = self.outline.axis
        steps = start + absent
        before = self.runs.iloc[self.runs["start"].searchsorted(steps, "right") - 1]
        last = before["last"].to_numpy().astype("M8[us]" if axis.dated else float)
        times = axis.after(last, steps + 1 - before["stop"].to_numpy())
        if "utc_offsets" in block:
            offsets = before["utc_offset"].fillna(0).to_numpy(int)
            block["utc_offsets"][absent] = offsets
            times -= axis.by_clock * offsets.astype("m8[s]")
        block["times"][absent] = times


def _as_bytes(words: Iterable[Any]) -> UInt8[np.ndarray, "words bytes"]:
    encoded = np.array([str(word).encode() for word in words], bytes)
    return encoded.view(np.uint8).reshape(len(encoded), -1)
