"""sktime estimators: thin layers over `tst_jax.train`.

They take sktime's containers. A 3-D array is (samples, channels, time) here, as everywhere in
sktime, and not (samples, time, channels) as in the rest of this package.
"""

import dataclasses
import re
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.utils import Tags, TargetTags
from sktime.classification.base import BaseClassifier
from sktime.datatypes import convert_to
from sktime.forecasting.base import BaseForecaster
from sktime.regression.base import BaseRegressor
from sktime.transformations.base import BaseTransformer

from tst_jax.api import Model, train
from tst_jax.config import checked, default_config
from tst_jax.errors import InputError
from tst_jax.interop import steps
from tst_jax.io import arrays
from tst_jax.io.reading import Reading
from tst_jax.io.source import Source
from tst_jax.io.tables import clocks
from tst_jax.io.tables.sources import nested
from tst_jax.io.timing import Timing
from tst_jax.series import folded
from tst_jax.series.labels import warn_of_lookalikes

_SWAP = "make them (samples, channels, time), as sktime expects, with X.swapaxes(1, 2)"
_FRAMES = ["pd.DataFrame", "pd-multiindex", "pd_multiindex_hier"]
_TAGS = {
    "authors": "tst-jax",
    "maintainers": "tst-jax",
    "capability:multivariate": True,
    "capability:missing_values": True,
    "capability:unequal_length": True,
    "capability:categorical_in_X": False,
    "capability:random_state": True,
    "property:randomness": "derandomized",
}
# Constructor arguments that stand for config keys.
_KEYS = {
    "epochs": "train.epochs",
    "pretrain_epochs": "pretrain.epochs",
    "batch_size": "train.batch_size",
    "learning_rate": "train.learning_rate",
    "d_model": "model.d_model",
    "num_blocks": "model.num_blocks",
    "init_from": "pretrain.init_from",
    "random_state": "seed",
}


_PARAMETERS = """
    Parameters
    ----------
    epochs, pretrain_epochs, batch_size, learning_rate, d_model, num_blocks : optional
        The config keys of these names. None leaves a value to the recipe.
    recipe : "tuned" or "paper"
    config : dict, optional
        Any other config keys, such as ``{"model.dropout": 0.2}``.
    unlabelled : optional
        More series to pre-train on, in any of sktime's containers.
    init_from : path, optional
        A workdir or saved model whose encoder to start from.
    random_state : int, RandomState or Generator, optional
        The seed, or what each fit draws its seed from; None is 0.

    Attributes
    ----------
    model_ : tst_jax.Model
"""


def _documented(name: str, purpose: str, call: str, shape: tuple[int, ...]) -> str:
    return f"""{purpose}, with a Time Series Transformer.
    {_PARAMETERS}
    Examples
    --------
    >>> import numpy as np
    >>> from tst_jax import {name}
    >>> X, y = np.random.default_rng(0).normal(size=(10, 2, 12)), np.arange(10) % 2
    >>> {name}(epochs=1, d_model=8, num_blocks=1).{call}.shape
    {shape}
    """


class _Settings:
    """The arguments that all five estimators share."""

    model_: Model

    def __init__(
        self,
        epochs: int | None = None,
        pretrain_epochs: int | None = None,
        batch_size: int | None = None,
        learning_rate: float | None = None,
        d_model: int | None = None,
        num_blocks: int | None = None,
        recipe: str = "tuned",
        config: dict[str, Any] | None = None,
        unlabelled: Any = None,
        init_from: str | None = None,
        random_state: int | np.random.RandomState | np.random.Generator | None = None,
    ) -> None:
        self.epochs = epochs
        self.pretrain_epochs = pretrain_epochs
        self.batch_size = batch_size
        self.learning_rate = learning_rate
        self.d_model = d_model
        self.num_blocks = num_blocks
        self.recipe = recipe
        self.config = config
        self.unlabelled = unlabelled
        self.init_from = init_from
        self.random_state = random_state
        super().__init__()

    def __sklearn_tags__(self) -> Tags:
        """sktime's base classes lack these, and scikit-learn's cross-validation needs them."""
        kind = getattr(self, "_estimator_type", None)
        return Tags(kind, TargetTags(required=kind is not None))

    def reset(self) -> Self:
        """sktime's would drop what scikit-learn's searches attach, and later expect to find."""
        kept = {name: own for name, own in vars(self).items() if name == "_parent_callback_ctx"}
        super().reset()  # type: ignore[misc]
        vars(self).update(kept)
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return self.is_fitted  # type: ignore[attr-defined]

    def _train(
        self, task: str, samples: Source, labels: Any = None, needs: dict[str, Any] | None = None
    ) -> Self:
        arguments = {key: getattr(self, name) for name, key in _KEYS.items()}
        given = {key: value for key, value in arguments.items() if value is not None}
        if isinstance(self.random_state, np.random.RandomState | np.random.Generator):
            given["seed"] = int.from_bytes(self.random_state.bytes(3))
        # Testing is the caller's business, so none of the data is kept back for it.
        config = default_config(self.recipe)
        for changes in ({"data.test_fraction": 0} | (needs or {}), self.config, given):
            config = checked(config, changes)
        unlabelled = None if self.unlabelled is None else _samples(self.unlabelled)
        self.model_ = train(config, samples, labels, task=task, unlabelled=unlabelled)
        return self

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        small = {"epochs": 1, "d_model": 8, "num_blocks": 1, "batch_size": 8}
        one_network = {"validation.fraction": 0, "train.folds": 0, "train.ensemble": 1}
        plain = {"model.input": "linear", "augment.warp": 0, "augment.scale": 0}
        first = small | {"config": one_network | plain}
        return [first, first | {"random_state": 1, "epochs": 2}]


def _samples(data: Any) -> Source:
    """With the columns' names, unless they only count."""
    frames = convert_to(data, ["pd.DataFrame", "df-list"], as_scitype=["Series", "Panel"])
    frames = frames if isinstance(frames, list) else [frames]
    columns = _columns(frames[0])
    source = arrays.from_list([frame[columns].to_numpy(float) for frame in frames], Reading())
    names = None if _counts(columns) else tuple(map(str, columns))
    origin = dataclasses.replace(source.origin, swap=_SWAP)  # type: ignore[type-var]
    timing = _timing(max(frames, key=len).index)
    return source.replace(origin=origin, timing=timing).with_series(channels=names)


def _timing(index: pd.Index) -> Timing:
    """Its step alone. An index that only counts has none, as sktime gives one to every array."""
    index = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
    if isinstance(index, pd.TimedeltaIndex):
        index = pd.Timestamp(0) + index
    if isinstance(index, pd.DatetimeIndex):
        return Timing.of(clocks.naive(index)[None])
    if index.dtype.kind not in "fiu":
        return Timing()
    timing = Timing.of(index.to_numpy(float)[None])
    return Timing() if timing.step == 1 else timing


def _columns(frame: pd.DataFrame) -> list[Any]:
    counted = sorted(frame.columns, key=lambda name: (len(str(name)), str(name)))
    return counted if _counts(counted) else list(frame.columns)


def _counts(columns: list[Any]) -> bool:
    return all(re.fullmatch(rf"(var_|dim_)?{i}", str(name)) for i, name in enumerate(columns))


class _LabelsById:
    """sktime takes labels in order, even where they and the samples are indexed by the same ids."""

    def fit(self, X: Any, y: Any) -> Self:
        return super().fit(X, _by_id(X, y))  # type: ignore[misc]

    def score(self, X: Any, y: Any, *args: Any, **kwargs: Any) -> float:
        return super().score(X, _by_id(X, y), *args, **kwargs)  # type: ignore[misc]


def _by_id(X: Any, y: Any) -> Any:
    if not (isinstance(X, pd.DataFrame) and isinstance(y, pd.Series | pd.DataFrame)):
        return y
    ids = X.index.get_level_values(0).unique()
    return y.loc[ids] if y.index.is_unique and set(ids) == set(y.index) else y


class TSTClassifier(_Settings, _LabelsById, BaseClassifier):
    __doc__ = _documented("TSTClassifier", "Classifies series", "fit(X, y).predict(X)", (10,))
    _tags: ClassVar = _TAGS | {"X_inner_mtype": "df-list", "capability:predict_proba": True}

    def _fit(self, X: list[pd.DataFrame], y: np.ndarray) -> Self:
        warn_of_lookalikes("y", self.classes_)  # scikit-learn's metrics need each as it is spelt
        return self._train("classification", _samples(X), np.searchsorted(self.classes_, y))

    def _predict(self, X: list[pd.DataFrame]) -> np.ndarray:
        return self.classes_[self._predict_proba(X).argmax(axis=1)]

    def _predict_proba(self, X: list[pd.DataFrame]) -> np.ndarray:
        """sktime's scorers need an answer, so a sample without readings has all classes alike."""
        return np.nan_to_num(self.model_.predict_proba(_samples(X)), nan=1 / len(self.classes_))


class TSTRegressor(_Settings, _LabelsById, BaseRegressor):
    __doc__ = _documented("TSTRegressor", "Predicts numbers", "fit(X, 1.5 * y).predict(X)", (10,))
    _tags: ClassVar = _TAGS | {"X_inner_mtype": "df-list"}

    def _fit(self, X: list[pd.DataFrame], y: np.ndarray) -> Self:
        self._mean = float(np.nanmean(y))
        return self._train("regression", _samples(X), y)

    def _predict(self, X: list[pd.DataFrame]) -> np.ndarray:
        """sktime's scorers need an answer, so a sample without readings gets the training mean."""
        return np.nan_to_num(self.model_.predict(_samples(X)), nan=self._mean)


class TSTForecaster(_Settings, BaseForecaster):
    __doc__ = _documented(
        "TSTForecaster", "Forecasts `fit`'s horizon", "fit(X.ravel(), fh=[1, 2]).predict()", (2, 1)
    )
    _tags: ClassVar = _TAGS | {
        "y_inner_mtype": _FRAMES,
        "X_inner_mtype": _FRAMES,
        "requires-fh-in-fit": True,
        "capability:exogenous": True,
        "capability:insample": False,
        "capability:pred_int": True,
        "capability:pred_int:insample": False,
        "capability:update": True,
    }

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        """One window and batch, so that series of any length share their compiled programs."""
        return [
            own | {"batch_size": 2, "config": own["config"] | {"data.window": 2}}
            for own in super().get_test_params()
        ]

    def _fit(self, y: pd.DataFrame, X: pd.DataFrame | None, fh: Any) -> Self:
        self._history, self._inputs = y, X
        horizon = max(
            steps.asked(fh, own.index, self._frequency).max() for own in _each(y).values()
        )
        needs: dict[str, Any] = {"data.horizon": int(horizon)}
        source = self._source(y, X)
        needs["data.known_columns"] = source.series.channel_names[y.shape[1] :]
        return self._train("forecasting", source, needs=needs)

    def _update(self, y: pd.DataFrame, X: Any = None, update_params: bool = True) -> Self:
        self._history = y.combine_first(self._history)[self._history.columns]
        if X is not None and self._inputs is not None:
            self._inputs = X.combine_first(self._inputs)[self._inputs.columns]
        return self._fit(self._history, self._inputs, self.fh) if update_params else self

    def _predict(self, fh: Any, X: pd.DataFrame | None) -> pd.DataFrame:
        return self._forecast(fh, X, None).set_axis(self._history.columns, axis=1)

    def _predict_quantiles(
        self, fh: Any, X: pd.DataFrame | None, alpha: list[float]
    ) -> pd.DataFrame:
        levels, places = np.unique(np.clip(alpha, 0.01, 0.99).round(6), return_inverse=True)
        columns = (len(levels) * np.arange(self._history.shape[1])[:, None] + places).ravel()
        names = pd.MultiIndex.from_product([self._get_varnames(), alpha])
        return self._forecast(fh, X, levels).iloc[:, columns].set_axis(names, axis=1)

    @property
    def _frequency(self) -> Any:
        return getattr(self.cutoff, "freq", None)

    def _forecast(self, fh: Any, X: pd.DataFrame | None, levels: Any) -> pd.DataFrame:
        """A column for each target, or for each of its quantiles. Each series has its own end."""
        y, inputs, horizon = self._history, self._inputs, self.model_.config.data.horizon
        y = y[y.index.get_level_values(-1) <= self.cutoff[0]]
        if inputs is not None:
            if X is None:
                raise InputError("It was fitted with X, so predict needs X for the steps ahead.")
            inputs = X.combine_first(inputs)[inputs.columns]
        source = self._source(y, inputs, 0 if inputs is None else horizon)
        future, frames = self.model_.forecast(source, quantiles=levels), {}
        for rows, (key, own) in zip(future, _each(y).items(), strict=True):
            asked = steps.asked(fh, own.index, self._frequency)
            if asked.max() > horizon:
                raise InputError(
                    f"fh reaches {asked.max()} steps after {own.index[-1]}, and the forecaster was "
                    f"fitted for {horizon}. Fit it with that fh."
                )
            times = steps.complete(own.index, horizon, self._frequency)[-horizon:][asked - 1]
            frames[key] = pd.DataFrame(rows[asked - 1].reshape(len(asked), -1), times)
        return pd.concat(frames, names=y.index.names) if y.index.nlevels > 1 else frames[()]

    def _source(self, y: pd.DataFrame, X: pd.DataFrame | None, ahead: int = 0) -> Source:
        """The targets, then any known inputs, which `X` need give only at the steps asked for."""
        parts, inputs = [], {} if X is None else _each(X)
        for key, own in _each(y.rename(columns=str)).items():
            own = own.reindex(steps.complete(own.index, ahead, self._frequency))
            if X is not None:
                known = inputs.get(key, X[:0]).reindex(own.index).bfill()
                names = [f"{x} (X)" if str(x) in own else str(x) for x in known]
                own = pd.concat([own, known.set_axis(names, axis=1)], axis=1)
            parts.append(own)
        source = arrays.from_list([own.to_numpy(float) for own in parts], Reading())
        source = source.replace(timing=_timing(max(parts, key=len).index))
        source = source.with_series(
            channels=tuple(parts[0]), lengths=np.array(list(map(len, parts)))
        )
        times = np.full(source.series.values.shape[:2], "NaT", "M8[us]")
        for row, index in zip(times, (own.index for own in parts), strict=True):
            index = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
            if not isinstance(index, pd.DatetimeIndex):
                return source
            row[: len(index)] = index.tz_localize(None)
        return source.with_series(times=times)


def _each(frame: pd.DataFrame) -> dict[tuple, pd.DataFrame]:
    """The series of a panel by their keys, each indexed by its times alone."""
    if not (levels := list(range(frame.index.nlevels - 1))):
        return {(): frame}
    groups = frame.groupby([frame.index.get_level_values(i) for i in levels], sort=False)
    return {key: own.droplevel(levels) for key, own in groups}


class TSTImputer(_Settings, BaseTransformer):
    __doc__ = _documented("TSTImputer", "Fills gaps", "fit_transform(X)", (10, 2, 12))
    _tags: ClassVar = _TAGS | {
        "X_inner_mtype": ["pd.DataFrame", "df-list", "pd-multiindex", "nested_univ"],
        "fit_is_empty": False,
        "transform-returns-same-time-index": True,
        "capability:missing_values:removes": True,
    }

    def _fit(self, X: Any, y: Any = None) -> Self:
        return self._train("imputation", _samples(X))

    def _transform(self, X: Any, y: Any = None) -> Any:
        """A panel in one frame is taken apart here, since sktime would lose its ids."""
        if isinstance(X, list):
            return self._filled(X)
        if X.index.nlevels > 1:
            rows = list(X.groupby(pd.factorize(X.index.get_level_values(0))[0]).indices.values())
            filled = pd.concat(self._filled([X.iloc[own].droplevel(0) for own in rows]))
            return filled.iloc[np.argsort(np.concatenate(rows))].set_axis(X.index)
        if isinstance(X.iat[0, 0], pd.Series):  # the nested form
            return nested(self._filled(_by_sample(X)[0]), X.index)
        return self._filled([X])[0]

    def _filled(self, frames: list[pd.DataFrame]) -> list[pd.DataFrame]:
        names = [folded(name) for name in self.model_.channels]
        columns = _columns(frames[0])
        if sorted(names) == sorted(folded(str(column)) for column in columns):
            columns.sort(key=lambda column: names.index(folded(str(column))))
        pairs = zip(self.model_.impute(_samples(frames)), frames, strict=True)
        return [pd.DataFrame(own, frame.index, columns)[frame.columns] for own, frame in pairs]


class TSTEmbedder(_Settings, BaseTransformer):
    __doc__ = _documented("TSTEmbedder", "Turns series into vectors", "fit_transform(X)", (10, 8))
    _tags: ClassVar = _TAGS | {
        "X_inner_mtype": ["df-list", "pd-multiindex", "nested_univ"],
        "scitype:transform-output": "Primitives",
        "fit_is_empty": False,
    }

    def _fit(self, X: Any, y: Any = None) -> Self:
        return self._train("pretraining", _samples(_by_sample(X)[0]))

    def _transform(self, X: Any, y: Any = None) -> pd.DataFrame:
        frames, ids = _by_sample(X)
        samples = _samples(frames)
        if self.model_.config.data.window:
            vectors = self.model_.embed(samples, per_step=True).sum(axis=1)
            vectors /= samples.series.lengths[:, None]
        else:
            vectors = self.model_.embed(samples)
        return pd.DataFrame(vectors, ids).add_prefix("embedding_")


def _by_sample(panel: Any) -> tuple[list[pd.DataFrame], pd.Index | None]:
    """Returns a frame for each sample, and their ids, which sktime's own conversion would lose."""
    if isinstance(panel, list):
        return panel, None
    if panel.index.nlevels > 1:
        return list(_each(panel).values()), panel.index.get_level_values(0).unique()
    return [pd.DataFrame(dict(row)) for _, row in panel.iterrows()], panel.index
