"""Giving a source back, in its own form, with its gaps filled."""

import io
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from tst_jax.data import text
from tst_jax.data.series import Series, Values
from tst_jax.errors import InputError


def like_source(series: Series, values: Values) -> Any:
    """An array for an array, a list for a list, a DataFrame for a DataFrame or a table file."""
    if table := series.from_table:
        from tst_jax.data.tables import filling

        return filling.edited_frame(table, filling.plan_edit(series, table, values))
    if isinstance(series.from_object, list):
        items = zip(series.from_object, values, series.lengths, strict=True)
        return [_like_item(item, sample[:length], series) for item, sample, length in items]
    return _like_array(series.from_object, values)


def file_bytes(series: Series, values: Values, path: Path, mark: bool, insert: bool) -> bytes:
    table, panel, suffix = series.from_table, series.from_panel, text.named_suffix(path)
    if table and suffix not in (".npy", ".npz", ".ts", ".arff"):
        from tst_jax.data.tables import filling

        edit = filling.plan_edit(series, table, values, mark, insert)
        return filling.edited_bytes(table, edit, path)
    if insert or (mark and suffix != ".npz"):
        raise InputError(
            "--insert-missing needs a table, and --mark a table or a .npz output. "
            "Leave the option out."
        )
    if panel and suffix == panel.suffix:
        return text.pack(path, panel.filled(values))
    if suffix not in (".npy", ".npz"):
        own = "a table, " if table else f"{panel.suffix}, " if panel else ""
        raise InputError(f"{series.name} cannot be written as {path.name}. Use {own}.npy or .npz.")
    array, more = _like_array(series.from_object, values), {}
    if mark:
        more["filled"] = (np.isnan(series.values) & ~np.isnan(values)).reshape(array.shape)
    if series.targets is not None:
        more["y"] = series.targets.astype(str) if series.targets.dtype == object else series.targets
    return array_bytes(array, path, **more)


def array_bytes(array: np.ndarray, path: Path, **more: Any) -> bytes:
    buffer = io.BytesIO()
    if text.named_suffix(path) == ".npz":
        np.savez(buffer, X=array, **more)
    else:
        np.save(buffer, array)
    return buffer.getvalue()


def _like_item(item: Any, sample: Float[np.ndarray, "time channels"], whole: Series) -> Any:
    if not isinstance(item, Series):
        return _like_array(np.asarray(item), sample)
    names = [name.casefold() for name in whole.channel_names]  # a DataFrame has its own order
    order = [names.index(name.casefold()) for name in item.channel_names]
    return like_source(item, sample[None][..., order])


def _like_array(source: Any, values: np.ndarray) -> np.ndarray:
    if not isinstance(source, np.ndarray):
        return values
    return values.reshape(source.shape).astype(source.dtype if source.dtype.kind == "f" else float)
