"""Regression: one or more numbers for each sample, or for each step."""

import dataclasses
import logging
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from ml_collections import ConfigDict

from tst_jax.config import from_section
from tst_jax.config.sizing import BY_SAMPLE, Description, Values
from tst_jax.core import objectives, ridge, sizing
from tst_jax.core.job import Finished, HeldOut, Metric, Metrics
from tst_jax.core.model import Fitted
from tst_jax.core.objectives import Augmentation
from tst_jax.core.ridge import Targets
from tst_jax.core.saved import saveable
from tst_jax.errors import InputError, listing
from tst_jax.jobs import label
from tst_jax.jobs.label import members
from tst_jax.jobs.label.answers import true_values
from tst_jax.series import wild
from tst_jax.series.examples import Batch
from tst_jax.series.scaling import Scaler, Statistics, root, shortfall, square
from tst_jax.series.splits import Split
from tst_jax.series.windows import Windows
from tst_jax.training import Mean
from tst_jax.training.loop import Apply, Context, Objective

log = logging.getLogger(__name__)

FOLD_STEPS = 850  # of each member, before its refit
LEAST_SKEW = 0.5
CLEARLY_WORSE = 1.1  # a ratio of two RMSEs


@saveable
@dataclass(frozen=True, eq=False, kw_only=True)
class RegressorState(members.LabellerState):
    """What a regressor has learnt."""

    target_scaler: Scaler
    roots: bool  # whether it learns the targets' square roots
    mean: Float[np.ndarray, " outputs"]  # which the baseline always gives
    limits: Float[np.ndarray, "2 outputs"] | None = None  # beyond which a target is wild

    def encode(self, windows: Windows) -> Targets:
        numbers = true_values(windows)
        if numbers.shape[1] != self.network.outputs:
            raise InputError(
                f"{windows.series.name} has {numbers.shape[1]} targets per sample, "
                f"and the model {self.network.outputs}. Give it the same ones."
            )
        numbers = wild.blanked(numbers, self.limits)
        return self.target_scaler.apply(root(numbers) if self.roots else numbers).astype("f")

    def decode(self, outputs: Any) -> Any:
        numbers = self.target_scaler.undo(outputs)
        return square(numbers) if self.roots else numbers


Regressor = Fitted[RegressorState]


def _short(config: ConfigDict, data: Description) -> Values:
    """A few steps need no stem, unless the config gives it something to do."""
    model = config.model
    plain = max(model.kernel or 1, model.stride or 1, model.dilation or 1) == 1
    values = {"model.head": "pool"} | ({"model.input": "linear"} if plain else {})
    return values if sizing.input_length(config, data) <= sizing.MOST_TOKENS else {}


def _roots(config: ConfigDict, data: Description) -> Values:
    """Amounts such as concentrations err more where they are larger. Their roots err evenly."""
    as_given = config.augment.speed or not config.data.scale_targets
    return {"data.root_targets": data.skewed and not as_given}


def _schedule(config: ConfigDict, data: Description) -> Values:
    """Members share the time that one network would get."""
    return sizing.schedule(config, data, steps=FOLD_STEPS if config.train.folds else 2000)


def survey(
    config: ConfigDict, data: Description, windows: Windows, statistics: Statistics
) -> Description:
    """Returns the description with whether scaling by step, and the targets' roots, pay."""
    trial = label.trial(config, windows, by_class=False)
    if not trial:
        return data
    one_shape = label.steps_pay(config, *trial, true_values(trial[0]), statistics)
    undecided = config.data.root_targets is None and config.train.folds > 0
    skewed = undecided and _skewed(true_values(windows)) and _roots_serve(*trial, statistics)
    return dataclasses.replace(data, one_shape=one_shape, skewed=skewed)


def _skewed(y: Targets) -> bool:
    """Returns whether all are amounts with a long upper tail, most of which their roots lose."""

    def skew(y: Targets) -> Float[np.ndarray, " outputs"]:
        known = np.ma.masked_invalid(y)
        standard = (known - known.mean(axis=0)) / label.spread_of(y)
        return (standard**3).mean(axis=0).filled(0)

    evened = skew(y) > np.maximum(2 * abs(skew(root(y))), LEAST_SKEW)
    return bool(evened.all() and not (y < 0).any())


def _roots_serve(windows: Windows, split: Split, statistics: Statistics) -> bool:
    """Returns whether roots are not clearly worse, as they are for a target that is linear."""
    y = true_values(windows)
    both = np.hstack([y, root(y)])
    spread = label.spread_of(both)
    truth = y[split.all_held]
    errors = []
    for kind in label.trial_features(windows, statistics.scaler(), numbers=True):
        plain, roots = np.hsplit(ridge.fit(kind, both / spread, split).out_of_fold * spread, 2)
        rooted = square(roots * shortfall(roots, root(truth)))
        errors.append(([plain, rooted] - truth) / label.spread_of(y))
    # Each way is judged by the kind of features that suits it best.
    without_roots, with_roots = np.nansum(np.square(errors), axis=(2, 3)).min(axis=0) ** 0.5
    return bool(with_roots < CLEARLY_WORSE * without_roots)


def prepare(model: Fitted, fit: Windows, everything: Windows, data: Description) -> Regressor:
    """Returns the model with its targets' scale, and a network that has an output for each."""
    roots = model.config.data.root_targets
    limits = _limits(everything)
    numbers = wild.blanked(true_values(fit), limits)
    numbers = root(numbers) if roots else numbers
    for absent in np.flatnonzero(np.isnan(numbers).all(axis=0)):
        raise InputError(
            f"Target {absent + 1} of {fit.series.name} is missing in all the training samples. "
            "Leave it out of data.target_column."
        )
    spread = np.nanstd(numbers, axis=0)
    scaler = Scaler(np.nanmean(numbers, axis=0), np.where(spread > 0, spread, 1.0))
    if not model.config.data.scale_targets:
        scaler = Scaler(0 * spread, 1 + 0 * spread)
    return model.as_kind(
        RegressorState,
        network=label.predictor(model, len(spread), fit),
        target_scaler=scaler,
        roots=roots,
        mean=np.nanmean(wild.blanked(true_values(everything), limits), axis=0),
        limits=limits,
    )


def _limits(windows: Windows) -> Float[np.ndarray, "2 outputs"] | None:
    """Returns the targets' fences if some target is wild, widened to hold those that are not.

    The examples stand in a row as steps do, beside the channels that may speak for a target.
    """
    targets = true_values(windows)
    series = windows.series
    unbounded = np.array([[-np.inf], [np.inf]])
    if not wild.beyond(wild.Fences.of(targets[None]).outer, targets).any():
        return None
    if series.labels_steps:
        inputs: Any = series.values[windows.spans.sample, windows.spans.stop - 1]
    else:
        inputs = [np.fmax.reduce(abs(series.values[sample])) for sample in windows.spans.sample]
    cells = np.hstack([targets, inputs])[None]
    places = range(targets.shape[1])
    fences = wild.Fences.of(cells)
    flags = wild.find(cells, fences, unbounded, (), places)[0, :, : len(places)]
    if not flags.any():
        return None
    log.warning(
        "%s has wild targets: %s. Nothing is learnt from them, but scores include them.",
        series.name, listing((f"{x:.12g}" for x in targets[flags]), wild.MOST_NAMED),
    )  # fmt: skip
    low, high = fences.outer[:, 0, 0, : len(places)]
    kept = np.where(flags, np.nan, targets)
    return np.nan_to_num([np.fmin(low, np.fmin.reduce(kept)), np.fmax(high, np.fmax.reduce(kept))])


@dataclass(frozen=True)
class SquaredError(Objective):
    """A regressor's loss, which skips missing targets. It can teach rates by replaying samples."""

    augmentation: Augmentation
    huber_delta: float = 0.0
    speed: float = 0.0  # as `augment.speed`
    zeros: tuple[float, ...] = ()  # what a target of 0 is, once scaled

    @property
    def name(self) -> str:
        return "scaled Huber loss" if self.huber_delta else "scaled MSE"

    def __call__(self, apply: Apply, batch: Batch, key: PRNGKeyArray, context: Context) -> Mean:
        if self.speed and context.progress is not None:
            batch = self.replayed(batch, objectives.folded(objectives.sample_keys(key, batch), 3))
        outputs = members.augmented_outputs(apply, batch, key, context, self.augmentation)
        known = batch.valid.any(axis=1)[:, None] & ~jnp.isnan(batch.targets)
        errors = jnp.where(known, outputs - batch.targets, 0)
        penalties = objectives.penalty(errors, self.huber_delta)
        return Mean(penalties.mean(-1).sum(), known.mean(-1).sum())

    def replayed(self, batch: Batch, keys: PRNGKeyArray) -> Batch:
        """Returns each sample at a random speed. A slow one is cut off, a fast one ends early."""
        speeds: Array = jnp.exp(self.speed * jax.vmap(jax.random.normal)(keys))[:, None]
        end = jnp.maximum(batch.valid.sum(axis=1, keepdims=True) - 1, 0)
        source = speeds * jnp.arange(batch.valid.shape[1])
        values = jax.vmap(objectives.resample)(batch.values, jnp.minimum(source, end), end)
        zeros = jnp.array(self.zeros)
        targets = zeros + (batch.targets - zeros) * speeds
        return batch._replace(values=values, valid=batch.valid & (source <= end), targets=targets)


def objective(model: Regressor) -> SquaredError:
    """Returns the loss that the model's config asks for."""
    config = model.config
    augmentation = from_section(Augmentation, config.augment)
    zeros = tuple(model.state.target_scaler.apply(0.0).tolist()) if config.augment.speed else ()
    return SquaredError(augmentation, config.train.huber_delta, config.augment.speed, zeros)


def finish(model: Regressor, held_out: HeldOut) -> Finished:
    """Blends, and enlarges estimates of roots so that their squares are right on average."""
    finished = members.finish(model, held_out)
    model, validated, windows = finished
    if not (model.state.roots and windows):
        return finished
    scaler = model.state.target_scaler
    held = members.predictions(validated, windows)
    truth = wild.blanked(true_values(windows), model.state.limits)
    size = shortfall(scaler.undo(held[members.WHOLE]), root(truth))
    larger = Scaler(size * scaler.offset, size * scaler.scale)
    validated = members.answering(validated.with_state(target_scaler=larger), windows, held)
    return Finished(model.with_state(target_scaler=larger), validated, windows)


def score(model: Regressor, windows: Windows) -> tuple[Metrics, Metrics]:
    """Returns the model's errors, and those of always giving the training mean."""
    model.state.encode(windows)  # refuses targets that do not fit the model
    truth = true_values(windows)
    baseline = {"name": "the training mean"} | errors(model.state.mean, truth)
    return members.scores_by_part(model, windows, lambda x: errors(x, truth)), baseline


def errors(estimate: Targets, truth: Targets) -> Metrics:
    """Returns the RMSE and the MAE over the targets that are known."""
    error = estimate - truth
    return {"rmse": float(np.sqrt(np.nanmean(error**2))), "mae": float(np.nanmean(abs(error)))}


JOB = label.job(
    fixed={**BY_SAMPLE, "train.self_training": False},
    keys=(*label.KEYS, "train.huber_delta", "data.scale_targets", "data.root_targets"),
    survey=survey,
    rules=(label.by_step, _roots, _short, *label.RULES, _schedule),
    prepare=prepare,
    objective=objective,
    finish=finish,
    score=score,
    metrics=(Metric("rmse", "RMSE"),),
)
