"""Parity with the official PyTorch model's outputs, loss and gradients."""

import flax.linen as nn
import jax
import numpy as np
import optax
import pytest

from tests.support import assert_trees_close
from tst_jax.core.network import Restorer
from tst_jax.core.objectives import Augmentation, Masking, Reconstruction
from tst_jax.interop.official import to_variables
from tst_jax.jobs.label.classification import CrossEntropy
from tst_jax.jobs.label.members import Predictor
from tst_jax.nn import PredictionHead, ReconstructionHead, TimeSeriesTransformer
from tst_jax.series.examples import Batch
from tst_jax.training import TrainState, make_train_step
from tst_jax.training.loop import Context

MODELS = {
    "classifier_batchnorm": {},
    "classifier_layernorm": {"norm": "layer", "activation": "relu", "positions": "sinusoidal"},
    "imputer_batchnorm": {},
}


class Paper(nn.Module):
    """The official model, from the public parts alone."""

    encoder: TimeSeriesTransformer
    restores: bool

    @nn.compact
    def __call__(self, x, valid=None, train=False):
        z = self.encoder(x, valid, train)
        options = {"name": "head", "dropout": 0, "activation": self.encoder.activation}
        if self.restores:
            return ReconstructionHead(12, **options)(z, train)
        return PredictionHead(9, **options)(z, valid, train)


@pytest.fixture(params=MODELS)
def reference(request, shared):
    saved = dict(np.load(shared / "reference" / f"{request.param}.npz"))
    return TimeSeriesTransformer(32, 4, 2, 64, 29, dropout=0, **MODELS[request.param]), saved


def section(saved, prefix):
    return {name.removeprefix(prefix): saved[name] for name in saved if name.startswith(prefix)}


def variables_of(saved):
    return to_variables(section(saved, "weights/"))


def network_of(encoder, saved):
    """Returns the official model as the commands build it."""
    fields = {"encoder": encoder, "channels": 12, "length": 29}
    return Restorer(**fields) if "keep" in saved else Predictor(outputs=9, **fields)


def assert_loss_and_gradients(model, loss, batch, saved):
    """A step of SGD at a rate of 1 takes away just the gradient."""
    variables = variables_of(saved)
    optimizer = optax.sgd(1.0)
    state = TrainState(0, variables, optimizer.init(variables["params"]))
    after, value = make_train_step(model, loss, optimizer)(state, batch, jax.random.key(0))
    assert value == pytest.approx(saved["train_loss"], abs=1e-4)
    positions = {"pos_enc.pe": saved["weights/pos_enc.pe"]}
    expected = to_variables(positions | section(saved, "grads/"))["params"]
    assert_trees_close(jax.tree.map(np.subtract, state.params, after.params), expected, 1e-4)


def test_the_public_modules_outputs(reference):
    encoder, saved = reference
    apply = jax.jit(Paper(encoder, "keep" in saved).apply)
    outputs = apply(variables_of(saved), saved["x"] * saved.get("keep", 1), saved["valid"])
    np.testing.assert_allclose(outputs, saved["eval_output"], atol=1e-4, rtol=0)


def test_the_public_modules_loss_and_gradients(reference):
    encoder, saved = reference

    def loss(apply, x, key):
        if "keep" in saved:
            return ((apply(x * saved["keep"]) - x) ** 2).mean(where=~saved["keep"])
        return optax.softmax_cross_entropy_with_integer_labels(apply(x), saved["train_y"]).mean()

    assert_loss_and_gradients(Paper(encoder, "keep" in saved), loss, saved["train_x"], saved)


def test_the_jobs_outputs(reference):
    encoder, saved = reference
    x = saved["x"]
    hidden = ~saved["keep"] if "keep" in saved else None
    apply = jax.jit(network_of(encoder, saved).apply)
    outputs = apply(variables_of(saved), x, saved["valid"], x[..., :0], hidden)
    values = outputs.value if "keep" in saved else outputs
    np.testing.assert_allclose(values, saved["eval_output"], atol=1e-4, rtol=0)


def test_the_jobs_loss_and_gradients(reference):
    encoder, saved = reference
    x = saved["train_x"]
    valid = np.ones(x.shape[:2], bool)
    batch = Batch(x, valid, x[..., :0], saved.get("train_y"), np.arange(len(x)))

    def loss(apply, batch, key):
        if "keep" in saved:
            hidden = ~saved["keep"]
            mean = Reconstruction(Masking()).loss(apply(*batch[:3], hidden), hidden, batch.values)
        else:
            mean = CrossEntropy(9, Augmentation())(apply, batch, key, Context())
        return mean.total / mean.weight

    assert_loss_and_gradients(network_of(encoder, saved), loss, batch, saved)
