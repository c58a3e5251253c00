"""Shared fixtures. The environment is set before JAX loads, and is inherited by subprocesses."""

import gc
import importlib.metadata
import logging
import os
import socket
import tempfile
from pathlib import Path

gc.set_threshold(100_000)  # tracing makes many objects, and collecting them often is slow
_SCRATCH = tempfile.TemporaryDirectory(prefix="tst-jax-tests-")
os.environ.setdefault("TST_TEST_CACHE", _SCRATCH.name)  # parallel workers share the first one
os.environ.update(
    JAX_PLATFORMS="cpu",
    JAX_NUM_CPU_DEVICES="1",
    OPENBLAS_NUM_THREADS="1",  # its idle threads spin, on the core of another worker
    JAX_DISABLE_MOST_OPTIMIZATIONS="1",  # the models are tiny, so compiling is the cost
    JAX_COMPILATION_CACHE_DIR=f"{os.environ['TST_TEST_CACHE']}/compiled",
    JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="0.1",
    TST_CACHE_DIR=os.environ["TST_TEST_CACHE"],
)
os.environ.pop("TST_DATA_DIR", None)
if importlib.metadata.version("jaxlib").startswith("0.10."):  # an unknown flag would be fatal
    os.environ["XLA_FLAGS"] = "--xla_cpu_use_fusion_emitters=false"  # compiles a third faster

import numpy as np  # noqa: E402
import pytest  # noqa: E402

import tst_jax  # noqa: E402
from tests import stand_in, support  # noqa: E402
from tst_jax import waiting  # noqa: E402
from tst_jax.cli.main import main  # noqa: E402
from tst_jax.training import devices  # noqa: E402


@pytest.fixture(autouse=True)
def loopback_only(monkeypatch, request):
    if request.node.get_closest_marker("downloads"):
        return
    resolve = socket.getaddrinfo

    def guarded(host, *args, **kwargs):
        assert host in ("127.0.0.1", "localhost"), f"a test tried to reach {host}"
        return resolve(host, *args, **kwargs)

    monkeypatch.setattr(socket, "getaddrinfo", guarded)
    monkeypatch.setenv("no_proxy", "*")


@pytest.fixture(autouse=True)
def room_for_programs():
    """Sooner than a run would make it, so that no test loses its programs half-way."""
    devices.make_room_for_programs(0.45)


@pytest.fixture(scope="session")
def shared():
    if not os.environ.get("TST_SHARED_DIR"):
        pytest.skip("TST_SHARED_DIR does not name the folder of real data and reference outputs")
    return Path(os.environ["TST_SHARED_DIR"]).resolve()


@pytest.fixture
def small_corpora(monkeypatch):
    support.shrink_corpora(monkeypatch.setattr)


@pytest.fixture
def bucket():
    """An empty bucket on gs://, in memory. TensorStore and other processes do not see it."""
    return stand_in.empty_bucket()


@pytest.fixture
def no_pauses(monkeypatch):
    monkeypatch.setattr(waiting, "PAUSES", (0, 0, 0))


@pytest.fixture
def cli(capsys):
    """Runs a command in this process, and gives (status, standard output, standard error)."""

    def run(*words):
        capsys.readouterr()
        status = main([str(word) for word in words])
        logger = logging.getLogger("tst_jax")  # as it was, for the tests that read the log
        logger.handlers, logger.propagate = [], True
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


def trained_once(name, settings, write):
    """A workdir, with the train and test files beside it that `write(stem, seed)` gives."""

    def make(folder):
        paths = {
            f"data.{part}": write(folder / part, i) for i, part in enumerate(("train", "test"))
        }
        tst_jax.train(settings | paths, workdir=folder / "run")

    return support.made_once(name, make) / "run"


def write_samples(stem, seed):
    x, y = support.labelled(seed=seed)
    np.savez(stem, X=x, y=y)
    return stem.with_suffix(".npz")


def write_sensors(stem, seed):
    support.sensors(100 if seed else 400, seed).to_csv(stem.with_suffix(".csv"), index=False)
    return stem.with_suffix(".csv")


@pytest.fixture(scope="session")
def sensors_csv(tmp_path_factory):
    return write_sensors(tmp_path_factory.mktemp("sensors") / "sensors", 0)


@pytest.fixture(scope="session")
def tiny_chronos():
    """A folder with random weights in the published form."""
    return support.made_once("chronos", support.write_chronos)


@pytest.fixture(scope="session")
def classifier_run():
    """It pre-trained, then fine-tuned."""
    return trained_once("classifier", support.CLASSIFIER, write_samples)


@pytest.fixture(scope="session")
def encoder_run():
    return trained_once("encoder", support.ENCODER, write_samples)


@pytest.fixture(scope="session")
def regressor_run():
    return trained_once("regressor", support.REGRESSOR, write_sensors)


@pytest.fixture(scope="session")
def imputer_run():
    return trained_once("imputer", support.IMPUTER, write_sensors)


@pytest.fixture(scope="session")
def forecaster_run():
    return trained_once("forecaster", support.FORECASTER, write_sensors)
