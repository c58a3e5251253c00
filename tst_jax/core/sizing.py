"""The rules that size an encoder and its training, and the estimates of cost that they go by."""

from collections.abc import Callable

from ml_collections import ConfigDict

from tst_jax.config import from_section
from tst_jax.config.keys import CHRONOS_2
from tst_jax.config.sizing import MANY_SAMPLES, Description, Rule, Values, padded
from tst_jax.core.network import Network
from tst_jax.nn import TimeSeriesTransformer, attention, stems

# For the keys that no rule of the job has settled.
COMMON: Values = {
    "data.scaling": "standard",
    "data.root_targets": False,
    "model.forecast_head": "direct",
    "model.num_blocks": 2,
    "model.dropout": 0.1,
    "model.activation": "gelu",
    "model.norm": "batch",
    "model.positions": "learned",
    "model.input": "conv",
    "model.head": "pool",
    "model.fill": "zeros",
    "model.instance_norm": "none",
    "model.shared_channels": False,
    "model.closed_form": False,
    "model.features": 7680,
    "model.calendar": False,
    "model.pretrained": "none",
    "pretrain.always": False,
    "pretrain.objective": "masked",
    "train.self_training": False,
    "mask.kind": "geometric",
    "mask.rate": 0.15,
    "mask.mean_length": 3.0,
    "augment.warp": 0.0,
    "augment.scale": 0.0,
    "augment.rate": 0.5,
    "augment.adapt": 0.0,
    "train.optimizer": "adamw",
    "train.learning_rate": 1e-3,
    "train.weight_decay": 0.05,
    "train.huber_delta": 0.0,
    "train.refit": True,
    "train.catch_up": False,
    "train.ensemble": 1,
    "validation.tolerance": 0.0,
}
MOST_PASSES, THOROUGH = 400, 2
LEAST_PASSES, MOST_GROWTH = 4, 4
USUAL_BATCH, CONTRAST_BATCH, LEAST_PER_DEVICE = 64, 64, 8
MOST_TOKENS, FEW_TOKENS = 32, 16
WINDOWED_EPOCHS = 20
VALIDATIONS, PATIENCE = 10, 4  # on folds: in a stage, and in a row without a gain
STEM_OVERHEAD = 100  # the time that normalising and pooling take, as operations per feature

Flops = Callable[[TimeSeriesTransformer], int]  # of a sample's forward pass, given the encoder


def encoder_of(config: ConfigDict) -> TimeSeriesTransformer:
    """Returns the encoder that the `model.*` keys describe."""
    model = config.model
    renamed = {"stem": model.input, "kernel_size": model.kernel}
    dtype = model.dtype or "float32"
    return from_section(TimeSeriesTransformer, model, remat=False, dtype=dtype, **renamed)


def pretrained(config: ConfigDict, data: Description) -> Values:
    """Adds a pre-trained member only on request, since it is a large download and slow to run."""
    blends = config.model.forecast_head == "corrected" or config.model.fill == "autoregression"
    return {"model.pretrained": CHRONOS_2} if blends and config.effort == "thorough" else {}


def encoder_flops(encoder: TimeSeriesTransformer, channels: int, rows: int = 1) -> int:
    """Returns a sample's arithmetic in the forward pass. Training takes three times as much."""
    width = encoder.d_model
    per_token = encoder.num_blocks * 4 * width * (2 * width + encoder.d_ff + _keys(encoder))
    total = rows * encoder.max_tokens * per_token
    places, taps = _convolutions(encoder, channels)
    if places:
        total += places * width * (taps + 3 * channels + STEM_OVERHEAD)
        total += 16 * encoder.max_tokens * width**2
    return total


def training_bytes(network: Network, samples: int) -> int:
    """Returns the memory of a train step, within a factor of two.

    That is for activations, weights with their gradients and moments, and the input.
    """
    encoder = network.transformer
    width, d_ff, depth = encoder.d_model, encoder.d_ff, encoder.num_blocks
    block = 10 * width + 3 * d_ff
    per_token = depth * width + 2 * block if encoder.remat else (depth + 0.5) * block
    per_step = network.channels * (8 + 2 * encoder.kernel_size / encoder.stride)
    places, taps = _convolutions(encoder, network.channels)
    if places:
        per_step = 8 * network.channels + places / network.length * (10 * width + taps)
    weights = width * depth * (4 * width + 2 * d_ff)
    weights += width * encoder.max_tokens * (1 + network.flat_outputs)
    tokens = samples * network.rows * encoder.max_tokens
    activations = tokens * per_token + samples * network.length * per_step
    # The backward pass holds a tile's scores, weights and their gradients together.
    scores = tokens * encoder.num_heads * _keys(encoder)
    tiles = 4 * min(scores, attention.tile_size(encoder.backend))
    return int(4 * (activations + 8 * weights + tiles))


def _keys(encoder: TimeSeriesTransformer) -> int:
    return min(encoder.max_tokens, 3 * encoder.attention_window or encoder.max_tokens)


def _convolutions(encoder: TimeSeriesTransformer, channels: int) -> tuple[int, int]:
    """Returns at how many places a multi-scale stem convolves, and over how many numbers."""
    looks = min(stems.LOOKS * encoder.max_tokens, encoder.max_length)
    half = encoder.d_model // 2
    places, inputs = {
        "shapes": (looks, stems.DILATIONS * 2 * channels),
        "pyramid": (looks, stems.SCALES * 3 * min(channels, half)),
        "multiscale": (encoder.max_length, stems.SCALES * min(3 * channels, half)),
    }.get(encoder.stem, (0, 0))
    return places, encoder.kernel_size * inputs


def input_length(config: ConfigDict, data: Description) -> int:
    """Returns the steps that the encoder reads."""
    if config.data.horizon:
        return config.model.max_length - config.data.horizon
    return config.data.window or padded(config, data, data.longest_observed)


def encoder(config: ConfigDict, data: Description, width: int = 64, strided: bool = True) -> Values:
    """Attention costs the square of the tokens, so there are few, unless not `strided`."""
    model = config.model
    length = input_length(config, data)
    multiscale = model.input in ("shapes", "multiscale", "pyramid")
    heads = model.num_heads or 1
    d_model = model.d_model or -(-width // heads) * heads
    fitting = [n for n in (4, 2) if d_model % n == 0 and d_model >= 8 * n]
    tokens = FEW_TOKENS if model.input in ("shapes", "pyramid") else MOST_TOKENS
    strided = strided and (multiscale or model.input in ("conv", "spectrum"))
    stride = model.stride or (-(-length // tokens) if strided else 1)
    taps = 1 if model.input == "linear" else max(5, 2 * stride)
    if model.input == "spectrum":  # frequencies are told apart only over many steps
        taps = max(taps, length // (model.dilation or 1) // 2)
    if multiscale:  # among many channels, the next one says more than a distant step
        most = 9 if model.input == "multiscale" else max(3, min(9, 40 // data.channels) | 1)
        taps = min(most, length // 3 | 1)
    kernel = model.kernel or taps
    return {
        "model.d_model": d_model,
        "model.d_ff": max(64, 2 * d_model),
        "model.num_heads": max(fitting, default=1),
        "model.stride": stride,
        "model.kernel": kernel,
        "model.dilation": max(1, length // (2 * kernel)) if multiscale else 1,
    }


def budget(config: ConfigDict, data: Description) -> float:
    """Returns how many times the usual training a stage gets. It grows with data and devices."""
    if config.effort != "thorough":
        return 1
    more_data = min(max(data.examples / MANY_SAMPLES, 1), 4)
    return THOROUGH * (more_data * max(data.power, 1)) ** 0.5


def on_many_devices(config: ConfigDict, data: Description) -> Values:
    """A corpus can feed a pod, and the usual batches would leave most of its devices idle."""
    batch = LEAST_PER_DEVICE * data.devices
    wanted = data.streamed and config.effort == "thorough" and batch > USUAL_BATCH
    return {"train.batch_size": batch} if wanted else {}


def allowance(
    config: ConfigDict, data: Description, flops: float, steps: int, cost: Flops | None = None
) -> tuple[int, int, float]:
    """Returns a member's examples, its batch size, and how many examples a stage may draw.

    That is the least of this much arithmetic, this many steps, and `MOST_PASSES`.
    """
    folds = config.train.folds
    examples = data.examples - (data.examples // folds if folds and not data.has_validation else 0)
    usual = 32 if config.data.window else 16 if examples < MANY_SAMPLES else USUAL_BATCH
    batch = config.train.batch_size or min(examples, usual)
    rows = data.channels if config.model.shared_channels else 1
    network = encoder_of(config)
    each = 3 * (cost(network) if cost else encoder_flops(network, data.channels, rows))
    evened = examples / -(-examples // batch)  # an epoch's batches are of one size
    draws = budget(config, data) * min(flops / each, steps * evened, MOST_PASSES * examples)
    return examples, batch, draws


def epochs_and_stride(
    draws: float, examples: int, stride: int, given: int | None, passes: int = 1
) -> tuple[int, int]:
    """Returns the epochs, and the stride at which each of them takes examples.

    Many examples get more draws, up to a limit, so that there are some `passes` at this stride.
    If that still leaves few, epochs are made shorter. A `given` stride is kept.
    """
    draws = min(max(draws, passes * examples / stride), MOST_GROWTH * draws)
    if draws * stride / examples < 0.6 * passes:
        stride = round(VALIDATIONS * examples / draws)
    return max(1, round(draws * (given or stride) / examples)), given or stride


def schedule(
    config: ConfigDict,
    data: Description,
    flops: float = 3e12,
    steps: int = 2000,
    cost: Flops | None = None,
) -> Values:
    """Fits training into this much arithmetic and so many steps, at a sample's `cost`."""
    examples, batch, draws = allowance(config, data, flops, steps, cost)
    window = config.data.window and input_length(config, data)
    stride = min(max(round(examples * WINDOWED_EPOCHS / draws), 1), window or 1)
    epochs, stride = epochs_and_stride(draws, examples, stride, config.data.stride, LEAST_PASSES)
    every = data.examples + data.unlabelled
    contrasts = config.pretrain.objective == "contrastive"
    first = epochs_and_stride(draws, every, 1 if contrasts else stride, config.pretrain.stride)
    return {
        "train.batch_size": batch,
        "data.stride": stride,
        "train.epochs": epochs,
        "pretrain.epochs": first[0] if data.unlabelled else 0,
        "pretrain.stride": first[1],
        "pretrain.optimizer": "muon" if config.pretrain.always else config.train.optimizer,
        "pretrain.dropout": 0.0 if config.pretrain.always else config.model.dropout,
        "pretrain.learning_rate": config.train.learning_rate,
    }


def rarely(config: ConfigDict, data: Description) -> Values:
    """Validates ten times, where once in every epoch would cost as much as the training."""
    return {"validation.every": -(-config.train.epochs // VALIDATIONS)}


def validations(config: ConfigDict, data: Description) -> Values:
    """Only folds judge well enough to stop a stage early."""
    if not config.train.folds:
        return {"validation.every": 1, "train.patience": 0}
    every = config.validation.every
    every = rarely(config, data)["validation.every"] if every is None else every
    return {"validation.every": every, "train.patience": PATIENCE * every}


def _shallow(config: ConfigDict, data: Description) -> Values:
    """A few hundred samples cannot feed a second block."""
    few = not config.data.window and data.fit_series < MANY_SAMPLES
    return {"model.num_blocks": 1} if few else {}


# For a network that reads a sample as a whole, with labels or without.
SAMPLE_RECIPE = {
    "model.input": "pyramid",
    "model.head": "cosine",
    "train.learning_rate": 3e-3,
    "train.weight_decay": 1.0,
}
SAMPLE_ENCODER: tuple[Rule, ...] = (_shallow, SAMPLE_RECIPE, COMMON, encoder)
