import dataclasses
import functools

import jax
import numpy as np
import pytest
from jax.sharding import Mesh, PartitionSpec
from tst_jax.objectives import Masking, Reconstruction, Regression
from tst_jax.training.feed import Examples

from tests.support import series_of
from tst_jax.nn import Architecture, build, methods
from tst_jax.series.scaling import Scaler
from tst_jax.series.splits import Split
from tst_jax.series.windows import Spans, samples
from tst_jax.training import devices
from tst_jax.training.loop import Stage, Trainer
from tst_jax.training.optimizer import Optimizer
from tst_jax.training.step import initial_state, train_step

ARCH = Architecture(2, 6).replace(d_model=8, num_heads=2, num_blocks=1, d_ff=16)
SERIES = series_of(np.random.default_rng(0).normal(size=(21, 6, 2)))
EXAMPLES = Examples(
    (samples(SERIES, Spans.whole(SERIES), 6),),
    Scaler(np.zeros(2), np.ones(2)),
    np.arange(21, dtype=np.float32)[:, None],
)
STAGE = Stage(
    "train",
    ARCH,
    Reconstruction(Masking()),
    Optimizer(),
    EXAMPLES,
    EXAMPLES,
    Split.alike(21, 21),
    3,
    8,
    0,
)


def trained(stage):
    trainer = Trainer.start(stage)
    list(trainer.run())
    return trainer


def test_every_sample_counts_in_validation_and_the_last_batch_compiles_nothing():
    traces = []

    @dataclasses.dataclass(frozen=True)
    class Counted(Regression):
        def loss(self, *args):
            traces.append(1)
            return super().loss(*args)

    arch = ARCH.replace(head="flat", outputs=1)
    trainer = trained(dataclasses.replace(STAGE, arch=arch, objective=Counted()))
    assert len(traces) == 2  # the train step and the validation step
    outputs = jax.jit(build(arch).apply)(
        trainer.best, SERIES.values, np.ones((21, 6), bool), None
    ).value
    assert trainer.position.best_loss == pytest.approx(
        float(np.mean((outputs - EXAMPLES.targets) ** 2)), rel=1e-5
    )


def test_validation_masks_are_fixed_while_training_masks_change_and_patience_stops():
    still = dataclasses.replace(
        STAGE,
        arch=ARCH.replace(norm="layer", dropout=0),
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
    arch = ARCH.replace(backend=platform, dtype=dtype, dropout=dropout)
    state, batch = (
        initial_state(ARCH, Optimizer(), STAGE.keys("")[0]),
        EXAMPLES.batch(np.arange(16)),
    )
    network = build(arch.replace(axis_name=devices.AXIS))
    whole, split = PartitionSpec(), PartitionSpec(devices.AXIS)
    step = jax.shard_map(
        functools.partial(train_step, network, STAGE.objective, STAGE.optimizer),
        mesh=Mesh(jax.devices(), (devices.AXIS,)),
        in_specs=(whole, split, whole, whole),
        out_specs=whole,
        check_vma=False,
    )
    training = jax.export.export(jax.jit(step), platforms=[platform])(
        state, batch, STAGE.keys("")[0], np.array([0, 10])
    )
    assert training.platforms == (platform,)
    assert (
        training.mlir_module().count("stablehlo.all_reduce") == 2 * 2 + 1
    )  # each BatchNorm both ways, and the gradients
    inference = jax.jit(functools.partial(methods.reconstruct, arch))
    text = jax.export.export(inference, platforms=[platform])(
        state.variables, batch.values, batch.valid
    ).mlir_module()
    assert "stablehlo.while" not in text  # none of the CPU's tiling
    assert ("bf16" in text) == (dtype == "bfloat16")
    assert "algorithm" not in text  # a T4 lacks the bfloat16 one
