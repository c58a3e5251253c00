"""The encoder, its loading and its batching, with tiny random weights."""

import hashlib
import json
import os
import shutil
import subprocess
import sys

import jax
import numpy as np
import pytest

from tests import support
from tst_jax import InputError, pretrained
from tst_jax.pretrained import foundation as running

LEVELS = 0.9, 0.5, 0.3


@pytest.fixture(scope="module")
def foundation(tiny_chronos):
    return pretrained.load(tiny_chronos, "float32", checksum=True)


def walks(*shape):
    return np.random.default_rng(0).normal(size=shape).cumsum(axis=1)


def forecast(foundation, past):
    return foundation.quantiles(past, np.nan * past[:, :5], LEVELS)


def test_the_weights_have_the_modules_own_shapes_and_a_checksum(foundation, tiny_chronos):
    x = np.ones((1, 8, 1), "f")
    fresh = jax.eval_shape(foundation.module.init, jax.random.key(0), x, x)
    assert jax.tree.map(np.shape, foundation.variables) == jax.tree.map(np.shape, fresh)
    checksum = hashlib.sha256((tiny_chronos / "model.safetensors").read_bytes()).hexdigest()
    assert foundation.origin == {"name": str(tiny_chronos), "sha256": checksum}


def test_a_group_gets_the_same_answer_in_any_batch(foundation, monkeypatch):
    past = walks(9, 60, 2)
    for group, late in zip(past, range(0, 54, 6), strict=True):
        group[:late] = np.nan
    together = forecast(foundation, past)
    np.testing.assert_allclose(forecast(foundation, past[8:, 48:]), together[8:], atol=1e-4)
    np.testing.assert_allclose(forecast(foundation, jax.numpy.array(past)), together, atol=1e-4)
    monkeypatch.setattr(running, "CPU_TOKENS", 40)
    monkeypatch.setattr(running, "COMPILING", 0)
    np.testing.assert_allclose(forecast(foundation, past), together, atol=1e-4)
    assert (np.diff(together[..., :3]) <= 0).all()


def test_series_of_a_group_inform_each_other_and_a_lone_one_is_as_its_own_twin(foundation):
    past = walks(2, 24, 2)
    alone = forecast(foundation, past[..., :1])
    np.testing.assert_allclose(forecast(foundation, past[..., [0, 0]])[:, :, :1], alone, atol=1e-4)
    assert abs(forecast(foundation, past)[:, :, :1] - alone).max() > 0.01


@pytest.mark.parametrize(("offset", "scale"), [(1e9, 1), (0, 1e25), (0, 1e-25), (7, 0)])
def test_units_change_nothing(foundation, offset, scale):
    past = walks(2, 24, 1)
    found = forecast(foundation, offset + scale * past) - offset
    np.testing.assert_allclose(found, scale * forecast(foundation, past), atol=1e-4 * scale)


def test_bfloat16_is_near_and_half_the_size(foundation, tiny_chronos):
    half = pretrained.load(tiny_chronos, "bfloat16")
    assert half.variables["params"]["block_0"]["mlp_wi"]["weight"].itemsize == 2
    past = walks(2, 24, 1)
    assert 0 < abs(forecast(half, past) - forecast(foundation, past)).max() < 0.1


@pytest.mark.parametrize("fault", ["cut short", "no config", "gated", "more blocks", "wider"])
def test_a_folder_that_is_not_such_a_model_is_refused(fault, tiny_chronos, tmp_path):
    folder = shutil.copytree(tiny_chronos, tmp_path / "model")
    changes = {"gated": {"dense_act_fn": "gelu"}, "more blocks": {"num_layers": 3}}
    changes["wider"] = {"d_ff": 64}
    config = json.loads((folder / "config.json").read_text()) | changes.get(fault, {})
    (folder / "config.json").write_text(json.dumps(config))
    if fault == "cut short":
        os.truncate(folder / "model.safetensors", 9000)
    if fault == "no config":
        (folder / "config.json").unlink()
    with pytest.raises(InputError, match="of a Chronos-2 model"):
        pretrained.load(folder)


ON_DEVICES = """
import sys, numpy as np, tst_jax
from tests.black_box.data import room
keys = {"model.pretrained": sys.argv[1], "model.dtype": "float32", "data.horizon": 4}
keys |= {"finetune.blocks": 1, "finetune.steps": 3, "finetune.learning_rate": 0.003}
model = tst_jax.train(keys, room(100), task="forecasting", effort="quick")
np.save(sys.argv[2], model.forecast(np.stack([room(40, i)[["air", "wall"]] for i in range(7)])))
"""


@pytest.mark.slow
def test_fine_tuning_and_forecasts_are_the_same_on_any_number_of_devices(tiny_chronos, tmp_path):
    def results_on(devices):
        command = sys.executable, "-c", ON_DEVICES, tiny_chronos, tmp_path / "out.npy"
        environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices)}
        subprocess.run(command, cwd=support.ROOT, env=environment, check=True)
        return np.load(tmp_path / "out.npy")

    np.testing.assert_allclose(results_on(4), results_on(1), atol=2e-3)
