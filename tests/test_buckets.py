"""Files and corpora on s3://, against SeaweedFS. Server and clients have only loopback."""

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
from tst_jax import files, waiting
from tst_jax.corpus import arrays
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
            files.write("s3://fleet/ready", b"")  # which is retried until it is up
            yield process
        finally:
            process.kill()


@pytest.fixture(scope="module")
def frame(server):
    frame = support.sensors(4000)
    for name, own in frame.groupby("station"):
        files.write(f"s3://fleet/raw/{name}.csv", own.to_csv(index=False))
    return frame.sort_values("station", kind="stable", ignore_index=True)


@isolated
def test_from_files_in_a_bucket_to_filled_parts_there(cli, frame, tmp_path, small_corpora):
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
    filled = pd.read_parquet(files.local_copy("s3://fleet/filled"))
    assert filled["heat"].notna().all()
    pd.testing.assert_series_equal(filled["heat"].where(frame["heat"].notna()), frame["heat"])


@isolated
def test_an_unfinished_corpus_is_refused_and_packed_again(cli, refused, frame):
    command = "pack", "s3://fleet/raw", "--out=s3://fleet/c.zarr"
    cli(*command)
    before = Corpus("s3://fleet/c.zarr").fingerprint
    files.remove("s3://fleet/c.zarr/zarr.json")
    assert "packing has not finished" in refused("inspect", "s3://fleet/c.zarr")
    assert (cli(*command)[0], Corpus("s3://fleet/c.zarr").fingerprint) == (0, before)
    assert "There is no data file" in refused(
        "pack", "s3://fleet/none.csv", "--out=s3://fleet/d.zarr"
    )


@isolated
def test_a_plain_file_is_read_as_it_now_is(cli, server):
    for value in (2, 3):
        files.write("s3://fleet/one.csv", f"x\n1\n{value}\n")
        assert read("s3://fleet/one.csv").series.values.ravel().tolist() == [1, value]
    assert cli("inspect", "s3://fleet/one.csv")[0] == 0


@isolated
def test_a_placeholder_is_no_file_and_another_hosts_file_is_seen(server):
    other_host = type(files.filesystem("s3://fleet"))(skip_instance_cache=True)
    other_host.call_s3("put_object", Bucket="fleet", Key="made/", Body=b"")
    assert files.listing("s3://fleet/made") == []
    other_host.pipe_file("fleet/made/Zürich 1.csv", b"x")
    assert files.listing("s3://fleet/made") == ["Zürich 1.csv"]
    assert files.matching("s3://fleet/m*/*.csv") == ["s3://fleet/made/Zürich 1.csv"]


@isolated
def test_a_bucket_that_does_not_exist_is_named(refused, server, tmp_path):
    assert "s3://absent/a.csv does not exist" in refused("inspect", "s3://absent/a.csv")
    assert "no data file" in refused("pack", "s3://absent/*.csv", f"--out={tmp_path}/a.zarr")


@isolated
def test_a_frozen_server_is_waited_out_and_a_wrong_key_is_not(server, frame, monkeypatch, caplog):
    def freeze():
        server.send_signal(signal.SIGSTOP)
        time.sleep(0.2)
        threading.Timer(3, server.send_signal, [signal.SIGCONT]).start()

    monkeypatch.setattr(arrays, "TIMEOUT_SECONDS", 0.5)
    monkeypatch.setattr(waiting, "NOTICE_SECONDS", 1)
    caplog.set_level("INFO", waiting.log.name)
    freeze()
    assert files.read("s3://fleet/raw/north.csv").startswith(b"time,station")
    assert "Still waiting for s3://fleet/raw/north.csv" in caplog.text
    freeze()
    assert arrays.open_all("s3://fleet/a.zarr", ["values"])["values"].shape[0] == len(frame)
    assert "Trying again" in caplog.text
    command = [sys.executable, "-m", "tst_jax", "inspect", "s3://fleet/a.zarr"]
    wrong = os.environ | {"AWS_SECRET_ACCESS_KEY": "wrong"}
    done = subprocess.run(command, env=wrong, capture_output=True, text=True, timeout=60)
    assert (done.returncode, "Could not read" in done.stderr) == (1, True), done.stderr
    assert "again in" not in done.stderr


@pytest.mark.parametrize("path", ["gs://bucket/a b/c.zarr/", "s3://bucket/c.zarr/"])
def test_a_url_means_what_tensorstore_takes_it_for(path):
    own, expected = (
        tensorstore.KvStore.Spec(x) for x in (arrays._kvstore(path), path.replace(" ", "%20"))
    )
    assert own.to_json().items() >= expected.to_json().items()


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
