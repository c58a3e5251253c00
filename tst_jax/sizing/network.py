"""The rules that size a network and its training."""

from ml_collections import ConfigDict

from tst_jax.nn import Architecture, cost
from tst_jax.sizing import Description, Values
from tst_jax.sizing.description import MANY_SAMPLES

# For the keys that no rule of the task has settled.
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
USUAL_BATCH, LEAST_PER_DEVICE = 64, 8
MOST_TOKENS, FEW_TOKENS = 32, 16
WINDOWED_EPOCHS = 20
VALIDATIONS, PATIENCE = 10, 4  # on folds: in a stage, and in a row without a gain


def architecture(config: ConfigDict, channels: int) -> Architecture:
    fields = {key: config.model[key] for key in Architecture(0, 0).flat() if key in config.model}
    horizon = config.data.horizon or 0
    return Architecture.of(fields | {"channels": channels, "horizon": horizon, "remat": False})


def input_length(config: ConfigDict, data: Description) -> int:
    if config.data.horizon:
        return config.model.max_length - config.data.horizon
    return config.data.window or padded(config, data, data.longest_observed)


def padded(config: ConfigDict, data: Description, length: int) -> int:
    """Uneven samples are padded anyway. At a round length, the next file reuses their programs."""
    if not (data.uneven and config.train.folds):
        return length
    return length + -length % 2 ** max(length.bit_length() - 3, 0)


def encoder(config: ConfigDict, data: Description, width: int = 64, strided: bool = True) -> Values:
    """Few tokens, as attention costs their square; unless not `strided`, which keeps every step."""
    model, length = config.model, input_length(config, data)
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
    """How many times the usual training a stage gets. It grows with the data and the devices."""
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
    config: ConfigDict, data: Description, flops: float, steps: int, **fields: object
) -> tuple[int, int, float]:
    """A member's examples, its batch size, and how many examples a stage may draw.

    That is the least of this much arithmetic, this many steps, and `MOST_PASSES`.
    """
    folds = config.train.folds
    examples = data.examples - (data.examples // folds if folds and not data.has_validation else 0)
    usual = 32 if config.data.window else 16 if examples < MANY_SAMPLES else USUAL_BATCH
    batch = config.train.batch_size or min(examples, usual)
    each = 3 * cost.flops(architecture(config, data.channels).replace(**fields))
    evened = examples / -(-examples // batch)  # an epoch's batches are of one size
    draws = budget(config, data) * min(flops / each, steps * evened, MOST_PASSES * examples)
    return examples, batch, draws


def epochs_and_stride(
    draws: float, examples: int, stride: int, given: int | None, passes: int = 1
) -> tuple[int, int]:
    """Many examples get more draws, up to a limit, so that there are some `passes` at this stride.

    If that still leaves few, epochs are made shorter. A `given` stride is kept.
    """
    draws = min(max(draws, passes * examples / stride), MOST_GROWTH * draws)
    if draws * stride / examples < 0.6 * passes:
        stride = round(VALIDATIONS * examples / draws)
    return max(1, round(draws * (given or stride) / examples)), given or stride


def schedule(
    config: ConfigDict, data: Description, flops: float = 3e12, steps: int = 2000, **fields: object
) -> Values:
    """`fields` are those that the task will give the architecture."""
    examples, batch, draws = allowance(config, data, flops, steps, **fields)
    window = config.data.window and input_length(config, data)
    stride = min(max(round(examples * WINDOWED_EPOCHS / draws), 1), window or 1)
    epochs, stride = epochs_and_stride(draws, examples, stride, config.data.stride, LEAST_PASSES)
    every, contrasts = data.examples + data.unlabelled, config.pretrain.objective == "contrastive"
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
    """Ten validations, where one after every epoch would cost as much as the training."""
    return {"validation.every": -(-config.train.epochs // VALIDATIONS)}


def validations(config: ConfigDict, data: Description) -> Values:
    """Only folds judge well enough to stop a stage early."""
    if not config.train.folds:
        return {"validation.every": 1, "train.patience": 0}
    every = config.validation.every
    every = rarely(config, data)["validation.every"] if every is None else every
    return {"validation.every": every, "train.patience": PATIENCE * every}
