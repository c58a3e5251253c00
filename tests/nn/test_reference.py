"""Parity with the official PyTorch model's outputs, loss and gradients."""

import jax
import numpy as np
import pytest
from tst_jax.objectives import Batch, Classification, Masking, Reconstruction

from tests.support import assert_trees_close
from tst_jax.interop.official import to_variables
from tst_jax.nn import Architecture, build

MODELS = {
    "classifier_batchnorm": {"head": "flat", "outputs": 9},
    "classifier_layernorm": {
        "head": "flat",
        "outputs": 9,
        "norm": "layer",
        "activation": "relu",
        "positions": "sinusoidal",
    },
    "imputer_batchnorm": {},
}


@pytest.fixture(params=MODELS)
def reference(request, shared):
    saved = dict(np.load(shared / "reference" / f"{request.param}.npz"))
    arch = Architecture(12, 29).replace(
        d_model=32, num_heads=4, num_blocks=2, d_ff=64, dropout=0, **MODELS[request.param]
    )
    return build(arch), saved


def section(saved, prefix):
    return {
        key.removeprefix(prefix): value for key, value in saved.items() if key.startswith(prefix)
    }


def test_outputs(reference):
    network, saved = reference
    hidden = ~saved["keep"] if "keep" in saved else None
    outputs = jax.jit(network.apply)(
        to_variables(section(saved, "weights/")), saved["x"], saved["valid"], hidden
    )
    np.testing.assert_allclose(outputs.value, saved["eval_output"], atol=1e-4, rtol=0)


def test_loss_and_gradients(reference):
    network, saved = reference
    weights, x = section(saved, "weights/"), saved["train_x"]
    variables = to_variables(weights)
    batch = Batch(x, np.ones(x.shape[:2], bool), saved.get("train_y"), None)
    hidden = ~saved["keep"] if "keep" in saved else np.zeros(x.shape, bool)
    objective = Reconstruction(Masking()) if "keep" in saved else Classification()

    def loss(params):
        seeds = np.zeros(len(x), np.uint32)
        outputs, _ = network.apply(
            variables | {"params": params}, x, batch.valid, hidden, seeds, mutable="batch_stats"
        )
        total, count = objective.loss(outputs, batch, hidden)
        return total / count

    value, grads = jax.jit(jax.value_and_grad(loss))(variables["params"])
    assert value == pytest.approx(saved["train_loss"], abs=1e-4)
    expected = to_variables({"pos_enc.pe": weights["pos_enc.pe"]} | section(saved, "grads/"))[
        "params"
    ]
    assert_trees_close(grads, expected, 1e-4)
