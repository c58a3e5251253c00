"""What pods, Slurm and accelerators bring, on mocks. Nothing here looks for a cluster."""

import filelock
import jax
import numpy as np
import pytest

import tst_jax
from tests import support
from tst_jax import files, masks
from tst_jax.cli import runtime
from tst_jax.config import default_config, flatten
from tst_jax.core import sizing
from tst_jax.nn import attention
from tst_jax.run import checkpoint
from tst_jax.run.workdir import Workdir
from tst_jax.training import devices, hosts


def test_a_model_in_a_bucket_is_whole_only_with_orbaxs_marker(bucket):
    from orbax.checkpoint._src.path.atomicity_types import COMMIT_SUCCESS_FILE

    files.write(f"{bucket}/model/record.json", "")
    assert not checkpoint.is_whole(f"{bucket}/model")
    files.write(f"{bucket}/model/{COMMIT_SUCCESS_FILE}", "")
    assert checkpoint.is_whole(f"{bucket}/model")


def test_a_save_replaces_a_partial_one(tmp_path):
    (tmp_path / "model/arrays").mkdir(parents=True)
    checkpoint.save(tmp_path / "model", {"a": np.ones(1)}, {})
    assert checkpoint.restore(tmp_path / "model")[0] == {"a": 1}


def test_detecting_no_cluster_is_one_message(refused, monkeypatch):
    def finds_none(*_, **__):
        raise ValueError("coordinator_address should be defined.")

    monkeypatch.setattr(hosts, "join", finds_none)
    assert "found no TPU pod or Slurm job" in refused("train", "--detect-cluster", "--workdir=a")


def test_only_a_lost_host_is_reported_as_one(monkeypatch):
    monkeypatch.setattr(hosts, "failures", list)
    lost, full = ("UNAVAILABLE: heartbeat timeout", "RESOURCE_EXHAUSTED: Out of memory")
    assert "lost contact" in runtime._failure(RuntimeError(lost))
    assert runtime._failure(RuntimeError(full)) == f"RuntimeError: {full}\n"


@pytest.mark.parametrize(
    ("job", "attempt", "allowed"), [(7, 1, True), (7, 0, False), (8, 1, False)]
)
def test_only_a_requeued_job_takes_over_its_lock(tmp_path, monkeypatch, job, attempt, allowed):
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    config = flatten(default_config())
    with Workdir(tmp_path).claimed(config, {}):
        pass
    monkeypatch.setenv("SLURM_JOB_ID", str(job))
    monkeypatch.setenv("SLURM_RESTART_COUNT", str(attempt))
    with filelock.FileLock(tmp_path / ".lock"):  # as a lost node still holds it
        try:
            with Workdir(tmp_path).claimed(config, {}):
                assert allowed
        except tst_jax.InputError as error:
            assert (allowed, "Another process" in str(error)) == (False, True)


@pytest.mark.parametrize(
    ("line", "limit"),
    [("0::/job/step", "job/memory.max"), ("4:memory:/job", "memory/job/memory.limit_in_bytes")],
)
def test_memory_is_that_of_the_control_group(tmp_path, monkeypatch, line, limit):
    for name, text in {"own": line, "job/step/memory.max": "max", limit: "123456\n"}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(devices, "OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(devices, "CGROUPS", tmp_path)
    assert devices.memory_per_device() == 123456


def test_an_accelerators_attention_tile_is_counted():
    settings = {"task": "regression", "model.input": "linear", "train.batch_size": 2}
    network = support.plan_of(settings, np.zeros((9, 4096, 1)), np.arange(9.0)).model.network
    on_cpu, on_tpu = (network.with_encoder(backend=name) for name in ("cpu", "tpu"))
    more = sizing.training_bytes(on_tpu, 8) - sizing.training_bytes(on_cpu, 8)
    assert more == 16 * (attention.ACCELERATOR_TILE - attention.CPU_TILE)


def test_masks_are_those_of_a_markov_chain_without_a_loop():
    draws = np.random.default_rng(0).random((200, 4), np.float32)
    for rate, length in ((0.15, 3.0), (0.3, 1.0), (0.9, 2.0)):
        stop = min(1 / length, (1 - rate) / rate)
        chain = [draws[0] < rate]
        for draw in draws[1:]:
            chain.append(draw < np.where(chain[-1], 1 - stop, stop * rate / (1 - rate)))
        np.testing.assert_array_equal(masks._runs(draws, rate, length), chain)
    assert "while" not in jax.jit(masks._runs).lower(draws, 0.1, 3.0).as_text()
