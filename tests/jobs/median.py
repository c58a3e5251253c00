"""A sixth task, from outside the package: the median of a noisy target, and not its mean."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from tst_jax.objectives import Supervised
from tst_jax.sizing import network

from tst_jax.core.job import Metric
from tst_jax.series.windows import samples

METHOD, METRICS = "predict", (Metric("median_error", "median absolute error"),)
KEYS, FIXED, CUTTING = (), {"train.folds": 0}, ()
RULES = ({"model.input": "linear"}, network.COMMON, network.encoder, network.schedule)


@dataclass(frozen=True)
class AbsoluteError(Supervised):
    name = "absolute error"

    def loss(self, output, batch, hidden):
        return self.over_real_samples(jnp.abs(output.value - batch.targets).mean(-1), batch)


def examples(config, series, spans, scoring):
    return samples(series, spans, config.model.max_length)


def prepare(trained, fit, everything):
    return trained.with_head("pool", 1).replace(baseline={"median": np.median(fit.targets)})


def objective(trained):
    return AbsoluteError()


def finish(trained, held_out):
    return held_out.unchanged(trained)


def answer(trained, outputs, given):
    return outputs


def score(trained, windows):
    def measure(estimates):
        return {"median_error": float(np.median(abs(estimates - windows.targets)))}

    baseline = {"name": "the training median"} | measure(trained.baseline["median"])
    return measure(trained.predicted(windows)[:, 0]), baseline
