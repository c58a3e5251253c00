"""The protocol of a job: all that a run, a report or a front door may ask of it."""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import PyTree
from ml_collections import ConfigDict

from tst_jax.config.sizing import Description, Rule, Values
from tst_jax.core.answers import Answer
from tst_jax.core.model import Fitted
from tst_jax.io.source import Source
from tst_jax.series import Series, wild
from tst_jax.series.examples import Scale
from tst_jax.series.splits import Split
from tst_jax.series.windows import Spans, Windows, samples, sliding
from tst_jax.training.loop import Objective

Metrics = dict[str, Any]


class Metric(NamedTuple):
    """A score that a job is judged by."""

    key: str  # in `Metrics`
    words: str
    higher_is_better: bool = False
    squared: bool = False
    sentence: str | None = None  # to open a report; of {score}, {baseline} and that one's {name}


@dataclass(frozen=True)
class HeldOut:
    """What a model's members trained on, and what judges them."""

    validated: Fitted  # the members, before they saw what was held out from them
    training: Windows
    validation: Sequence[Windows]  # from one or two files, or none; on folds, `training` itself
    split: Split
    unlabelled: Sequence[Windows] = ()  # samples without a label, from one or two files
    alongside: Callable[[], Any] = lambda: None  # waits for what `Job.alongside` returns

    @property
    def on_folds(self) -> bool:
        return any(windows is self.training for windows in self.validation)

    @property
    def windows(self) -> Windows | None:
        """Those that give the validation score. On folds, one member's after another's."""
        first = next(iter(self.validation), None)
        return self.training[self.split.all_held] if self.on_folds else first


class Finished(NamedTuple):
    model: Fitted
    validated: Fitted  # answers for `windows` as it did before it had seen them
    windows: Windows | None


def unchanged(model: Fitted, held_out: HeldOut) -> Finished:
    """Finishes a model that has nothing to blend or calibrate."""
    return Finished(model, held_out.validated, held_out.windows)


class Shown(NamedTuple):
    """The data that a report can show."""

    source: Source  # the training file
    training: Windows
    windows: Windows | None  # held out
    split: str  # "test" or "validation"
    unseen: Fitted | None  # a model that has not seen those windows


class Picture(NamedTuple):
    heading: str
    note: str
    draw: Callable[[], Any]  # returns a Matplotlib figure


def unlabelled_examples(config: ConfigDict, series: Series, spans: Spans, scoring: bool) -> Windows:
    """Returns whole samples, or every window that has a reading."""
    if not config.data.window:
        return samples(series, spans, config.model.max_length)
    windows = sliding(series, spans, config.data.window)
    return windows[windows.count(series.observed_steps) > 0]


def fit_filler(model: Fitted, windows: Windows, scale: Scale) -> PyTree:
    """Returns the parameters of what fills the gaps for the encoder, if anything does."""
    filler = model.network.filler
    fit = filler and filler.fit(windows, scale, model.network.cycles)
    return {"fill": fit} if fit else {}


@dataclass(frozen=True, kw_only=True)
class Job:
    """A job's verbs, in the order in which a run asks for them. Most have a default.

    Attributes:
        fixed: The keys that it refuses, with the values that they keep.
        keys: Those of `config.checks.OPTIONAL` that it reads.
        cutting: Its sizing rules for windows and splits.
        screen: `(config, series, spans)` to flags for the readings that nothing is learnt from.
        examples: `(config, series, spans, scoring)` to the windows that have something to learn
            from, or to score.
        survey: `(config, data, windows, statistics)` to a description with what trials found.
        rules: Its sizing rules for the model and its training, once the examples are counted.
        prepare: `(model, fit, everything, data)` to the model with its own network and state, and
            all that is learnt before the first step.
        notes: From that model to what the log should say of it.
        scale: From a model to the function that scales the windows that it learns from.
        targets: `(model, windows)` to their targets as the loss takes them.
        closed_form: `(model, windows, scale)` to what its network starts from.
        objective: From a model to the loss of its train step.
        alongside: `(model, held_out)` to any members that are fitted while the networks train.
        finish: `(model, held_out)` blends and calibrates. It is given nothing else, and so cannot
            see what the model is scored on.
        score: `(model, windows)` to the model's metrics and its baselines'.
        metrics: The first that was scored is the headline, and studies use the last.
        gains: From a model to whether its data is of the kind that a pre-trained member helps.
        verb: What answers with such a model.
        pictures: `(model, shown)` to those of its report, the most telling first.
    """

    fixed: Values = field(default_factory=dict)
    keys: Collection[str] = ()
    cutting: Sequence[Rule] = ()
    screen: Callable[[ConfigDict, Series, Spans], wild.Flags] | None = None
    examples: Callable[[ConfigDict, Series, Spans, bool], Windows] = unlabelled_examples
    survey: Callable[..., Description] | None = None
    rules: Sequence[Rule]
    prepare: Callable[[Fitted, Windows, Windows, Description], Fitted]
    notes: Callable[[Fitted], Iterable[str]] = lambda _: ()
    scale: Callable[[Fitted], Scale] = lambda model: model.scaler.apply
    targets: Callable[[Fitted, Windows], np.ndarray | None] = lambda *_: None
    closed_form: Callable[[Fitted, Windows, Scale], PyTree] = fit_filler
    objective: Callable[[Fitted], Objective]
    alongside: Callable[[Fitted, HeldOut], Any] = lambda *_: None
    finish: Callable[[Fitted, HeldOut], Finished] = unchanged
    score: Callable[[Fitted, Windows], tuple[Metrics, Metrics]]
    metrics: Sequence[Metric]
    gains: Callable[[Fitted], bool] = lambda _: False
    verb: type[Answer]
    pictures: Callable[[Fitted, Shown], Iterable[Picture]] = lambda *_: ()

    def screened(
        self, config: ConfigDict, series: Series, spans: Spans | None = None, warn: bool = True
    ) -> Series:
        """Returns the series with gaps for the wild readings of `spans`, going by those alone."""
        if not self.screen:
            return series
        flags = self.screen(config, series, Spans.whole(series) if spans is None else spans)
        if warn:
            wild.warn(
                series, flags, "Nothing is learnt from such readings, but scores include them."
            )
        return wild.without(series, flags)


MSE = Metric("mse", "MSE (standardised)", squared=True)


def cell_scores(model: Fitted, totals: np.ndarray, channels: Sequence[int]) -> Metrics:
    """Returns each channel's RMSE, and the MSE and MAE in standard deviations of training.

    Args:
        model: Whose training data those are.
        totals: For each channel, as `error_totals` gives them.
        channels: The numbers of those channels.
    """
    squares, sizes, counts = totals
    std = model.statistics.scaler().scale[list(channels)]
    rmse = zip(channels, np.sqrt(squares / counts.clip(1)).tolist(), counts, strict=True)
    return {
        "mse": float((squares / std**2).sum() / max(counts.sum(), 1)),
        "mae": float((sizes / std).sum() / max(counts.sum(), 1)),
        "rmse_by_channel": {model.names[i]: value for i, value, count in rmse if count},
    }


def error_totals(errors: np.ndarray, axis: int | tuple[int, ...] = (0, 1)) -> np.ndarray:
    """Returns the sums of the errors' squares and of their sizes, and their count, without NaN."""
    return np.array([np.nansum(term, axis) for term in (errors**2, abs(errors), errors == errors)])
