"""Whether a batch fits in memory, estimated before anything is compiled."""

import dataclasses

from ml_collections import ConfigDict

from tst_jax.config import settled
from tst_jax.errors import InputError
from tst_jax.nn import Architecture, attention
from tst_jax.training import devices

GIGABYTE = 2**30
COMFORTABLE_SHARE = 0.5


def training_bytes(arch: Architecture, samples: int) -> int:
    """Activations, weights with gradients and moments, and the input: within a factor of two."""
    block = 10 * arch.d_model + 3 * arch.d_ff
    per_token = (
        arch.num_blocks * arch.d_model + 2 * block
        if arch.remat
        else (arch.num_blocks + 0.5) * block
    )
    per_step = arch.channels * (8 + 2 * arch.kernel / arch.stride)
    if arch.stem_flops:
        share = arch.stem_places / arch.max_length
        per_step = 8 * arch.channels + share * (10 * arch.d_model + arch.stem_taps)
    flat_outputs = arch.outputs + arch.horizon * (1 if arch.shared_channels else arch.channels)
    weights = arch.d_model * (
        arch.num_blocks * (4 * arch.d_model + 2 * arch.d_ff)
        + arch.max_tokens * (1 + flat_outputs * (arch.head == "flat"))
    )
    activations = samples * (arch.tokens_per_sample * per_token + arch.max_length * per_step)
    keys = min(arch.max_tokens, 3 * arch.attention_window or arch.max_tokens)
    scores = samples * arch.tokens_per_sample * arch.num_heads * keys
    # The backward pass holds a tile's scores, weights and their gradients together.
    tiles = 4 * min(scores, attention.tile_size(arch.backend))
    return int(4 * (activations + 8 * weights + tiles))


def fit_in_memory(config: ConfigDict, arch: Architecture) -> ConfigDict:
    """Settles `model.remat`, and refuses a batch that would not fit even so."""
    samples = devices.Layout(config.train.folds or 1).per_device(config.train.batch_size)
    available = devices.memory_per_device()
    tight = training_bytes(arch, samples) > COMFORTABLE_SHARE * available
    config = settled(config, {"model.remat": tight})
    needed = training_bytes(dataclasses.replace(arch, remat=config.model.remat), samples)
    if needed > available:
        raise InputError(
            f"Training would need about {needed / GIGABYTE:.1f} GB per device, and there are "
            f"{available / GIGABYTE:.1f}. Lower train.batch_size (now {config.train.batch_size}), "
            "model.d_model or data.window, or use fewer tokens with model.input=conv and a "
            "model.stride."
        )
    return config
