"""An in-memory stand-in for gcsfs. The real one would look for credentials on the network."""

import collections
import time

import fsspec
from fsspec.spec import AbstractBufferedFile


class Bucket(fsspec.AbstractFileSystem):
    """Flat names, as in Cloud Storage, where a folder's placeholder is an object ending in "/"."""

    protocol = ("gs", "gcs")
    objects = None  # by name: the content, and when it was written
    downloaded = None  # bytes, by name
    failures = None  # that the next requests raise

    def ls(self, path, detail=True, **_):
        raise NotImplementedError

    def info(self, path, **_):
        if self.failures:
            raise self.failures.pop()
        path = self._strip_protocol(path)
        if path in self.objects:
            content, written = self.objects[path]
            return {"name": path, "type": "file", "size": len(content), "mtime": written}
        if self.find(path):
            return {"name": path, "type": "directory", "size": 0}
        raise FileNotFoundError(path)

    def find(self, path, **_):
        path = self._strip_protocol(path)
        return [name for name in self.objects if name == path or name.startswith(f"{path}/")]

    def cat_file(self, path, start=None, end=None, **_):
        name = self.info(path)["name"]
        content = self.objects[name][0][start:end]
        self.downloaded[name] += len(content)
        return content

    def pipe_file(self, path, value, **_):
        if self.failures:
            raise self.failures.pop()
        self.objects[path.removeprefix("gs://")] = bytes(value), time.perf_counter_ns()

    def rm_file(self, path):
        del self.objects[self.info(path)["name"]]

    def _open(self, path, mode="rb", **_):
        return AbstractBufferedFile(self, path, mode)


def empty_bucket():
    """It stays registered afterwards, so that no later test can reach the real service."""
    for protocol in Bucket.protocol:
        fsspec.register_implementation(protocol, Bucket, clobber=True)
    Bucket.objects = {}
    Bucket.downloaded = collections.Counter()
    Bucket.failures = []
    return "gs://bucket"
