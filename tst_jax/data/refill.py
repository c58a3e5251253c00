"""Giving a source back, in its own form, with its gaps filled."""

import io
from pathlib import Path
from typing import Any

import numpy as np

from tst_jax.data import text
from tst_jax.data.series import Series, Values
from tst_jax.errors import InputError


def like_source(series: Series, values: Values) -> Any:
    """An array for an array, a list for a list, a DataFrame for a DataFrame or a table file."""
    origin = series.origin
    if hasattr(origin, "table"):
        from tst_jax.data.tables import filling

        return filling.edited_frame(
            origin, filling.plan_edit(series, values, mark=False, insert=False)
        )
    if isinstance(origin, list):
        filled = []
        for item, sample, length in zip(origin, values, series.lengths, strict=True):
            if isinstance(item, Series):  # a DataFrame, whose channels may be in another order
                names = [name.casefold() for name in series.channel_names]
                filled.append(
                    like_source(
                        item,
                        sample[None, :length, :][
                            ..., [names.index(name.casefold()) for name in item.channel_names]
                        ],
                    )
                )
            else:
                filled.append(_like_array(item, sample[:length]))
        return filled
    return _like_array(origin, values) if isinstance(origin, np.ndarray) else values


def file_bytes(series: Series, values: Values, path: Path, mark: bool, insert: bool) -> bytes:
    origin, suffix = series.origin, text.named_suffix(path)
    is_table = hasattr(origin, "table")
    if is_table and suffix not in (".npy", ".npz", ".ts", ".arff"):
        from tst_jax.data.tables import filling

        return filling.edited_bytes(series, filling.plan_edit(series, values, mark, insert), path)
    if insert or (mark and suffix != ".npz"):
        raise InputError(
            "--insert-missing needs a table, and --mark a table or a .npz output. "
            "Leave the option out."
        )
    if suffix == getattr(origin, "suffix", None):
        return text.pack(path, origin.filled(values))
    if suffix not in (".npy", ".npz"):
        own = "a table" if is_table else getattr(origin, "suffix", None)
        raise InputError(
            f"{series.name} cannot be written as {path.name}. "
            f"Use {own + ', ' if own else ''}.npy or .npz."
        )
    array = _like_array(origin, values) if isinstance(origin, np.ndarray) else values
    more = (
        {"filled": (np.isnan(series.values) & ~np.isnan(values)).reshape(array.shape)}
        if mark
        else {}
    )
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


def _like_array(source: Any, values: np.ndarray) -> np.ndarray:
    source = np.asarray(source)
    return values.reshape(source.shape).astype(source.dtype if source.dtype.kind == "f" else float)
