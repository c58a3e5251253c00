"""A corpus's Zarr arrays, through TensorStore, which has its own clients for buckets.

TensorStore is slow to load, so this module is imported only once a corpus is opened or written.
"""

import contextlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import tensorstore
from jaxtyping import Shaped

from tst_jax import files, waiting
from tst_jax.errors import InputError
from tst_jax.series.windows import Positions

TIMEOUT_SECONDS = 300  # of one request
CACHE_BYTES = 2**25
# TensorStore's own retries are silent, so they are few, and `waiting.retried` does the rest.
_RETRIES = {"max_retries": 2, "initial_delay": "0.2s", "max_delay": "1s"}


def open_all(corpus: str, names: list[str]) -> dict[str, Any]:
    """Opens some arrays for reading. They share one cache of chunks.

    Args:
        corpus: The path of the Zarr store.
        names: The arrays in it.

    Returns:
        The arrays by name.
    """
    context = tensorstore.Context({
        "cache_pool": {"total_bytes_limit": CACHE_BYTES},
        "gcs_request_retries": _RETRIES,
        "s3_request_retries": _RETRIES,
    })  # fmt: skip
    # An absent chunk would otherwise pass for missing values.
    spec = {"driver": "zarr3", "fill_missing_data_reads": False, "recheck_cached_data": False}

    def opened(name: str) -> Any:
        located = spec | {"kvstore": _kvstore(f"{corpus.rstrip('/')}/{name}/")}
        return result(corpus, lambda: tensorstore.open(located, context=context, read=True))

    return {name: opened(name) for name in names}


def ranges(array: Any, start: Positions, stop: Positions) -> Any:
    """Returns a view of some ranges of rows, one after another. Those that adjoin are one read."""
    breaks = np.flatnonzero(start[1:] != stop[:-1])
    merged = map(slice, start[np.append(0, breaks + 1)], stop[np.append(breaks, -1)])
    views = [array[rows].translate_to[0] for rows in merged]
    return tensorstore.concat(views, axis=0) if len(views) > 1 else views[0]


def write(
    path: str, rows: Shaped[np.ndarray, "rows ..."], start: int, total: int, chunk: int, shard: int
) -> None:
    """Writes whole shards of an array. Its metadata goes with the first.

    They are encoded in memory, and then put. TensorStore would put them on condition that they
    are absent, which it retries for ever on some S3 servers.

    Args:
        path: The array's folder.
        rows: What those shards hold.
        start: The first of these rows in the array.
        total: The rows of the whole array.
        chunk: Those of a chunk.
        shard: Those of a shard.
    """
    width = rows.shape[1:]
    # A channel's neighbouring readings share their leading bytes, so they are put side by side.
    codecs = [
        _named("transpose", order=[1, 0] if width else [0]),
        _named("bytes", endian="little"),
        _named("blosc", cname="zstd", clevel=2, shuffle="shuffle"),
        _named("crc32c"),
    ]
    metadata = {
        "shape": [total, *width],
        "data_type": rows.dtype.name,
        "chunk_grid": _named("regular", chunk_shape=[shard, *width]),
        "codecs": [_named("sharding_indexed", chunk_shape=[chunk, *width], codecs=codecs)],
    }
    spec = {
        "driver": "zarr3",
        "kvstore": "memory://",
        "metadata": metadata,
        "store_data_equal_to_fill_value": True,
    }
    array: Any = tensorstore.open(spec, create=True).result()
    array[start : start + len(rows)] = rows
    for key in map(bytes.decode, array.kvstore.list().result()):
        if start == 0 or key != "zarr.json":
            files.write(f"{path}/{key}", array.kvstore[key])


def _named(name: str, **configuration: Any) -> dict[str, Any]:
    return {"name": name, "configuration": configuration}


def result(corpus: str, request: Callable[[], Any]) -> Any:
    """Returns the result of a read, which is tried again through an outage.

    Args:
        corpus: The path of the Zarr store, for messages.
        request: Starts the read, and returns its future.

    Raises:
        InputError: If storage answers with something that is not a valid array.
    """

    def attempt() -> Any:
        future = request()
        with contextlib.suppress(TimeoutError):  # nearly all are too quick to be announced
            return future.result(1)
        with waiting.announced(corpus):
            return future.result(TIMEOUT_SECONDS)

    try:
        return waiting.retried(attempt, f"read {corpus}")
    except ValueError as error:
        raise InputError(
            f"{corpus} is damaged ({waiting.cause(error)}). Copy or pack it again."
        ) from None


def _kvstore(folder: str) -> dict[str, Any]:
    """Returns TensorStore's spec of a folder. On S3, it follows the variables that s3fs reads."""
    if not files.is_remote(folder):
        return {"driver": "file", "path": f"{Path(folder).expanduser().resolve()}/"}
    scheme, _, bucket, inside = folder.split("/", 3)
    spec: dict[str, Any] = {"bucket": bucket, "path": inside}
    if scheme == "gs:":
        return spec | {"driver": "gcs"}
    endpoint = os.getenv("AWS_ENDPOINT_URL_S3") or os.getenv("AWS_ENDPOINT_URL")
    if endpoint:
        spec["endpoint"] = endpoint.rstrip("/")
        spec["aws_region"] = os.getenv("AWS_REGION") or os.getenv("AWS_DEFAULT_REGION", "us-east-1")
    if os.getenv("AWS_ACCESS_KEY_ID"):  # so that nothing else is asked for credentials
        spec["aws_credentials"] = {"type": "environment"}
    return spec | {"driver": "s3"}
