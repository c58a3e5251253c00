"""A job from outside the package: the median of a noisy target, and not its mean."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from tst_jax.core import answers, objectives, sizing
from tst_jax.core.job import Job, Metric, unlabelled_examples
from tst_jax.core.model import State
from tst_jax.core.network import Network
from tst_jax.core.saved import saveable
from tst_jax.nn import PredictionHead
from tst_jax.training import Mean
from tst_jax.training.loop import Objective


@saveable
class MedianNetwork(Network):
    def setup(self):
        super().setup()
        self.head = PredictionHead(1, "pool", **self.encoder.options)

    def __call__(self, x, valid, calendar, hidden=None, train=False, seeds=None):
        tokens = self.encode(self.prepare(x, valid, calendar), train, seeds)
        return self.head(tokens, valid, train, seeds)[:, 0]


@saveable
@dataclass(frozen=True, eq=False, kw_only=True)
class MedianState(State):
    overall: float


@dataclass(frozen=True)
class AbsoluteError(Objective):
    name = "absolute error"

    def __call__(self, apply, batch, key, context):
        outputs = objectives.run(apply, batch, None, objectives.sample_keys(key, batch), context)
        real = batch.valid.any(axis=1)
        return Mean((abs(outputs - batch.targets) * real).sum(), real.sum(dtype=jnp.float32))


@dataclass(frozen=True, eq=False)
class Medians(answers.Answer):
    NAME = "predict"

    @property
    def rows(self):
        return np.arange(len(self.source.series)), None

    def array(self):
        model, series = self.model, self.source.series
        windows = unlabelled_examples(model.config, series, model.readable(series), True)
        return model.apply("__call__", windows)

    def columns(self):
        return {"median": self.array()}

    def pure(self, variables, x, calendar, dated):
        return self.model.network.apply(variables, *answers.window_at(self.model, x, calendar, 0))


def prepare(model, fit, everything, data):
    network = model.network.as_kind(MedianNetwork)
    return model.as_kind(MedianState, network=network, overall=float(np.median(fit.targets)))


def score(model, windows):
    def measure(estimates):
        return {"median_error": float(np.median(abs(estimates - windows.targets)))}

    baseline = {"name": "the training median"} | measure(model.state.overall)
    return measure(model.apply("__call__", windows)), baseline


JOB = Job(
    fixed={"train.folds": 0},
    rules=({"model.input": "linear"}, sizing.COMMON, sizing.encoder, sizing.schedule),
    prepare=prepare,
    targets=lambda model, windows: np.asarray(windows.targets, np.float32),
    objective=lambda model: AbsoluteError(),
    score=score,
    metrics=(Metric("median_error", "median absolute error"),),
    verb=Medians,
)
