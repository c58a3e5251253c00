"""ROCKET, XGBoost and ridge as usually set, on a run's training and test examples."""

import importlib.util
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from tst_jax.core.job import Metrics
from tst_jax.core.network import interpolate
from tst_jax.errors import InputError
from tst_jax.run.plan import Plan
from tst_jax.series.labels import real_numbers
from tst_jax.series.windows import Windows

ROCKET_KERNELS = 10_000
ROCKET_SHORTEST = 11  # its longest kernel
XGBOOST = {"n_estimators": 500, "learning_rate": 0.1}

Panel = Float[np.ndarray, "samples channels time"]


def require(name: str) -> None:
    package = {"rocket": "numba", "xgboost": "xgboost", "ridge": "sklearn"}[name]
    if not importlib.util.find_spec(package):
        raise InputError(f"The method {name} needs {package}. Install tst-jax[rivals].")


def rocket(plan: Plan) -> Metrics:
    from sktime.classification.kernel_based import RocketClassifier
    from sktime.regression.kernel_based import RocketRegressor

    def padded(x: Panel) -> Panel:
        return np.pad(x, ((0, 0), (0, 0), (0, max(0, ROCKET_SHORTEST - x.shape[2]))))

    kind = RocketClassifier if _classifies(plan) else RocketRegressor
    return _scored(plan, lambda: kind(ROCKET_KERNELS, random_state=plan.config.seed), padded)


def xgboost(plan: Plan) -> Metrics:
    from xgboost import XGBClassifier, XGBRegressor

    kind = XGBClassifier if _classifies(plan) else XGBRegressor
    return _scored(plan, lambda: kind(**XGBOOST, random_state=plan.config.seed), _flattened)


def ridge(plan: Plan) -> Metrics:
    """On the values, each step standardised."""
    from sklearn.linear_model import RidgeClassifierCV, RidgeCV
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    kind = RidgeClassifierCV if _classifies(plan) else RidgeCV
    penalties = np.logspace(-3, 5, 17)
    return _scored(plan, lambda: make_pipeline(StandardScaler(), kind(penalties)), _flattened)


RIVALS = {"rocket": rocket, "xgboost": xgboost, "ridge": ridge}


def _classifies(plan: Plan) -> bool:
    return plan.sources.reading.needs.labels == "classes"


def _flattened(x: Panel) -> np.ndarray:
    return x.reshape(len(x), -1)


def _scored(plan: Plan, make: Callable[[], Any], arrange: Callable[[Panel], np.ndarray]) -> Metrics:
    """Inputs are scaled and interpolated as for the network, with zeros for padding."""
    train, test = plan.parts.whole, plan.test
    if not (plan.sources.reading.supervised and test):
        raise InputError(
            f"ROCKET and XGBoost need labels and test data, which {plan.sources.train.name} lacks. "
            "Leave them out of --methods."
        )

    def inputs(windows: Windows) -> np.ndarray:
        x, valid, _ = plan.model.inputs(windows)
        filled = np.asarray(interpolate(x, ~np.isnan(x))) * valid[..., None]
        return arrange(filled.swapaxes(1, 2))

    x, unseen = inputs(train), inputs(test)
    if _classifies(plan):
        known, truth = (plan.job.targets(plan.model, windows) for windows in (train, test))
        return {"accuracy": float(np.mean(make().fit(x, known).predict(unseen) == truth))}
    known, truth = (real_numbers(np.asarray(w.targets), w.series.name) for w in (train, test))
    estimates = []
    for y in known.T:
        rows = ~np.isnan(y)
        mean, spread = y[rows].mean(), y[rows].std() or 1
        estimates.append(
            mean + spread * make().fit(x[rows], (y[rows] - mean) / spread).predict(unseen)
        )
    return {"rmse": float(np.sqrt(np.nanmean((np.transpose(estimates) - truth) ** 2)))}
