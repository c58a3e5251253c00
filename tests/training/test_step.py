"""The step as the commands run it: in a stage, with a job's network and objective."""

import dataclasses

import jax
import numpy as np
import pytest
from jax.sharding import Mesh

from tests.support import series_of
from tst_jax.core.network import Restorer
from tst_jax.core.objectives import Augmentation, Masking, Reconstruction
from tst_jax.jobs.label.members import Predictor
from tst_jax.jobs.label.regression import SquaredError
from tst_jax.nn import TimeSeriesTransformer
from tst_jax.series.examples import Examples
from tst_jax.series.splits import Split
from tst_jax.series.windows import Spans, samples
from tst_jax.training import devices, make_train_step
from tst_jax.training.loop import Context, Stage, Trainer, fresh_state
from tst_jax.training.optimizer import Optimizer

ENCODER = TimeSeriesTransformer(8, 2, 1, 16, 6)
NETWORK = Restorer(encoder=ENCODER, channels=2, length=6)
SERIES = series_of(np.random.default_rng(0).normal(size=(21, 6, 2)))
EXAMPLES = Examples(
    (samples(SERIES, Spans.whole(SERIES), 6),),
    scale=lambda values: values,
    targets=np.arange(21, dtype=np.float32)[:, None],
)
STAGE = Stage(
    name="train",
    network=NETWORK.with_encoder(axis_name=devices.AXIS),
    sample_flops=10_000,
    objective=Reconstruction(Masking()),
    optimizer=Optimizer(),
    examples=EXAMPLES,
    validation=EXAMPLES,
    split=Split.alike(21, 21),
    epochs=3,
    batch_size=8,
    seed=0,
)


def trained(stage):
    trainer = Trainer.start(stage, stage.initial_variables())
    list(trainer.run())
    return trainer


def test_every_sample_counts_in_validation_and_the_last_batch_compiles_nothing():
    traces = []

    @dataclasses.dataclass(frozen=True)
    class Counted(SquaredError):
        def __call__(self, *args, **kwargs):
            traces.append(1)
            return super().__call__(*args, **kwargs)

    network = STAGE.network.as_kind(Predictor)
    objective = Counted(Augmentation())
    trainer = trained(dataclasses.replace(STAGE, network=network, objective=objective))
    assert len(traces) == 2  # the train step and the validation step
    outputs = jax.jit(network.apply)(trainer.best, *EXAMPLES.batch(np.arange(21))[:3])
    error = np.mean((outputs - EXAMPLES.targets) ** 2)
    assert trainer.position.best_loss == pytest.approx(float(error), rel=1e-5)


def test_validation_masks_are_fixed_while_training_masks_change_and_patience_stops():
    still = dataclasses.replace(
        STAGE,
        network=STAGE.network.with_encoder(norm="layer", dropout=0),
        optimizer=Optimizer(learning_rate=0),
        epochs=9,
        patience=2,
    )
    history = trained(still).position.history
    assert len({row["validation_loss"] for row in history}) == 1
    assert len({row["train_loss"] for row in history}) == len(history) == 3


def test_an_epoch_takes_each_example_once_in_even_batches():
    batches = STAGE.batches(0)
    assert [len(batch) for batch in batches] == [7, 7, 7]
    assert sorted(np.concatenate(batches)) == list(range(21))
    assert (np.concatenate(batches) != np.concatenate(STAGE.batches(1))).any()


def test_schedules():
    assert [Optimizer(learning_rate=2).rate(p) for p in (0.025, 0.05, 0.525, 1)] == pytest.approx(
        [1, 2, 1, 0], abs=1e-5
    )
    steps = Optimizer(schedule="constant", learning_rate=1, decay_at=(0.5, 0.75))
    assert [steps.rate(p) for p in (0.1, 0.6, 0.9)] == pytest.approx([1, 0.1, 0.01])


def test_a_first_radam_step_is_the_clipped_gradient_plus_decay_on_kernels():
    params = {"head": {"kernel": np.array([2.0]), "bias": np.array([2.0])}}
    grads = {"head": {"kernel": np.array([30.0]), "bias": np.array([40.0])}}
    optimizer = Optimizer("radam", "constant", 0.1, weight_decay=0.5, clip_norm=5).at(0.5)
    updates, _ = optimizer.update(grads, optimizer.init(params), params)
    assert (updates["head"]["kernel"], updates["head"]["bias"]) == pytest.approx(
        (-0.1 * (3 + 1), -0.1 * 4), rel=1e-4
    )


@pytest.mark.parametrize(
    ("platform", "dtype", "dropout"), [("cuda", "float32", 0.0), ("tpu", "bfloat16", 0.1)]
)
def test_the_steps_lower_for_accelerators(platform, dtype, dropout):
    network = STAGE.network.with_encoder(backend=platform, dtype=dtype, dropout=dropout)
    state = fresh_state(STAGE.optimizer, *STAGE.initial_variables())
    batch = EXAMPLES.batch(np.arange(16))

    def loss(apply, batch, key):
        return STAGE.objective(apply, batch, key, Context(0.5, None, devices.AXIS))

    step = jax.shard_map(
        make_train_step(network, loss, STAGE.optimizer.at(0.5), jit=False, axis_name=devices.AXIS),
        mesh=Mesh(jax.devices(), (devices.AXIS,)),
        in_specs=(jax.P(), jax.P(devices.AXIS), jax.P()),
        out_specs=jax.P(),
        check_vma=False,
    )

    def exported(function, *arguments):
        return jax.export.export(jax.jit(function), platforms=[platform])(*arguments)

    training = exported(step, state, batch, jax.random.key(0))
    assert training.platforms == (platform,)
    exchanges = training.mlir_module().count("stablehlo.all_reduce")
    assert exchanges == 2 * 2 + 1  # each BatchNorm both ways, and the gradients
    text = exported(lambda *x: network.apply(*x).value, state.variables, *batch[:3]).mlir_module()
    assert "stablehlo.while" not in text  # none of the CPU's tiling
    assert ("bf16" in text) == (dtype == "bfloat16")
    assert "algorithm" not in text  # a T4 lacks the bfloat16 one
