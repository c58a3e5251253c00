"""Models and losses that a user might write, from the public names alone.

Run as a module, it trains them on the devices that JAX was given, and pickles the results.
"""

import pickle
import sys
from pathlib import Path

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax

from tst_jax import masks
from tst_jax.nn import PredictionHead, TimeSeriesTransformer
from tst_jax.training import create_state, make_train_step

KEY = jax.random.key(0)


class Transformer(nn.Module):
    @nn.compact
    def __call__(self, x, valid, train=False):
        z = TimeSeriesTransformer(8, 2, 1, 16, 6)(x, valid, train)
        return PredictionHead(2, "pool")(z, valid, train)


class MLP(nn.Module):
    @nn.compact
    def __call__(self, x, valid, train):
        x = nn.Dense(16)((x * valid[..., None]).reshape(len(x), -1))
        x = nn.relu(nn.BatchNorm(use_running_average=not train, momentum=0.9)(x))
        return nn.Dense(2)(nn.Dropout(0.1, deterministic=not train)(x))


MODELS = {"transformer": Transformer(), "mlp": MLP()}


def batch_of(size, seed=0):
    rng = np.random.default_rng(seed)
    labels = np.arange(size) % 2
    x = rng.normal(size=(size, 6, 3)) + 2 * labels[:, None, None]
    return {"inputs": (x, np.arange(6) < rng.integers(3, 7, (size, 1))), "labels": labels}


def loss(apply, batch, key):
    x, valid = batch["inputs"]
    logits = apply(jnp.where(masks.geometric(key, x.shape), 0, x), valid)
    return optax.softmax_cross_entropy_with_integer_labels(logits, batch["labels"]).mean()


def start(model, optimizer, loss=loss):
    state = create_state(model, optimizer, KEY, batch_of(1)["inputs"])
    return state, make_train_step(model, loss, optimizer)


def after_some_steps(model):
    # Adam would blow up the rounding of gradients that should be 0, such as before a BatchNorm.
    state, step = start(model, optax.sgd(0.05, momentum=0.9))
    losses = []
    for seed, size in enumerate([8, 8, 7, 6, 8]):
        state, value = step(state, batch_of(size, seed), KEY)
        losses.append(value)
    assert len(state.step.devices()) == jax.device_count()
    return jax.device_get((state, losses))


def shards_of_a_batch():
    """Returns into how many parts the step cuts a batch of 8."""
    counts = []

    def inspected(apply, batch, key):
        def count(sharding):
            counts.append(8 // sharding.shard_shape((8, 2))[0])

        logits = apply(*batch["inputs"])
        jax.debug.inspect_array_sharding(logits, callback=count)
        return logits.mean()

    state, step = start(Transformer(), optax.sgd(0.1), inspected)
    step(state, batch_of(8), KEY)
    return counts[0]


if __name__ == "__main__":
    results = {name: after_some_steps(model) for name, model in MODELS.items()}
    Path(sys.argv[1]).write_bytes(pickle.dumps((shards_of_a_batch(), results)))
