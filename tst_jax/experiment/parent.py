"""Starting from another run's encoder: `pretrain.init_from`."""

import dataclasses
import logging

from jaxtyping import PyTree
from ml_collections import ConfigDict

from tst_jax import tasks
from tst_jax.config import flatten
from tst_jax.config.tasks import TASKS
from tst_jax.errors import InputError, listing
from tst_jax.experiment.sources import Sources
from tst_jax.series.series import folded
from tst_jax.series.store import Sample
from tst_jax.sizing import Values
from tst_jax.trained import TASK, Trained

log = logging.getLogger(__name__)

# The `model.*` keys that an encoder's weights are tied to.
ENCODER_KEYS = (
    "d_model", "num_heads", "num_blocks", "d_ff", "activation", "norm", "positions",
    "input", "kernel", "stride", "dilation", "fill", "shared_channels",
)  # fmt: skip


def inherited(config: ConfigDict, sources: Sources) -> Values:
    if not (parent := sources.parent):
        return {}
    series = sources.train
    source, given = config.pretrain.init_from, flatten(config)
    if not parent.arch.network:
        raise InputError(f"{source} has no encoder to start from. Train it with --effort=normal.")
    fixed = {f"model.{key}": parent.arch.flat()[key] for key in ENCODER_KEYS}
    fixed["data.scaling"] = parent.config["data.scaling"]
    if parent.step_scaler and (series.labels_steps or not TASKS[config.task].labels):
        fixed["data.scaling"] = "standard"  # the steps of a window have no scale of their own
    for name, value in tasks.find(config.task).FIXED.items():
        if fixed.get(name, value) != value:
            raise InputError(
                f"{source} has {name}={fixed[name]}, which {config.task} cannot use. "
                f"Start from a run with {name}={value}."
            )
    for name, value in fixed.items():
        if given[name] not in (None, value):
            raise InputError(
                f"{source} has {name}={value}, and this run {given[name]}. Use the same value."
            )
    other_names = series.channels and parent.channels and series.channels != parent.channels
    if other_names or series.num_channels != parent.arch.channels:
        raise InputError(
            f"{source} was trained on the channels {listing(parent.channel_names)}, "
            f"and {series.name} has {listing(series.channel_names)}. "
            "Choose the same with data.channels."
        )
    # Centring hides each sample's level. That suits the parent's task, and may ruin another.
    if parent.reading.supervised or not TASKS[config.task].labels:
        fixed["model.instance_norm"] = parent.arch.inputs.instance_norm
    taken = (f"{name}={value}" for name, value in fixed.items() if given[name] is None)
    log.info("From %s: %s", source, listing(taken, len(fixed)))
    return fixed


def in_its_order(sources: Sources) -> Sources:
    """With the channels in the parent's order, if they have the same names."""
    names = sources.parent and sources.parent.channels
    given, wanted = ([folded(x) for x in some or ()] for some in (sources.train.channels, names))
    if not names or sorted(given) != sorted(wanted) or sources.train.channels == names:
        return sources
    order = [given.index(name) for name in wanted]
    changes = {
        role: series.replace(values=series.values[..., order], channels=names)
        for role in ("train", "test", "unlabelled", "validation", "as_written")
        if (series := getattr(sources, role))
    }
    samples = {
        role: Sample(sample.store.with_channels(order, names), sample.spans)
        for role, sample in sources.samples.items()
    }
    reading = sources.reading.replace(channels=names)
    return dataclasses.replace(sources, reading=reading, samples=samples, **changes)


def weights(parent: Trained) -> PyTree:
    """Its reconstruction network if it has one, or else its encoder without the head."""
    if parent.imputer:
        return parent.variables[parent.imputer]
    trees = ((kind, parent.variables[TASK][kind]) for kind in ("params", "batch_stats"))
    return {kind: {part: x for part, x in tree.items() if part != "head"} for kind, tree in trees}
