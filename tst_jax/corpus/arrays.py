"""Reading a corpus's Zarr arrays with TensorStore, which has its own clients for buckets."""

import contextlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import tensorstore

from tst_jax import files, waiting
from tst_jax.errors import InputError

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
