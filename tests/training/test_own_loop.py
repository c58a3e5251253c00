"""`create_state` and `make_train_step` in a user's own loop. Only public names are used."""

import os
import pickle
import subprocess
import sys

import flax.linen as nn
import jax
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest

from tests.support import ROOT, assert_trees_close
from tests.training.learners import KEY, MLP, MODELS, batch_of, loss, start
from tst_jax.nn import TimeSeriesTransformer
from tst_jax.training import create_state, make_train_step

OPTIMIZERS = {
    "adam": optax.adam(0.02),
    "chain": optax.chain(
        optax.clip_by_global_norm(1.0),
        optax.adamw(optax.warmup_cosine_decay_schedule(0.0, 0.04, 5, 40)),
    ),
}


class Linear(nn.Module):
    @nn.compact
    def __call__(self, x, train):
        return nn.Dense(1)(nn.Dropout(0.5, deterministic=not train)(x))


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
@pytest.mark.parametrize("name", MODELS)
def test_it_learns_with_one_trace_and_goes_on_from_a_checkpoint(name, optimizer, tmp_path):
    traces = []

    def counted(*arguments):
        traces.append(1)
        return loss(*arguments)

    model = MODELS[name]
    first, step = start(model, OPTIMIZERS[optimizer], counted)
    state = first
    for seed in range(30):
        state, value = step(state, batch_of(16, seed), KEY)
    assert (state.step, value.shape) == (30, ())
    unseen = batch_of(50, 99)
    apply = jax.jit(model.apply, static_argnames="train")
    logits = apply(state.variables, *unseen["inputs"], train=False)
    assert (logits.argmax(axis=1) == unseen["labels"]).mean() > 0.9
    statistics = first.variables["batch_stats"], state.variables["batch_stats"]
    assert all(leaf.all() for leaf in jax.tree.leaves(jax.tree.map(np.not_equal, *statistics)))

    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "state", state)
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "state", first)
    assert_trees_close(step(restored, batch_of(16), KEY), step(state, batch_of(16), KEY))
    assert len(traces) == 1


@pytest.mark.slow
def test_the_encoder_alone_learns_at_its_default_sizes():
    model = TimeSeriesTransformer(d_model=64)
    x = batch_of(8)["inputs"][0]
    optimizer = optax.adam(3e-3)
    state = create_state(model, optimizer, KEY, x)
    step = make_train_step(model, lambda f, x, key: ((f(x)[..., :3] - x) ** 2).mean(), optimizer)
    losses = []
    for _ in range(30):
        state, value = step(state, x, KEY)
        losses.append(value)
    assert losses[-1] < losses[0] / 2


def test_each_step_and_each_call_has_its_own_dropout_unless_it_is_turned_off():
    x = np.ones((4, 8))

    def differences(**options):
        def difference(apply, x, key):
            return abs(apply(x, **options) - apply(x, **options)).sum()

        state = create_state(Linear(), optax.sgd(0.0), KEY, x)
        step = make_train_step(Linear(), difference, optax.sgd(0.0))
        state, first = step(state, x, jax.random.PRNGKey(0))
        return float(first), float(step(state, x, jax.random.PRNGKey(0))[1])

    assert len({0.0, *differences()}) == 3
    assert differences(train=False) == (0, 0)


@pytest.mark.parametrize(
    "optimizer",
    [optax.lbfgs(), optax.chain(optax.sgd(0.3), optax.contrib.reduce_on_plateau())],
    ids=["lbfgs", "plateau"],
)
def test_an_optimizer_may_ask_for_the_loss(optimizer):
    def squared_error(apply, x, key):
        return ((apply(x, train=False) - x[:, :1]) ** 2).mean()

    x = np.random.default_rng(0).normal(size=(32, 2))
    state = create_state(Linear(), optimizer, KEY, x)
    step = make_train_step(Linear(), squared_error, optimizer)
    for _ in range(20):
        state, value = step(state, x, KEY)
    assert value < 1e-4


def test_the_step_can_be_scanned():
    first, step = start(MLP(), optax.sgd(0.1))
    batches = batch_of(8, 0), batch_of(8, 1)
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *batches)
    scanned, _ = jax.lax.scan(lambda state, batch: step(state, batch, KEY), first, stacked)
    state = first
    for batch in batches:
        state, _ = step(state, batch, KEY)
    assert_trees_close(scanned, state, 1e-5)


@pytest.mark.slow
def test_the_result_is_the_same_on_any_number_of_devices(tmp_path):
    def results_on(devices):
        command = sys.executable, "-m", "tests.training.learners", tmp_path / "results"
        environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices)}
        subprocess.run(command, cwd=ROOT, env=environment, check=True)
        shards, results = pickle.loads((tmp_path / "results").read_bytes())
        assert shards == devices
        return results

    alone = results_on(1)
    for devices in (2, 4):
        assert_trees_close(results_on(devices), alone, 1e-5)
