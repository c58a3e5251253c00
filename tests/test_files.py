"""Files on a disk, and on a stand-in for gs://. `test_buckets.py` has a real S3 server."""

import errno
import importlib
import sys
from pathlib import Path

import fsspec
import numpy as np
import pytest

from tests.stand_in import Bucket
from tst_jax import InputError, TrainingStopped, files, waiting
from tst_jax.corpus import pack
from tst_jax.corpus.reader import read
from tst_jax.io import finding
from tst_jax.io.schema import Schema

TABLE = "x\n1\n2\n"


@pytest.fixture(autouse=True)
def own_cache(tmp_path_factory, monkeypatch):
    monkeypatch.setenv("TST_CACHE_DIR", str(tmp_path_factory.mktemp("cache")))


@pytest.fixture(params=["disk", "bucket"])
def root(request, tmp_path, bucket):
    return bucket if request.param == "bucket" else str(tmp_path)


def test_a_listing_has_every_file_whatever_its_name(root):
    names = sorted(["a.csv", "deep/er/b.csv", "ÿ.csv", "温度 [1].csv", "\U0001f321.csv"])
    for name in (*names, ".a.csv.1234.partial"):
        files.write(f"{root}/data/{name}", name)
    files.write(f"{root}/data2/other.csv", "")
    assert files.listing(f"{root}/data") == files.listing(f"{root}/data/") == names
    assert [files.read(f"{root}/data/{name}").decode() for name in names] == names
    assert files.listing(f"{root}/absent") == files.listing(f"{root}/data/a.csv") == []


def test_what_is_absent_is_no_error(root):
    files.write(f"{root}/file", "")
    for path in (f"{root}/absent", f"{root}/file/below"):
        assert (files.exists(path), files.version(path), files.read(path)) == (False, None, None)
        files.remove(path)
    assert not files.exists(f"{root}/{'long' * 100}")
    assert (files.exists(root), files.version(root)) == (True, None)


@pytest.mark.parametrize(
    ("source", "names", "in_folder"),
    [
        ("", ["a", "m/b", "m/n/c", "spark.parquet/part-0"], True),
        ("/a.csv", ["a"], False),
        ("/*.csv", ["a"], False),
        ("/**.csv", ["a"], False),
        ("/**/*.csv", ["a", "m/b", "m/n/c"], False),
        ("/[m]/", ["b", "n/c"], True),
        ("/*.parquet", ["part-0"], True),
    ],
)
def test_a_source_names_the_same_files_on_a_disk_and_in_a_bucket(root, source, names, in_folder):
    data = ["a.csv", "m/b.csv", "m/n/c.csv", "spark.parquet/part-0.parquet"]
    others = [".git/d.csv", "m/_temporary/e.csv", "m/README.csv", "m/~$f.csv", "g.zarr/h.csv", "i"]
    for name in data + others:
        files.write(f"{root}/.fleet/{name}", TABLE)
    found = finding.find([f"{root}/.fleet{source}"], None)
    assert (list(found.names.values()), found.in_folders) == (names, in_folder)


def test_a_pattern_follows_links(tmp_path):
    files.write(tmp_path / "elsewhere/a.csv", TABLE)
    (tmp_path / "fleet").mkdir()
    (tmp_path / "fleet/linked").symlink_to(tmp_path / "elsewhere")
    (tmp_path / "fleet/b.csv").symlink_to(tmp_path / "elsewhere/a.csv")
    found = finding.find([f"{tmp_path}/fleet//**/*.csv"], None).names
    assert list(found.values()) == ["b", "linked/a"]


def test_a_folder_with_placeholders_is_read(bucket):
    for name in ("data/", "data/empty/"):
        files.write(f"{bucket}/{name}", "")
    for name in "ab":
        files.write(f"{bucket}/data/{name}.csv", TABLE)
    assert files.listing(f"{bucket}/data") == ["a.csv", "b.csv"]
    assert read(f"{bucket}/data").series.ids.tolist() == ["a", "b"]


def test_data_in_a_bucket_is_read_as_it_now_is(bucket):
    for value in (2, 3, 30):
        files.write(f"{bucket}/a.csv", f"x\n1\n{value}\n")
        assert read(f"{bucket}/a.csv").series.values.ravel().tolist() == [1, value]


def test_a_copy_downloads_only_what_has_changed(bucket):
    for name in ("kept", "changed", "gone", "../outside"):
        files.write(f"{bucket}/data/{name}", "1")
    files.local_copy(f"{bucket}/data")
    files.write(f"{bucket}/data/changed", "2")
    files.remove(f"{bucket}/data/gone")
    Bucket.downloaded.clear()
    copy = files.local_copy(f"{bucket}/data")
    assert {path.name: path.read_text() for path in copy.iterdir()} == {"kept": "1", "changed": "2"}
    assert Bucket.downloaded == {"bucket/data/changed": 1}
    assert list(copy.parent.iterdir()) == [copy]


def test_pack_downloads_each_file_once(bucket, tmp_path, monkeypatch):
    # Another process would not see the stand-in.
    for name in "ab":
        files.write(f"{bucket}/raw/{name}.csv", TABLE)
    pack.pack([f"{bucket}/raw"], str(tmp_path / "a.zarr"), Schema())
    assert Bucket.downloaded == {f"bucket/raw/{name}.csv": len(TABLE) for name in "ab"}
    np.testing.assert_array_equal(read(tmp_path / "a.zarr").series.values[..., 0], [[1, 2]] * 2)


def test_a_pack_into_a_bucket_goes_on_and_names_its_files_as_given(bucket, tmp_path, monkeypatch):
    source, out = f"{bucket}/a.csv", f"{bucket}/a.zarr"
    files.write(source, "time,x\n2024-01-01,1\n2024-01-01,2\n")
    with pytest.raises(InputError, match=f"^{source}, line 3"):
        pack.pack([source], out, Schema())
    files.write(source, TABLE)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(pack.Writer, "finish", lambda *_, **__: 1 / 0)
        pack.pack([source], out, Schema())
    assert not files.exists(f"{out}/zarr.json")
    for name in (out, str(tmp_path / "a.zarr")):
        pack.pack([source], name, Schema())
    for name in files.listing(tmp_path / "a.zarr"):
        assert files.read(f"{out}/{name}") == files.read(tmp_path / "a.zarr" / name)


def test_a_buckets_listings_are_not_kept(bucket):
    assert not files.filesystem(bucket).dircache.use_listings_cache
    assert not fsspec.filesystem("gcs").dircache.use_listings_cache  # as Orbax asks for it


@pytest.mark.parametrize(
    ("protocol", "package", "extra"), [("gs", "gcsfs", "gcs"), ("s3", "s3fs", "s3")]
)
def test_a_missing_package_is_named_with_its_extra(refused, monkeypatch, protocol, package, extra):
    monkeypatch.setitem(sys.modules, package, None)
    registry = importlib.import_module("fsspec.registry")._registry
    monkeypatch.delitem(registry, protocol, raising=False)
    advice = f"needs {package}. Install tst-jax[{extra}]."
    for path in ("a.csv", "a.zarr"):
        assert advice in refused("inspect", f"{protocol}://bucket/{path}")
    if protocol == "gs":
        assert advice in refused("train", "--data=a.csv", "--workdir=gs://bucket/run")


def test_a_workdir_on_s3_is_refused_before_the_data_is_read(refused, monkeypatch):
    monkeypatch.setitem(sys.modules, "s3fs", None)
    advice = "only on a disk or on gs://"
    assert advice in refused("train", "--data=absent.csv", "--workdir=s3://bucket/run")
    assert advice in refused("predict", "s3://bucket/run", "absent.csv", "--out=absent/out.csv")


def test_another_protocol_is_refused():
    with pytest.raises(InputError, match="neither gs:// nor s3://"):
        files.local_copy("ftp://127.0.0.1/a.csv")


def test_an_outage_is_waited_out_and_is_no_absence(bucket, no_pauses):
    path = f"{bucket}/a"
    for request in (lambda path: files.write(path, "1") or True, files.exists, files.read):
        Bucket.failures += [ConnectionResetError()] * 2
        assert request(path)
    Bucket.failures += [ConnectionResetError()] * 4
    with pytest.raises(TrainingStopped, match=f"Could not read {path}"):
        files.exists(path)


def test_a_write_to_a_disk_outlasts_an_outage_and_keeps_permissions(tmp_path, monkeypatch):
    failures = [OSError(errno.ESTALE, "Stale file handle")]
    replace = Path.replace

    def flaky(*paths):
        if failures:
            raise failures.pop()
        return replace(*paths)

    path = tmp_path / "a"
    path.touch(0o600)
    monkeypatch.setattr(Path, "replace", flaky)
    files.write(path, "new")
    assert (path.read_text(), path.stat().st_mode & 0o777) == ("new", 0o600)
    assert list(tmp_path.iterdir()) == [path]


def test_a_write_to_no_bucket_names_the_path(bucket):
    Bucket.failures.append(FileNotFoundError("The specified bucket does not exist"))
    with pytest.raises(InputError, match=f"Could not write {bucket}/a .The specified bucket"):
        files.write(f"{bucket}/a", "")


@pytest.mark.parametrize(
    ("error", "attempts"),
    [
        (OSError(5, "Input/output error"), 4),
        (ValueError("DEADLINE_EXCEEDED: no answer"), 4),
        (PermissionError(13, "Permission denied"), 1),
        (PermissionError("The request signature does not match"), 1),
        (OSError("Forbidden: bucket/a"), 1),
    ],
)
def test_retries_end(no_pauses, error, attempts):
    calls = []

    def failing():
        calls.append(1)
        raise error

    with pytest.raises(TrainingStopped, match="Could not read it"):
        waiting.retried(failing, "read it")
    assert len(calls) == attempts
