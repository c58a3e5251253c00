"""How a prediction is made, and how its members are fitted and blended.

The members are some networks, whose outputs are averaged, and a ridge regression for each kind of
feature in `features.py`. Each example is predicted by a member that did not train on it, and those
predictions decide the weights. They also decide how sure a classifier should be.
"""

import logging
import math
import weakref
from collections.abc import Callable, Iterator, MutableMapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from tst_jax.core import blend, objectives, ridge
from tst_jax.core.job import Finished, HeldOut, Metrics, unchanged
from tst_jax.core.model import Fitted, State, concatenated
from tst_jax.core.network import Calendar, Cells, Flags, Network, Summary
from tst_jax.core.ridge import Features, Ridge, Targets
from tst_jax.core.saved import saveable
from tst_jax.jobs.label import features, self_training
from tst_jax.nn import PredictionHead
from tst_jax.nn.layers import Seeds, Valid
from tst_jax.series import marked
from tst_jax.series.examples import Batch, Inputs
from tst_jax.series.splits import Split, drawn
from tst_jax.series.windows import Windows
from tst_jax.training import devices
from tst_jax.training.loop import BLEND, Apply, Context, ensemble, entropy, members_of

log = logging.getLogger(__name__)

# The model and its parts, as metrics.json names them.
WHOLE = "whole"
NETWORKS = "network"
REGRESSIONS = "closed_form"

NETWORKS_SHARE = 0.6  # of the safe blend
THRESHOLD_SAMPLES = 64  # that the features' thresholds are drawn from
SURVEYED_CELLS = 2**22  # that show which channels are sparse
FEATURE_ROWS = 32  # whose responses stay in the cache
MOST_FEATURE_CELLS = 2**26  # that the regressions learn from
LEAST_ROWS = 64  # likewise
FEW_FEATURES = 1280  # enough for a trial, or to tell what is out of distribution

Outputs = Float[np.ndarray, "n outputs"]  # logits, or scaled targets


@saveable
class Predictor(Network):
    """Gives logits or scaled targets for each sample. Its fields are those of its head."""

    outputs: int = 1
    pooling: str = "flat"

    @property
    def flat_outputs(self) -> int:
        return self.outputs if self.pooling == "flat" else 0

    def setup(self) -> None:
        super().setup()
        encoder = self.transformer
        tokens = encoder.max_tokens
        self.head = PredictionHead(self.outputs, self.pooling, tokens, **encoder.options)

    def __call__(
        self,
        x: Cells,
        valid: Valid,
        calendar: Calendar,
        hidden: Flags | None = None,
        train: bool = False,
        seeds: Seeds = None,
    ) -> Float[Array, "batch outputs"]:
        z = self.encode(self.prepare(x, valid, calendar), train, seeds)
        return self.head(z, valid[:, :: self.transformer.stride], train, seeds)

    def summarise(self, x: Cells, valid: Valid, calendar: Calendar) -> Summary:
        return super().summarise(x, valid, calendar)._replace(prediction=self(x, valid, calendar))


def augmented_outputs(
    apply: Apply,
    batch: Batch,
    key: PRNGKeyArray,
    context: Context,
    augmentation: objectives.Augmentation,
    strength: Any = 1.0,
) -> Float[Array, "batch outputs"]:
    """Returns the network's outputs. In training, the samples are augmented first."""
    keys = objectives.sample_keys(key, batch)
    if context.progress is not None:
        augment = jax.vmap(partial(augmentation.apply, strength=strength))
        augmented = partial(augment, keys, batch.values, batch.valid)
        # In a branch, or XLA would warp the samples anew wherever the stem reads them.
        values = jax.lax.cond(batch.valid.any(), augmented, lambda: batch.values)
        batch = batch._replace(values=values)
    return objectives.run(apply, batch, None, keys, context)


@saveable
@dataclass(frozen=True)
class RandomFeatures:
    """What the regressions read. A model of an earlier format may have a subclass."""

    by_kind = staticmethod(features.by_kind)


@dataclass(frozen=True, eq=False, kw_only=True)
class LabellerState(State):
    """Its `variables` hold the regressions too, as one linear map in the collection `BLEND`."""

    network: Predictor
    classes: Sequence[Any] = ()
    features: RandomFeatures = RandomFeatures()

    def encode(self, windows: Windows) -> np.ndarray:
        """Returns the windows' targets as the loss takes them."""
        raise NotImplementedError

    def decode(self, outputs: Any) -> Any:
        """Returns probabilities, or targets in their own units, in NumPy or JAX."""
        raise NotImplementedError

    def regression_targets(self, windows: Windows) -> Targets:
        """Returns the same as the regressions and the blend take them."""
        return self.encode(windows)

    @property
    def sparse(self) -> Bool[np.ndarray, " channels"]:
        """Flags the channels whose readings the regressions count."""
        return marked(self.variables.get(BLEND, {}).get("sparse", []), self.network.channels)

    @cached_property
    def remembered(self) -> MutableMapping[Windows, dict[str, Outputs]]:
        """Predictions that were made before, since scores and pictures ask for the same ones."""
        return weakref.WeakKeyDictionary()


Labeller = Fitted[LabellerState]


def encode(model: Labeller, windows: Windows) -> np.ndarray:
    """Returns the windows' targets as the loss takes them."""
    return model.state.encode(windows)


def predictions(model: Labeller, windows: Windows) -> dict[str, Outputs]:
    """Returns the whole model's outputs, and any of its parts' alone."""
    remembered = model.state.remembered
    if windows not in remembered:
        parts = windows.averaged(partial(_predict, model)).swapaxes(0, 1)
        remembered[windows] = dict(zip((WHOLE, NETWORKS), parts, strict=False))
    return remembered[windows]


def predict(model: Labeller, windows: Windows) -> Targets:
    """Returns the classes' probabilities, or the targets."""
    return model.state.decode(predictions(model, windows)[WHOLE])


def _predict(model: Labeller, windows: Windows) -> Float[np.ndarray, "n parts outputs"]:
    """Returns the whole model's outputs, and then the networks' if they are only a part of it."""
    networks = np.zeros((len(windows), model.state.network.outputs))
    count = len(model.members) if model.network.encoder else 0
    for member in range(count):
        parts = model.outputs("summarise", windows, member)
        networks += np.concatenate([summary.prediction for _, summary in parts]) / count
    linear = model.state.variables.get(BLEND)
    if not linear:
        return networks[:, None]
    shares = [_regress(linear, np.hstack(kinds)) for kinds in _features(model, linear, [windows])]
    whole = linear["network"] * networks + np.concatenate(shares)
    return np.stack([whole, networks] if count else [whole], axis=1)


def pure_predict(
    model: Labeller, variables: PyTree, inputs: Inputs
) -> Float[Array, "batch outputs"]:
    """Returns the whole model's outputs for scaled inputs, in JAX."""
    networks: Any = 0.0
    if model.network.encoder:
        stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *members_of(variables))
        networks = jax.lax.map(lambda member: model.network.apply(member, *inputs), stacked).mean(0)
    linear = variables.get(BLEND)
    if not linear:
        return networks
    with jax.default_matmul_precision("highest"):  # its weights can be large, and cancel
        rows = jnp.hstack(model.state.features.by_kind(linear, inputs))
        return linear["network"] * networks + _regress(linear, rows)


def _regress(linear: PyTree, rows: Any) -> Any:
    """Returns the regressions' share of the outputs, in NumPy or JAX."""
    return (rows - linear["centre"]) @ linear["weights"] + linear["bias"]


def _features(
    model: Labeller, detectors: PyTree, sources: Sequence[Windows]
) -> Iterator[list[Features]]:
    """Yields each kind of features, for a few rows at a time. NumPy saves compiling them."""
    parts = [part for source in sources for part in source.batches(FEATURE_ROWS)]
    by_kind = partial(model.state.features.by_kind, detectors)
    return devices.on_all_cores(lambda part: by_kind(model.inputs(part)), parts)


def _tables(model: Labeller, detectors: PyTree, sources: Sequence[Windows]) -> list[Features]:
    """Returns each kind of features, for all the rows of one source after another."""
    return concatenated(list(_features(model, detectors, sources)))


def _patterns(model: Labeller, detectors: PyTree, sources: Sequence[Windows]) -> Features:
    """Returns the kind of features that self-training reads."""
    return _tables(model, detectors, sources)[-1]


def _draw(
    model: Labeller, rng: np.random.Generator, sources: Sequence[Windows], count: int
) -> PyTree:
    """Returns detectors for about this many features, with thresholds from each source."""
    size = THRESHOLD_SAMPLES // len(sources)
    inputs = [model.inputs(source[rng.permutation(len(source))[:size]]) for source in sources]
    return features.draw(rng, concatenated(inputs), count, numbers=not model.state.classes)


class Regressions(NamedTuple):
    """The ridge regressions, before they are blended."""

    detectors: PyTree
    ridges: list[Ridge]  # one for each kind of feature
    self_trained: Ridge | None  # on the patterns, with any unlabelled samples
    scored: Bool[np.ndarray, " held"]  # the held-out windows that they have predicted


def fit_regressions(model: Labeller, held_out: HeldOut) -> Regressions | None:
    """Fits the ridge regressions, which do not need the networks.

    Args:
        model: With or without its networks' weights.
        held_out: What the regressions learn from, and what judges them.

    Returns:
        The regressions, or None if the model is to have none.
    """
    config = model.config
    if not config.model.closed_form:
        return None
    training = held_out.training
    pool: self_training.Pool = []
    if config.train.self_training:
        rng = np.random.default_rng(entropy(config.seed, "unlabelled/familiar"))
        patterns = partial(_patterns, model, _draw(model, rng, [training], FEW_FEATURES))
        pool = self_training.usable(held_out.unlabelled, training, patterns, rng)

    # The training windows and then any others, numbered as one.
    sources = [training]
    split = held_out.split
    learnt = len(training)
    validation = held_out.windows
    if validation and not held_out.on_folds:
        sources.append(validation)
        split = Split(split.kept[:1], [learnt + split.held[0]])
        if config.train.refit and validation.series is training.series:
            learnt += len(validation)
    truth = np.concatenate(list(map(model.state.regression_targets, sources)))

    rng = np.random.default_rng(entropy(config.seed, "train/kernels"))
    detectors = _draw(model, rng, [training, *pool], config.model.features)
    surveyed = drawn(training, SURVEYED_CELLS // math.prod(training.shape))
    sparse = features.sparse_channels(model.inputs(surveyed))
    if sparse.size:
        detectors["sparse"] = sparse
    sizes = [kind.size for kind in _tables(model, detectors, [training[:1]])]
    most = max(MOST_FEATURE_CELLS // sum(sizes), LEAST_ROWS)
    if sizes[0] > ridge.LARGEST or pool:
        most = min(most, ridge.LARGEST)
    used = _bounded(split, len(truth), most, rng)
    if not used.all():
        counts = f"{used.sum():,} of the {len(used):,}"
        log.info("The ridge regressions learn from %s samples, drawn at random.", counts)

    by_source = zip(sources, np.split(used, [len(training)]), strict=False)
    kinds = _tables(model, detectors, [source[flags] for source, flags in by_source])
    number = np.cumsum(used) - 1  # of each row among those that are used
    folds = Split(*([number[rows[used[rows]]] for rows in side] for side in split))
    labelled = truth[used], folds, used[:learnt].sum()
    ridges = [ridge.fit(kind, *labelled) for kind in kinds]
    by_block = [
        self_training.fit(kinds[-1], *labelled, _patterns(model, detectors, block))
        for block in self_training.blocks(pool)
    ]
    self_trained = self_training.averaged(by_block) if pool else None
    return Regressions(detectors, ridges, self_trained, used[split.all_held])


def _bounded(
    split: Split, count: int, most: int, rng: np.random.Generator
) -> Bool[np.ndarray, " n"]:
    """Flags at most this many rows, at random. Held-out ones come first, if that leaves room."""
    used = marked(split.all_held, count)
    used &= 2 * used.sum() <= most
    used[rng.permutation(np.flatnonzero(~used))[: most - used.sum()]] = True
    return used


def finish(model: Labeller, held_out: HeldOut) -> Finished:
    """Calibrates the networks, and blends them with any regressions.

    Args:
        model: With its networks' last weights.
        held_out: What judges its members.

    Returns:
        The model to save, and a copy that answers for the held-out windows out of fold.
    """
    config = model.config
    windows = held_out.windows
    if not (config.model.closed_form or (config.train.folds and windows)):
        return unchanged(model, held_out)  # as in the paper
    state = model.state
    classes = bool(state.classes)
    variables = state.variables
    held: dict[str, Outputs] = {}  # the held-out predictions of the model and its parts
    truth = state.regression_targets(windows) if windows else np.zeros((0, state.network.outputs))
    if windows and model.network.encoder:
        networks = _out_of_fold(held_out, windows)
        (sharpness,) = blend.stacking_weights(networks[None], truth, classes, np.ones(1))
        held[WHOLE] = sharpness * networks
        variables = ensemble([_sharpened(member, sharpness) for member in members_of(variables)])
    regressions = held_out.alongside()
    if regressions:
        windows = windows and windows[regressions.scored]
        truth = truth[regressions.scored]
        linear, whole = _blended(regressions, [], truth, classes)
        if held:
            held = {REGRESSIONS: whole, NETWORKS: held[WHOLE][regressions.scored]}
            linear, whole = _blended(regressions, [held[NETWORKS]], truth, classes)
        if held and not linear["weights"].any():  # the features need not be computed, then
            held[WHOLE] = held[NETWORKS]
        else:
            held[WHOLE] = whole
            variables = variables | {BLEND: regressions.detectors | linear}
    model = model.with_state(variables=variables)
    return Finished(model, answering(model, windows, held) if windows else model, windows)


def answering(model: Labeller, windows: Windows, outputs: dict[str, Outputs]) -> Labeller:
    """Returns a copy of the model whose predictions for the windows are these `outputs`."""
    copy = model.with_state()
    copy.state.remembered[windows] = outputs
    return copy


def _out_of_fold(held_out: HeldOut, windows: Windows) -> Outputs:
    """Returns the networks' outputs for the held-out windows, from members that never saw them."""
    model = held_out.validated
    if not held_out.on_folds:
        return predictions(model, windows)[WHOLE]
    by_fold = [
        predictions(model.with_state(variables=member), held_out.training[fold])[WHOLE]
        for member, fold in zip(members_of(model.state.variables), held_out.split.held, strict=True)
        if len(fold)
    ]
    return np.concatenate(by_fold)


def _sharpened(member: PyTree, factors: Float[np.ndarray, " outputs"]) -> PyTree:
    """Returns a network whose last layer includes its calibration."""
    head = jax.tree.map(lambda x: factors.astype("f") * x, member["params"]["head"])
    return member | {"params": member["params"] | {"head": head}}


def _blended(
    regressions: Regressions, networks: list[Outputs], truth: Targets, classes: bool
) -> tuple[PyTree, Outputs]:
    """Returns one linear map for all kinds of features, and the blend's held-out predictions."""
    detectors, ridges, self_trained, _ = regressions
    # The first kinds are the plain values and any counts of readings, which must earn their weight.
    trusted = np.arange(len(ridges)) > ("sparse" in detectors)
    safe = trusted / trusted.sum()
    fits = ridges
    if self_trained:  # it leans on the labels already, so they too must earn more
        fits = [*ridges, self_trained]
        safe = np.append(0 * safe, 1)
    if networks:
        share = 0 if self_trained else NETWORKS_SHARE  # they have seen only the few labels
        safe = np.append(share, (1 - share) * safe)
    members = [*networks, *(fit.out_of_fold for fit in fits)]
    weights = blend.stacking_weights(np.stack(members), truth, classes, safe, bool(self_trained))
    by_fit = weights[len(networks) :]
    slopes = [weight * fit.weights for weight, fit in zip(by_fit, fits, strict=True)]
    if self_trained:  # which reads the last kind too
        slopes[-2:] = [sum(slopes[-2:])]
    linear = {
        "network": weights[0] if networks else 0,
        "centre": np.concatenate([fit.centre for fit in ridges]),
        "weights": np.concatenate(slopes),
        "bias": blend.combine(by_fit, [fit.bias for fit in fits]),
    }
    linear = {name: np.asarray(part, np.float32) for name, part in linear.items()}
    return linear, blend.combine(weights, members)


def scores_by_part(model: Labeller, windows: Windows, measure: Callable[..., Metrics]) -> Metrics:
    """Returns the whole model's scores by a `measure`, with those of each part under its name."""
    outputs = predictions(model, windows).items()
    scores = {part: measure(model.state.decode(x)) | {"samples": len(x)} for part, x in outputs}
    return scores.pop(WHOLE) | scores
