"""Shared fixtures. The environment is set before JAX loads, and is inherited by subprocesses."""

import os
import socket
import tempfile
from pathlib import Path

_SCRATCH = tempfile.TemporaryDirectory(prefix="tst-jax-tests-")
os.environ.setdefault("TST_TEST_CACHE", _SCRATCH.name)  # parallel workers share the first one
os.environ.update(
    JAX_PLATFORMS="cpu",
    JAX_NUM_CPU_DEVICES="1",
    JAX_DISABLE_MOST_OPTIMIZATIONS="1",  # the models are tiny, so compiling is the cost
    JAX_COMPILATION_CACHE_DIR=f"{os.environ['TST_TEST_CACHE']}/compiled",
    JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="0.1",
    TST_CACHE_DIR=os.environ["TST_TEST_CACHE"],
)
os.environ.pop("TST_DATA_DIR", None)

import numpy as np  # noqa: E402
import pytest  # noqa: E402

import tst_jax  # noqa: E402
from tests import support  # noqa: E402
from tst_jax.cli.main import main  # noqa: E402


@pytest.fixture(autouse=True)
def loopback_only(monkeypatch):
    resolve = socket.getaddrinfo

    def guarded(host, *args, **kwargs):
        assert host in ("127.0.0.1", "localhost"), f"a test tried to reach {host}"
        return resolve(host, *args, **kwargs)

    monkeypatch.setattr(socket, "getaddrinfo", guarded)
    monkeypatch.setenv("no_proxy", "*")


@pytest.fixture(scope="session")
def shared():
    if not os.environ.get("TST_SHARED_DIR"):
        pytest.skip("TST_SHARED_DIR does not name the folder of real data and reference outputs")
    return Path(os.environ["TST_SHARED_DIR"]).resolve()


@pytest.fixture
def cli(capsys):
    """Runs a command in this process, and gives (status, standard output, standard error)."""

    def run(*words):
        capsys.readouterr()
        status = main([str(word) for word in words])
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def refused(cli):
    """Runs a command that must be refused, and gives its message."""

    def run(*words):
        status, out, err = cli(*words)
        assert (status, out, err.count("Error: ")) == (2, "", 1), err
        assert "Traceback" not in err
        return err[err.index("Error: ") :]

    return run


@pytest.fixture(scope="session")
def classifier_run(tmp_path_factory):
    """A workdir that pre-trained and fine-tuned, with train.npz and test.npz beside it."""
    folder = tmp_path_factory.mktemp("classifier")
    for name, seed in (("train", 0), ("test", 1)):
        x, y = support.labelled(seed=seed)
        np.savez(folder / f"{name}.npz", X=x, y=y)
    paths = {"data.train": folder / "train.npz", "data.test": folder / "test.npz"}
    tst_jax.train(support.CLASSIFIER | paths, workdir=folder / "run")
    return folder / "run"


@pytest.fixture(scope="session")
def sensors_csv(tmp_path_factory):
    path = tmp_path_factory.mktemp("sensors") / "sensors.csv"
    support.sensors().to_csv(path, index=False)
    return path


@pytest.fixture(scope="session")
def imputer_run(sensors_csv):
    settings = support.TINY | {
        "model.d_model": 16,
        "data.window": 24,
        "data.stride": 1,
        "train.epochs": 6,
    }
    tst_jax.train(
        settings, sensors_csv, task="imputation", workdir=sensors_csv.with_name("imputer")
    )
    return sensors_csv.with_name("imputer")


@pytest.fixture(scope="session")
def forecaster_run(sensors_csv):
    settings = support.TINY | {
        "data.window": 24,
        "data.horizon": 6,
        "data.stride": 1,
        "train.epochs": 4,
    }
    tst_jax.train(
        settings, sensors_csv, task="forecasting", workdir=sensors_csv.with_name("forecaster")
    )
    return sensors_csv.with_name("forecaster")
