"""Objects on a disk, on `gs://` or on `s3://`, all through TensorStore."""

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
BLOCK_BYTES = 2**26  # of a download
# TensorStore's own retries are silent, so they are few, and `waiting.retried` does the rest.
_RETRIES = {"max_retries": 2, "initial_delay": "0.2s", "max_delay": "1s"}


class Folder:
    """The objects under one path. Each appears whole or not at all."""

    def __init__(self, path: files.PathLike) -> None:
        self.name = str(path).rstrip("/") or "/"
        self.context = tensorstore.Context({
            "cache_pool": {"total_bytes_limit": CACHE_BYTES},
            "gcs_request_retries": _RETRIES,
            "s3_request_retries": _RETRIES,
        })  # fmt: skip
        try:
            self.store = tensorstore.KvStore.open(_spec(self.name), context=self.context).result()
        except ValueError as error:
            raise InputError(
                f"{path} cannot be opened ({waiting.cause(error)}). Check it."
            ) from None

    def result(self, request: Callable[[], Any], verb: str = "read") -> Any:
        """Of a request that gives a future, and that can safely be repeated."""

        def attempt() -> Any:
            future = request()
            with contextlib.suppress(TimeoutError):  # nearly all are too quick to be announced
                return future.result(1)
            with waiting.announced(self.name):
                return future.result(TIMEOUT_SECONDS)

        try:
            return waiting.retried(attempt, f"{verb} {self.name}")
        except ValueError as error:
            raise InputError(
                f"Could not {verb} {self.name} ({waiting.cause(error)}). Check that path."
            ) from error

    def read(self, key: str) -> bytes | None:
        found = self.result(lambda: self.store.read(key))
        return found.value if found.state == "value" else None

    def write(self, key: str, content: bytes | None) -> None:
        """None deletes the object."""
        self.result(lambda: self.store.write(key, content), "write to")

    def keys(self, prefix: str = "") -> list[str]:
        start = prefix.encode()
        among = tensorstore.KvStore.KeyRange(start, start + b"\xff")
        keys = (key.decode() for key in self.result(lambda: self.store.list(among)))
        return sorted(key for key in keys if not key.endswith(("/", ".__lock")))

    def clear(self) -> None:
        everything = tensorstore.KvStore.KeyRange()
        self.result(lambda: self.store.delete_range(everything), "write to")

    def version(self, key: str) -> str | None:
        """It changes whenever the object does. None if there is no such object."""
        found = self.result(lambda: self.store.read(key, byte_range=slice(0, 0)))
        return found.stamp.generation.hex() if found.state == "value" else None

    def download(self, key: str, target: Path) -> None:
        """A block at a time. TensorStore tells no sizes, so the rest is read once no block fits."""

        def block(start: int, stop: int | None) -> bytes:
            found = self.result(lambda: self.store.read(key, byte_range=slice(start, stop)))
            if found.state != "value":
                raise InputError(f"{self.name}/{key} is no longer there. Check that path.")
            return found.value

        with files.writing(target) as file:
            with contextlib.suppress(InputError):  # a byte more than is kept, so that some remain
                while len(own := block(file.tell(), file.tell() + BLOCK_BYTES + 1)) > BLOCK_BYTES:
                    file.write(own[:-1])
            file.write(block(file.tell(), None))


def _spec(path: str) -> dict[str, Any]:
    if not files.is_remote(path):
        return {"driver": "file", "path": f"{Path(path).expanduser().resolve()}/"}
    scheme, _, rest = path.partition("://")
    bucket, _, inside = rest.partition("/")
    if scheme not in ("gs", "s3"):
        raise InputError(f"{path} is on neither gs:// nor s3://. Use one of those, or a disk.")
    spec: dict[str, Any] = {"bucket": bucket, "path": inside and f"{inside}/"}
    if scheme == "gs":
        return spec | {"driver": "gcs"}
    if endpoint := os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL"):
        region = os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION")
        spec |= {
            "endpoint": endpoint.rstrip("/"),
            "aws_region": region or "us-east-1",
        }
    if os.environ.get("AWS_ACCESS_KEY_ID"):  # so that nothing else is asked for credentials
        spec |= {"aws_credentials": {"type": "environment"}}
    return spec | {"driver": "s3"}
