"""How a prediction is made, and how its members are fitted and blended.

The members are some networks, whose outputs are averaged, and a ridge regression for each kind of
feature in `features.py`. Each example is predicted by a member that did not train on it, and those
predictions decide the weights. They also decide how sure a classifier should be.
"""

import logging
import math
import weakref
from collections.abc import Iterator, MutableMapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from tst_jax.core import blend, objectives, ridge
from tst_jax.core.job import Finished, HeldOut, Metrics, unchanged
from tst_jax.core.model import Fitted, State
from tst_jax.core.network import Calendar, Cells, Flags, Network, Summary
from tst_jax.core.ridge import Features, Ridge, Targets
from tst_jax.core.saved import saveable
from tst_jax.jobs.label import features, self_training
from tst_jax.nn import PredictionHead
from tst_jax.nn.layers import Seeds, Valid
from tst_jax.series import splits
from tst_jax.series.examples import Batch, Inputs
from tst_jax.series.splits import Split
from tst_jax.series.windows import Windows
from tst_jax.training import devices
from tst_jax.training.loop import BLEND, Apply, Context, ensemble, entropy, members_of

log = logging.getLogger(__name__)

WHOLE, NETWORKS, REGRESSIONS = "whole", "network", "closed_form"  # as metrics.json names them
NETWORKS_SHARE = 0.6  # of the safe blend
SELF_TRAINED_NETWORKS_SHARE = 0.33  # beside a regression that has also learnt from guesses
THRESHOLD_SAMPLES = 64  # that the features' thresholds are drawn from
FEATURE_ROWS = 32  # whose responses stay in the cache
MOST_FEATURE_CELLS, LEAST_ROWS = 2**26, 64  # that the regressions learn from
BLOCK = 1500  # unlabelled samples that teach each other, so time is linear in their number
FEW_FEATURES, FEW_SAMPLES = 1280, 256  # enough to tell what is out of distribution
WORTH_A_WARNING = 0.25  # the share of such samples

Outputs = Float[np.ndarray, "n outputs"]  # logits, or scaled targets
Pool = Sequence[Windows]  # unlabelled samples from one or two files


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
        self.head = PredictionHead(
            self.outputs, self.pooling, encoder.max_tokens, **encoder.options
        )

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
    values = batch.values
    if context.progress is not None:
        augment = jax.vmap(partial(augmentation.apply, strength=strength))
        # In a branch, or XLA would warp the samples anew wherever the stem reads them.
        values = jax.lax.cond(
            batch.valid.any(), partial(augment, keys, values, batch.valid), lambda: values
        )
    return objectives.run(apply, batch._replace(values=values), None, keys, context)


@saveable
@dataclass(frozen=True)
class RandomFeatures:
    """What the regressions read."""

    def by_kind(self, detectors: PyTree, inputs: Inputs) -> list[Any]:
        return features.by_kind(detectors, inputs.values, inputs.calendar, inputs.valid)


@dataclass(frozen=True, eq=False, kw_only=True)
class LabellerState(State):
    """Its `variables` hold the regressions too, as one linear map in the collection `BLEND`."""

    network: Predictor
    classes: Sequence[Any] = ()
    features: RandomFeatures = RandomFeatures()

    def encode(self, model: "Labeller", windows: Windows) -> np.ndarray:
        """Returns the windows' targets as the loss takes them."""
        raise NotImplementedError

    def decode(self, outputs: Any) -> Any:
        """Returns probabilities, or targets in their own units, in NumPy or JAX."""
        raise NotImplementedError

    def regression_targets(self, model: "Labeller", windows: Windows) -> Targets:
        """Returns the same as the regressions and the blend take them."""
        return self.encode(model, windows)

    @cached_property
    def remembered(self) -> MutableMapping[Windows, dict[str, Outputs]]:
        """Predictions that were made before, since scores and pictures ask for the same ones."""
        return weakref.WeakKeyDictionary()


Labeller = Fitted[LabellerState]


def encode(model: Labeller, windows: Windows) -> np.ndarray:
    return model.state.encode(model, windows)


def predictions(model: Labeller, windows: Windows) -> dict[str, Outputs]:
    """Returns the whole model's outputs, and any of its parts' alone."""
    remembered = model.state.remembered
    if windows not in remembered:
        parts = windows.averaged(partial(_predict, model)).swapaxes(0, 1)
        remembered[windows] = dict(zip((WHOLE, NETWORKS), parts, strict=False))
    return remembered[windows]


def predict(model: Labeller, windows: Windows) -> Float[np.ndarray, "n outputs"]:
    """Returns the classes' probabilities, or the targets."""
    return model.state.decode(predictions(model, windows)[WHOLE])


def _predict(model: Labeller, windows: Windows) -> Float[np.ndarray, "n parts outputs"]:
    networks = np.zeros((len(windows), model.state.network.outputs))
    count = len(model.members) if model.network.encoder else 0
    for member in range(count):
        parts = model.outputs("summarise", windows, member)
        networks += np.concatenate([summary.prediction for _, summary in parts]) / count
    fit = model.state.variables.get(BLEND)
    if not fit:
        return networks[:, None]
    regressions = np.concatenate([_regress(fit, rows) for rows in _features(model, fit, windows)])
    whole = blend.combine([fit["network"], 1], [networks, regressions])
    return np.stack([whole, networks] if count else [whole], axis=1)


def pure_predict(
    model: Labeller, variables: PyTree, inputs: Inputs
) -> Float[Array, "batch outputs"]:
    """Returns the whole model's outputs for scaled inputs, in JAX."""
    networks: Any = 0.0
    if model.network.encoder:
        stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *members_of(variables))
        networks = jax.lax.map(lambda member: model.network.apply(member, *inputs), stacked).mean(0)
    fit = variables.get(BLEND)
    if not fit:
        return networks
    with jax.default_matmul_precision("highest"):  # its weights can be large, and cancel
        rows = jnp.concatenate(model.state.features.by_kind(fit, inputs), axis=1)
        return blend.combine([fit["network"], 1], [networks, _regress(fit, rows)])


def _regress(fit: PyTree, rows: Any) -> Any:
    return (rows - fit["centre"]) @ fit["weights"] + fit["bias"]


def _features(model: Labeller, detectors: PyTree, windows: Windows) -> Iterator[Features]:
    """Yields some rows at a time. They are made on the host, which saves compiling them."""

    def rows(first: int) -> Features:
        inputs = model.inputs(windows[first : first + FEATURE_ROWS])
        return np.concatenate(model.state.features.by_kind(detectors, inputs), axis=1)

    return devices.on_all_cores(rows, range(0, len(windows), FEATURE_ROWS))


def _draw(model: Labeller, rng: np.random.Generator, sources: Pool, count: int) -> PyTree:
    """Returns detectors for about this many features, with thresholds from each source."""
    size = THRESHOLD_SAMPLES // len(sources)
    inputs = (model.inputs(source[rng.permutation(len(source))[:size]]) for source in sources)
    x, valid, calendar = map(np.concatenate, zip(*inputs, strict=True))
    return features.draw(rng, x, calendar, valid, count, numbers=not model.state.classes)


class Regressions(NamedTuple):
    detectors: PyTree
    ridges: list[Ridge]  # one for each kind of feature
    self_trained: Ridge | None  # on the patterns, with any unlabelled samples
    scored: Bool[np.ndarray, " held"]  # the held-out windows that they have predicted


def fit_regressions(model: Labeller, held_out: HeldOut) -> Regressions | None:
    """Fits the ridge regressions, which do not need the networks."""
    config = model.config
    if not config.model.closed_form:
        return None
    training = held_out.training
    validation = held_out.windows
    pool = (
        _in_distribution(model, training, held_out.unlabelled) if config.train.self_training else []
    )
    # The training windows and then any others, numbered as one.
    sources = [training]
    split = held_out.split
    learnt = len(training)
    if validation and not held_out.on_folds:
        sources.append(validation)
        split = Split(split.kept[:1], [learnt + split.held[0]])
        learnt += (
            len(validation) if config.train.refit and validation.series is training.series else 0
        )
    truth = np.concatenate([model.state.regression_targets(model, source) for source in sources])

    rng = np.random.default_rng(entropy(config.seed, "train/kernels"))
    detectors = _draw(model, rng, [training, *pool], config.model.features)
    sizes = [
        x.shape[1] for x in model.state.features.by_kind(detectors, model.inputs(training[:1]))
    ]
    most = max(MOST_FEATURE_CELLS // sum(sizes), LEAST_ROWS)
    most = min(most, ridge.LARGEST) if sizes[0] > ridge.LARGEST or pool else most
    used = _bounded(split, len(truth), most, rng)
    if not used.all():
        counts = f"{used.sum():,} of the {len(used):,}"
        log.info("The ridge regressions learn from %s samples, drawn at random.", counts)

    table = np.empty((used.sum(), sum(sizes)), np.float32)
    done = 0
    for source, wanted in zip(sources, np.split(used, [len(training)]), strict=False):
        for rows in _features(model, detectors, source[wanted]):
            table[done : done + len(rows)] = rows
            done += len(rows)
    number = np.cumsum(used) - 1
    folds = Split(*([number[rows[used[rows]]] for rows in side] for side in split))
    kinds = np.split(table, np.cumsum(sizes[:-1]), axis=1)
    labelled = truth[used], folds, used[:learnt].sum()
    ridges = [ridge.fit(x, *labelled) for x in kinds]
    by_block = [
        self_training.fit(kinds[-1], *labelled, _patterns(model, detectors, block))
        for block in _blocks(pool)
    ]
    self_trained = self_training.averaged(by_block) if by_block else None
    return Regressions(detectors, ridges, self_trained, used[split.all_held])


def _bounded(
    split: Split, count: int, most: int, rng: np.random.Generator
) -> Bool[np.ndarray, " n"]:
    """Flags at most this many rows, at random. Held-out ones come first, if that leaves room."""
    used = np.isin(np.arange(count), split.all_held)
    used &= 2 * used.sum() <= most
    used[rng.permutation(np.flatnonzero(~used))[: most - used.sum()]] = True
    return used


def _in_distribution(model: Labeller, labelled: Windows, pool: Pool) -> Pool:
    """Returns the pool in a random order, without samples or files that would only mislead."""
    rng = np.random.default_rng(entropy(model.config.seed, "unlabelled/familiar"))
    patterns = partial(_patterns, model, _draw(model, rng, [labelled], FEW_FEATURES))
    known = patterns([splits.drawn(labelled, FEW_SAMPLES)])
    kept = []
    for windows in filter(len, pool):
        windows = windows[rng.permutation(len(windows))]
        flags = [self_training.in_distribution(known, patterns(x)) for x in _blocks([windows])]
        near = windows[np.concatenate(flags)]
        if near and not self_training.told_apart(known, patterns([near[:FEW_SAMPLES]])):
            kept.append(near)
    count = sum(map(len, pool))
    used = sum(map(len, kept))
    if used < count:
        log.log(
            logging.WARNING if count - used > WORTH_A_WARNING * count else logging.INFO,
            "%d of %d unlabelled samples are unlike the labelled ones, so their classes are not "
            "guessed. If they are of the same kind, add a few of them to the labelled ones.",
            count - used, count,
        )  # fmt: skip
    if used:
        log.info("Learning from %d unlabelled samples too, by guessing their classes.", used)
    return kept


def _blocks(pool: Pool) -> Iterator[Pool]:
    """Yields the pool in blocks, each with its share of every file."""
    count = -(-sum(map(len, pool)) // BLOCK)
    for i in range(count):
        shares = (x[len(x) * i // count : len(x) * (i + 1) // count] for x in pool)
        yield list(filter(len, shares))


def _patterns(model: Labeller, detectors: PyTree, sources: Pool) -> Features:
    """Returns the features that follow the plain values."""
    values = math.prod(sources[0].shape)
    parts = (rows for source in sources for rows in _features(model, detectors, source))
    return np.concatenate([rows[:, values:] for rows in parts])


def finish(model: Labeller, held_out: HeldOut) -> Finished:
    """Calibrates the networks, and blends them with any regressions."""
    config = model.config
    windows = held_out.windows
    if not (config.model.closed_form or (config.train.folds and windows)):
        return unchanged(model, held_out)  # as in the paper
    classes = bool(model.state.classes)
    variables = model.state.variables
    truth = np.zeros((0, model.state.network.outputs))
    held: dict[str, Outputs] = {}
    if windows:
        truth = model.state.regression_targets(model, windows)
    if windows and model.network.encoder:
        networks = _out_of_fold(held_out, windows)
        (sharpness,) = blend.stacking_weights(networks[None], truth, classes, np.ones(1))
        held[WHOLE] = sharpness * networks
        variables = ensemble([_sharpened(member, sharpness) for member in members_of(variables)])
    regressions = held_out.alongside()
    if regressions:
        windows = windows and windows[regressions.scored]
        truth = truth[regressions.scored]
        fit, whole = _blended(regressions, [], truth, classes)
        if held:
            held = {REGRESSIONS: whole, NETWORKS: held[WHOLE][regressions.scored]}
            fit, whole = _blended(regressions, [held[NETWORKS]], truth, classes)
        if fit["weights"].any() or not held:
            variables = variables | {BLEND: regressions.detectors | fit}
        else:
            whole = held[NETWORKS]
        held[WHOLE] = whole
    model = model.with_state(variables=variables)
    return Finished(model, answering(model, windows, held) if windows else model, windows)


def answering(model: Labeller, windows: Windows, outputs: dict[str, Outputs]) -> Labeller:
    """Returns a copy that gives these for those windows, such as ones that were made out of fold."""
    copy = model.with_state()
    copy.state.remembered[windows] = outputs
    return copy


def _out_of_fold(held_out: HeldOut, windows: Windows) -> Outputs:
    model = held_out.validated
    if not held_out.on_folds:
        return predictions(model, windows)[WHOLE]
    folds = zip(members_of(model.state.variables), held_out.split.held, strict=True)
    return np.concatenate([
        predictions(model.with_state(variables=member), held_out.training[fold])[WHOLE]
        for member, fold in folds
        if len(fold)
    ])  # fmt: skip


def _sharpened(member: PyTree, factors: Float[np.ndarray, " outputs"]) -> PyTree:
    """Returns a network whose last layer includes its calibration."""
    head = jax.tree.map(lambda x: factors.astype("f") * x, member["params"]["head"])
    return member | {"params": member["params"] | {"head": head}}


def _blended(
    regressions: Regressions, networks: list[Outputs], truth: Targets, classes: bool
) -> tuple[PyTree, Outputs]:
    """Returns one linear map for all kinds of features, and the blend's held-out predictions."""
    _, ridges, self_trained, _ = regressions
    # The first kind is the plain values, which must earn their weight.
    safe = np.append(0, np.full(len(ridges) - 1, 1 / (len(ridges) - 1)))
    fits = list(ridges)
    if self_trained:  # it leans on the labels already, so they too must earn more
        fits.append(self_trained.centred_on(ridges[-1].centre))
        safe = np.append(0 * safe, 1)
    if networks:
        share = SELF_TRAINED_NETWORKS_SHARE if self_trained else NETWORKS_SHARE
        safe = np.append(share, (1 - share) * safe)
    members = [*networks, *(fit.out_of_fold for fit in fits)]
    weights = blend.stacking_weights(np.stack(members), truth, classes, safe, bool(self_trained))
    by_fit = weights[len(networks) :]
    slopes = [weight * fit.weights for weight, fit in zip(by_fit, fits, strict=True)]
    slopes[len(ridges) - 1 :] = [sum(slopes[len(ridges) - 1 :])]  # those two read the same kind
    linear = {
        "network": weights[0] if networks else 0,
        "centre": np.concatenate([fit.centre for fit in ridges]),
        "weights": np.concatenate(slopes),
        "bias": blend.combine(by_fit, [fit.bias for fit in fits]),
    }
    linear = {name: np.asarray(part, np.float32) for name, part in linear.items()}
    return linear, blend.combine(weights, members)


def scores_by_part(model: Labeller, windows: Windows, measure: Any) -> Metrics:
    """Returns `measure` of the whole model's answers, and within that of any of its parts' alone."""
    outputs = predictions(model, windows).items()
    scores = {part: measure(model.state.decode(x)) | {"samples": len(x)} for part, x in outputs}
    return scores.pop(WHOLE) | scores
