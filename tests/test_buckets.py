"""Corpora on s3://, against SeaweedFS. Server and clients run where there is only loopback."""

import fcntl
import json
import os
import shutil
import signal
import socket
import struct
import subprocess
import sys
import threading
import time

import numpy as np
import pandas as pd
import pytest
import tensorstore

from tests import support
from tst_jax import TrainingStopped, buckets, waiting
from tst_jax.corpus.reader import Corpus, read

ISOLATED = [name for _, name in socket.if_nameindex()] == ["lo"] and "TST_ISOLATED" in os.environ
isolated = pytest.mark.skipif(not ISOLATED, reason="the last test here runs it, in a namespace")
KEYS = {"accessKey": "dummy", "secretKey": "dummy-secret"}


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with socket.socket() as own:  # a new namespace's loopback is down
        fcntl.ioctl(own, 0x8914, struct.pack("16sH14x", b"lo", 1))
    folder = tmp_path_factory.mktemp("seaweedfs")
    user = {"name": "tests", "credentials": [KEYS], "actions": ["Admin", "Read", "Write", "List"]}
    (folder / "s3.json").write_text(json.dumps({"identities": [user]}))
    command = ["weed", "server", "-dir=.", "-ip=127.0.0.1", "-s3", "-s3.config=s3.json"]
    command += ["-master.volumeSizeLimitMB=64", "-volume.max=20", "-volume.minFreeSpace=0"]
    os.environ.update(
        AWS_ENDPOINT_URL="http://127.0.0.1:8333",
        AWS_ACCESS_KEY_ID=KEYS["accessKey"],
        AWS_SECRET_ACCESS_KEY=KEYS["secretKey"],
        AWS_EC2_METADATA_DISABLED="true",
        no_proxy="*",
    )
    with (
        (folder / "log").open("w") as log,
        subprocess.Popen(command, cwd=folder, stdout=log, stderr=log, process_group=0) as process,
    ):
        try:
            buckets.Folder("s3://fleet").write("ready", b"")  # which is retried until it is up
            yield process
        finally:
            process.kill()


@pytest.fixture(scope="module")
def frame(server):
    frame = support.sensors(4000)
    for name, own in frame.groupby("station"):
        buckets.Folder("s3://fleet/raw").write(f"{name}.csv", own.to_csv(index=False).encode())
    return frame.sort_values("station", kind="stable", ignore_index=True)


@isolated
def test_from_files_in_a_bucket_to_filled_parts_there(
    cli, frame, tmp_path, small_corpora, monkeypatch
):
    monkeypatch.setattr(buckets, "BLOCK_BYTES", 50_000)
    for source, out in (("raw/*.csv", "a.zarr"), ("raw", "b.zarr")):
        status, _, err = cli("pack", f"s3://fleet/{source}", f"--out=s3://fleet/{out}")
        assert status == 0, err
        np.testing.assert_array_equal(
            read(f"s3://fleet/{out}").series.values, read(frame).series.values
        )
    settings = support.flags(support.IMPUTER | {"data.stride": 40, "train.epochs": 2})
    status, _, err = cli("train", "--data=s3://fleet/a.zarr", f"--workdir={tmp_path}", *settings)
    assert (status, "A sample of" in err) == (0, True), err
    assert cli("impute", tmp_path, "s3://fleet/a.zarr", "--out=s3://fleet/filled")[0] == 0
    folder = buckets.Folder("s3://fleet/filled")
    for key in folder.keys("part"):
        folder.download(key, tmp_path / "filled" / key)
    filled = pd.read_parquet(tmp_path / "filled")
    assert filled["heat"].notna().all()
    pd.testing.assert_series_equal(filled["heat"].where(frame["heat"].notna()), frame["heat"])


@isolated
def test_an_unfinished_corpus_is_refused_and_packed_again(cli, refused, frame):
    command = "pack", "s3://fleet/raw", "--out=s3://fleet/c.zarr"
    cli(*command)
    before = Corpus("s3://fleet/c.zarr").fingerprint
    buckets.Folder("s3://fleet/c.zarr").write("zarr.json", None)
    assert "packing has not finished" in refused("inspect", "s3://fleet/c.zarr")
    assert (cli(*command)[0], Corpus("s3://fleet/c.zarr").fingerprint) == (0, before)
    assert "There is no data file" in refused(
        "pack", "s3://fleet/none.csv", "--out=s3://fleet/d.zarr"
    )


@isolated
def test_a_frozen_server_is_waited_out_and_a_wrong_key_is_not(server, frame, monkeypatch, caplog):
    monkeypatch.setattr(buckets, "TIMEOUT_SECONDS", 0.5)
    folder = buckets.Folder("s3://fleet/raw")
    server.send_signal(signal.SIGSTOP)
    time.sleep(0.2)
    threading.Timer(3, server.send_signal, [signal.SIGCONT]).start()
    assert folder.read("north.csv").startswith(b"time,station")
    assert "Trying again" in caplog.text
    command = [sys.executable, "-m", "tst_jax", "inspect", "s3://fleet/a.zarr"]
    wrong = os.environ | {"AWS_SECRET_ACCESS_KEY": "wrong"}
    done = subprocess.run(command, env=wrong, capture_output=True, text=True, timeout=60)
    assert (done.returncode, "Could not read" in done.stderr) == (1, True), done.stderr
    assert "again in" not in done.stderr


@pytest.mark.parametrize("path", ["gs://bucket/a b/c.zarr", "s3://bucket/c.zarr"])
def test_a_url_means_what_tensorstore_takes_it_for(path):
    own, expected = (
        tensorstore.KvStore.Spec(x) for x in (buckets._spec(path), f"{path.replace(' ', '%20')}/")
    )
    assert own.to_json().items() >= expected.to_json().items()


@pytest.mark.parametrize(
    ("error", "attempts"),
    [
        (OSError(5, "Input/output error"), 4),
        (ValueError("DEADLINE_EXCEEDED: no answer"), 4),
        (PermissionError(13, "Permission denied"), 1),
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


@pytest.mark.slow
@pytest.mark.skipif(ISOLATED, reason="this is the namespace")
def test_against_an_object_store():
    if not shutil.which("weed"):
        pytest.skip("SeaweedFS is not installed: micromamba install -c conda-forge seaweedfs")
    ways = (["unshare", "--net", *more] for more in ([], ["--map-root-user"]))
    able = (x for x in ways if shutil.which("unshare") and not subprocess.call([*x, "true"]))
    if not (unshare := next(able, None)):
        pytest.skip("this machine cannot make a network namespace")
    command = [*unshare, sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", __file__]
    done = subprocess.run(
        command, env=os.environ | {"TST_ISOLATED": "1"}, capture_output=True, text=True, timeout=600
    )
    assert (done.returncode, "8 passed" in done.stdout) == (0, True), done.stdout
