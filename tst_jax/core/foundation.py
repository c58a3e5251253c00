"""The pre-trained member of a run: how much of the past it reads, and its fine-tuning."""

import logging
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PRNGKeyArray
from ml_collections import ConfigDict
from tqdm import tqdm

from tst_jax import pretrained, training
from tst_jax.config.sizing import Description
from tst_jax.core.model import Fitted
from tst_jax.pretrained import Foundation
from tst_jax.pretrained.chronos2 import standardisation
from tst_jax.pretrained.foundation import Cells
from tst_jax.series import marked
from tst_jax.series.windows import Windows
from tst_jax.training.loop import Apply

log = logging.getLogger(__name__)

# Steps of the past. More gained nothing on long tables, and every step costs time in each channel.
LONGEST_CONTEXT = 4096
CONTEXT_CELLS = 2**15
GROWTH = 2  # of a series after training, up to which it is still read whole
# In fine-tuning:
BATCH = 8
CONTEXT = 512
OUTAGE = 64  # the horizon of a model that has none

Batch = tuple[Cells, Cells, Cells]  # the past, the known future, and what is to be forecast


def member(config: ConfigDict, data: Description) -> Foundation | None:
    """Returns what `model.pretrained` names, with a context that suits the data."""
    if config.model.pretrained == "none":
        return None
    foundation = pretrained.load(config.model.pretrained, config.model.dtype, checksum=True)
    log.info("Pre-trained member: %s", ", ".join(map(" ".join, foundation.origin.items())))
    limits = LONGEST_CONTEXT, max(CONTEXT, CONTEXT_CELLS // data.channels), GROWTH * data.longest
    return foundation.replace(context=min(foundation.context, *limits))


def finetuned(model: Fitted, windows: Windows) -> Foundation | None:
    """Returns the model's pre-trained member, once it has learnt from these training windows."""
    foundation = model.state.foundation
    settings = model.config.finetune
    if not (foundation and settings.blocks):
        return foundation
    module = foundation.module
    params = foundation.variables["params"]
    frozen = [f"block_{i}" for i in range(module.num_layers - settings.blocks)]
    frozen += ["input_patch_embedding", "shared"] if frozen else []
    rate = optax.linear_schedule(settings.learning_rate, 0, settings.steps)
    adam = optax.chain(optax.clip_by_global_norm(1), optax.adam(rate))
    optimizer = optax.selective_transform(adam, freeze_mask={x: x in frozen for x in params})

    def pinball(apply: Apply, batch: Batch, key: PRNGKeyArray) -> Array:
        """Returns the quantile loss, on the scale on which the model reads each series."""
        past, future, truth = batch
        centre, spread = (x[..., None] for x in standardisation(past))
        scored = ~jnp.isnan(truth)[..., None] & (spread > 1e-3)
        pair = jnp.nan_to_num(truth)[..., None], apply(past, future)
        errors = jnp.subtract(*(jnp.arcsinh((x - centre) / spread) for x in pair)) * scored
        return (errors * (np.array(module.levels) - (errors < 0))).sum() / scored.sum().clip(1)

    # Steps this small would be lost in bfloat16.
    learning = {x: jax.tree.map(np.float32, params[x]) for x in params if x not in frozen}
    start = params | learning
    state = training.TrainState(jnp.int32(0), {"params": start}, optimizer.init(start))
    step = training.make_train_step(module, pinball, optimizer)
    log.info("Fine-tuning the pre-trained member, for %d steps.", settings.steps)
    for batch in tqdm(_batches(model, windows), "finetune", settings.steps, disable=None):
        state, loss = step(state, batch, jax.random.key(0))
        loss.block_until_ready()
    params = jax.tree.map(lambda new, old: np.asarray(new, old.dtype), state.params, params)
    return foundation.replace(variables={"params": params})


def _batches(model: Fitted, windows: Windows) -> Iterator[Batch]:
    """Yields random windows. A model without a horizon has any of its channels hidden."""
    network = model.network
    horizon = network.horizon or min(OUTAGE, -(-network.length // 4))
    windows = windows.longer(horizon + min(CONTEXT, int(windows.series.lengths.max())))
    known = marked(getattr(model.state, "known", ()), network.channels)
    rng = np.random.default_rng(model.config.seed)
    for _ in range(model.config.finetune.steps):
        cells = model.scaler.apply(windows[rng.integers(len(windows), size=BATCH)].values)
        past, ahead = np.split(cells.astype("f"), [-horizon], axis=1)
        given = known if network.horizon else rng.random(ahead[:, :1].shape) < 0.75
        yield past, np.where(given, ahead, np.nan), np.where(given, np.nan, ahead)
