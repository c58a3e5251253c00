"""Estimates of a sample's arithmetic in the forward pass, and of a batch's memory in training."""

from tst_jax.linear import LINEAR_FILLS
from tst_jax.nn import analogues, attention
from tst_jax.nn.architecture import DILATIONS, LOOKS, SCALES, Architecture

STEM_OVERHEAD = 100  # the time that its normalising and pooling take, as operations per feature
FILL_OVERHEAD = 6000  # the same for the linear fill, per cell


def flops(arch: Architecture) -> int:
    """Training takes three times as many."""
    d_model, d_ff = arch.blocks.d_model, arch.blocks.d_ff
    per_token = arch.blocks.num_blocks * 4 * d_model * (2 * d_model + d_ff + _keys(arch))
    total, (places, taps) = arch.tokens_per_sample * per_token, _convolutions(arch)
    if places:
        total += places * d_model * (taps + 3 * arch.channels + STEM_OVERHEAD)
        total += 16 * arch.max_tokens * d_model**2
    if arch.head == "corrected":
        per_step = 8 * arch.max_tokens * d_model + 16 * d_model**2
        total += len(arch.problem.targets) * arch.horizon * per_step
    elif arch.inputs.fill in LINEAR_FILLS:
        per_cell = (6 * arch.stem.kernel // arch.stem.stride + 10) * d_model + FILL_OVERHEAD
        per_step = min(arch.max_length, analogues.MOST_STEPS) * (60 + 6 * arch.channels)
        total += arch.max_length * (arch.channels * per_cell + per_step)
    return total


def training_bytes(arch: Architecture, samples: int) -> int:
    """Activations, weights with gradients and moments, and the input: within a factor of two."""
    d_model, d_ff, depth = arch.blocks.d_model, arch.blocks.d_ff, arch.blocks.num_blocks
    block, (places, taps) = 10 * d_model + 3 * d_ff, _convolutions(arch)
    per_token = depth * d_model + 2 * block if arch.runtime.remat else (depth + 0.5) * block
    per_step = arch.channels * (8 + 2 * arch.stem.kernel / arch.stem.stride)
    if places:
        per_step = 8 * arch.channels + places / arch.max_length * (10 * d_model + taps)
    outputs = arch.outputs + arch.horizon * (1 if arch.inputs.shared_channels else arch.channels)
    by_token = arch.max_tokens * (1 + outputs * (arch.head == "flat"))
    weights = d_model * (depth * (4 * d_model + 2 * d_ff) + by_token)
    activations = samples * (arch.tokens_per_sample * per_token + arch.max_length * per_step)
    scores = samples * arch.tokens_per_sample * arch.blocks.num_heads * _keys(arch)
    # The backward pass holds a tile's scores, weights and their gradients together.
    tiles = 4 * min(scores, attention.tile_size(arch.runtime.backend))
    return int(4 * (activations + 8 * weights + tiles))


def _keys(arch: Architecture) -> int:
    return min(arch.max_tokens, 3 * arch.blocks.attention_window or arch.max_tokens)


def _convolutions(arch: Architecture) -> tuple[int, int]:
    """At how many places a multi-scale stem convolves, and over how many numbers."""
    places = dict.fromkeys(("shapes", "pyramid"), LOOKS * arch.max_tokens)
    places["multiscale"] = arch.max_length
    inputs = (
        DILATIONS * 2 * arch.channels if arch.stem.input == "shapes" else SCALES * arch.stem_inputs
    )
    taps = arch.stem.kernel * inputs
    return min(places.get(arch.stem.input, 0), arch.max_length), taps
