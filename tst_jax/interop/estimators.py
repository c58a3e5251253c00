"""sktime estimators: thin layers over `tst_jax.train`.

They take sktime's containers. A 3-D array is (samples, channels, time) here, as everywhere in
sktime, and not (samples, time, channels) as in the rest of this package.
"""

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

from tst_jax.api import Model, load, train
from tst_jax.config import checked, default_config, flatten
from tst_jax.errors import InputError
from tst_jax.io import axes
from tst_jax.io.limits import padded
from tst_jax.io.read import read
from tst_jax.io.schema import Schema
from tst_jax.io.source import Source
from tst_jax.io.tables.filling import nested
from tst_jax.series.labels import warn_of_lookalikes
from tst_jax.series.time import DAY
from tst_jax.series.windows import Spans

_SWAP = "make them (samples, channels, time), as sktime expects, with X.swapaxes(1, 2)"
_HORIZONS = 16, 256, 4096, 65536  # steps that are searched, in turn, for the times of a horizon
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
    pretrained : str, optional
        For a forecaster or imputer, ``"hf://amazon/chronos-2"`` or a folder with its files. That
        model then answers alone, and `fit` trains nothing.
    random_state : int, RandomState or Generator, optional
        The seed, or what each fit draws its seed from; None is 0.

    Attributes
    ----------
    model_ : tst_jax.Model
"""


def _documented(name: str, purpose: str, call: str, shape: str) -> str:
    """Returns an estimator's docstring, in the form that sktime checks."""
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
        pretrained: str | None = None,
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
        self.pretrained = pretrained
        super().__init__()

    def __sklearn_tags__(self) -> Tags:
        """Returns the tags that scikit-learn's cross-validation needs, and sktime lacks."""
        kind = getattr(self, "_estimator_type", None)
        return Tags(kind, TargetTags(required=kind is not None))

    def reset(self) -> Self:
        """Forgets the fit, but not what scikit-learn's searches attach and later expect to find."""
        kept = {name: value for name, value in vars(self).items() if name == "_parent_callback_ctx"}
        super().reset()  # type: ignore[misc]
        vars(self).update(kept)
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return self.is_fitted  # type: ignore[attr-defined]

    def _train(self, task: str, samples: Any, labels: Any = None, **data_keys: Any) -> Self:
        """Fits `model_`. The arguments overrule `config`, and that overrules `data_keys`."""
        arguments = {key: getattr(self, name) for name, key in _KEYS.items()}
        arguments = {key: value for key, value in arguments.items() if value is not None}
        if isinstance(self.random_state, np.random.RandomState | np.random.Generator):
            arguments["seed"] = int.from_bytes(self.random_state.bytes(3))
        if isinstance(samples, pd.DataFrame) and isinstance(samples.columns[0], str):
            data_keys["channels"] = tuple(samples)  # whatever their names suggest
        if self.pretrained:
            arguments.pop("seed", None)  # since nothing is drawn
            settings = flatten({"task": task, "data": data_keys}) | flatten(self.config or {})
            self.model_ = load(self.pretrained, settings | arguments)
            return self
        # Testing is the caller's business, so none of the data is kept back for it.
        config = checked(default_config(self.recipe), {"data": {"test_fraction": 0} | data_keys})
        config = checked(checked(config, self.config), arguments)
        unlabelled = None if self.unlabelled is None else _samples(self.unlabelled)
        self.model_ = train(config, samples, labels, task=task, unlabelled=unlabelled)
        return self

    def _input(self, frames: list[pd.DataFrame]) -> pd.DataFrame:
        """Returns the table of some samples for the fitted model."""
        if not self.pretrained and frames[0].shape[1] != len(self.model_.channels) == len(
            frames[0]
        ):
            raise InputError(f"The axes look swapped: {_SWAP}.")
        return _samples(frames)

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        """Returns the small settings with which sktime checks an estimator."""
        one_network = {"validation.fraction": 0, "train.folds": 0, "train.ensemble": 1}
        plain = {"model.input": "linear", "augment.warp": 0, "augment.scale": 0}
        small = {"epochs": 1, "d_model": 8, "num_blocks": 1, "batch_size": 8}
        first = small | {"config": one_network | plain}
        return [first, first | {"random_state": 1, "epochs": 2}]


class _LabelsById:
    """Matches labels to samples by their ids. sktime would take them in order."""

    def fit(self, X: Any, y: Any) -> Self:
        return super().fit(X, _by_id(X, y))  # type: ignore[misc]

    def score(self, X: Any, y: Any, *args: Any, **kwargs: Any) -> float:
        return super().score(X, _by_id(X, y), *args, **kwargs)  # type: ignore[misc]


class TSTClassifier(_Settings, _LabelsById, BaseClassifier):
    __doc__ = _documented("TSTClassifier", "Classifies series", "fit(X, y).predict(X)", "(10,)")
    _tags: ClassVar = _TAGS | {"X_inner_mtype": "df-list", "capability:predict_proba": True}

    def _fit(self, X: list[pd.DataFrame], y: np.ndarray) -> Self:
        warn_of_lookalikes("y", self.classes_)  # scikit-learn's metrics need each as it is spelt
        return self._train("classification", _samples(X), np.searchsorted(self.classes_, y))

    def _predict(self, X: list[pd.DataFrame]) -> np.ndarray:
        return self.classes_[self._predict_proba(X).argmax(axis=1)]

    def _predict_proba(self, X: list[pd.DataFrame]) -> np.ndarray:
        # sktime's scorers need an answer, so a sample without readings has all classes alike.
        return np.nan_to_num(self.model_.predict_proba(self._input(X)), nan=1 / len(self.classes_))


class TSTRegressor(_Settings, _LabelsById, BaseRegressor):
    __doc__ = _documented("TSTRegressor", "Predicts numbers", "fit(X, 1.5 * y).predict(X)", "(10,)")
    _tags: ClassVar = _TAGS | {"X_inner_mtype": "df-list"}

    def _fit(self, X: list[pd.DataFrame], y: np.ndarray) -> Self:
        self._mean = float(np.nanmean(y))
        return self._train("regression", _samples(X), y)

    def _predict(self, X: list[pd.DataFrame]) -> np.ndarray:
        # sktime's scorers need an answer, so a sample without readings gets the training mean.
        return np.nan_to_num(self.model_.predict(self._input(X)), nan=self._mean)


class TSTForecaster(_Settings, BaseForecaster):
    __doc__ = _documented(
        "TSTForecaster",
        "Forecasts series",
        "fit(X.ravel(), fh=[1, 2]).predict()",
        "(2, 1)",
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
        """Returns one window and batch, so that series of any length share compiled programs."""
        return [
            params | {"batch_size": 2, "config": params["config"] | {"data.window": 2}}
            for params in super().get_test_params()
        ]

    def _fit(self, y: pd.DataFrame, X: pd.DataFrame | None, fh: Any) -> Self:
        self._history = y
        self._inputs = X
        horizon = max(self._steps_ahead(fh, part.index).max() for part in _by_key(y).values())
        source = self._source(y, X)
        known = source.series.channel_names[y.shape[1] :]
        return self._train("forecasting", source, horizon=int(horizon), known_columns=known)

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

    def _forecast(self, fh: Any, X: pd.DataFrame | None, levels: Any) -> pd.DataFrame:
        """Returns a column for each target or quantile. Each series goes on from its own end."""
        y = self._history[self._history.index.get_level_values(-1) <= self.cutoff[0]]
        horizon = self.model_.config.data.horizon
        if self._inputs is None:
            source = self._source(y, None)
        elif X is None:
            raise InputError("It was fitted with X, so predict needs X for the steps ahead.")
        else:
            source = self._source(y, X.combine_first(self._inputs)[self._inputs.columns], horizon)
        futures = self.model_.forecast(source, quantiles=levels)
        frames = {}
        for future, (key, part) in zip(futures, _by_key(y).items(), strict=True):
            steps = self._steps_ahead(fh, part.index)
            if steps.max() > horizon:
                raise InputError(
                    f"fh reaches {steps.max()} steps after {part.index[-1]}, and the forecaster "
                    f"was fitted for {horizon}. Fit it with that fh."
                )
            times = self._completed(part.index, horizon)[-horizon:]
            frames[key] = pd.DataFrame(future.reshape(horizon, -1), times).iloc[steps - 1]
        return pd.concat(frames, names=y.index.names) if y.index.nlevels > 1 else frames[()]

    def _source(self, y: pd.DataFrame, X: pd.DataFrame | None, ahead: int = 0) -> Source:
        """Returns the targets and then any known inputs, with a row for every step.

        `X` need give those only at the steps that are asked for.
        """
        inputs = {} if X is None else _by_key(X)
        parts = []
        for key, part in _by_key(y.rename(columns=str)).items():
            steps = self._completed(part.index, ahead)
            moved = not part.index.isin(steps).all()
            part = _pooled(part, steps[: len(steps) - ahead]) if moved else part
            part = part.reindex(steps)
            if X is not None:
                known = inputs.get(key, X[:0])
                known = (_pooled(known, steps) if moved else known).reindex(steps).bfill()
                names = [f"{name} (X)" if str(name) in part else str(name) for name in known]
                part = pd.concat([part, known.set_axis(names, axis=1)], axis=1)
            parts.append(part)
        series = padded("y", [part.to_numpy(float) for part in parts])
        series = series.replace(channels=tuple(parts[0]))
        times = np.full(series.values.shape[:2], "NaT", "M8[us]")
        for row, part in zip(times, parts, strict=True):
            index = (
                part.index.to_timestamp() if isinstance(part.index, pd.PeriodIndex) else part.index
            )
            if not isinstance(index, pd.DatetimeIndex):
                return Source(series, Schema())
            row[: len(index)] = index.tz_localize(None)
        at = Spans.whole(series).steps
        axis = axes.on_working_days(axes.find(times[at], at[0], pooled=True), times[at])
        return Source(series.replace(times=times, axis=axis), Schema())

    def _completed(self, index: pd.Index, ahead: int) -> pd.Index:
        """Returns every step from the first of `index` to its last, and then `ahead` more."""
        if isinstance(index, pd.PeriodIndex):
            whole = pd.period_range(index[0], index[-1] + ahead)
        elif isinstance(index, pd.DatetimeIndex):
            whole = _completed_dates(index, ahead, index.freq or getattr(self.cutoff, "freq", None))
        else:  # sktime counts on in ones, whatever the step
            past = np.arange(index[0], index[-1] + 1, np.gcd.reduce(np.diff(index)) or 1)
            whole = pd.Index(np.append(past, index[-1] + 1 + np.arange(ahead)))
        if len(whole) - ahead > axes.STEPS_PER_ROW * len(index):  # mostly gaps, as for a table
            whole = index.append(whole[len(whole) - ahead :])
        return whole.rename(index.name)

    def _steps_ahead(self, fh: Any, index: pd.Index) -> np.ndarray:
        """Returns how many steps after the end of `index` each entry of sktime's horizon lies."""
        wanted = fh.to_pandas()
        if fh.is_relative:
            if wanted.dtype.kind in "iu":
                return wanted.to_numpy()
            wanted = pd.Index([index[-1] + delay for delay in wanted])
        for ahead in _HORIZONS:
            future = self._completed(index, ahead)[-ahead:]
            if future[-1] >= wanted.max():
                break
        steps = future.get_indexer(wanted) + 1
        if not steps.all():
            raise InputError(
                f"fh asks for {wanted[steps.argmin()]}, which is not one of the steps after "
                f"{index[-1]}. The next are {future[0]} and {future[1]}. "
                "Give fh as numbers of steps, such as [1, 2]."
            )
        return steps


class TSTImputer(_Settings, BaseTransformer):
    __doc__ = _documented("TSTImputer", "Fills gaps", "fit_transform(X)", "(10, 2, 12)")
    _tags: ClassVar = _TAGS | {
        "X_inner_mtype": ["pd.DataFrame", "df-list", "pd-multiindex", "nested_univ"],
        "fit_is_empty": False,
        "transform-returns-same-time-index": True,
        "capability:missing_values:removes": True,
    }

    def _fit(self, X: Any, y: Any = None) -> Self:
        return self._train("imputation", _samples(X))

    def _transform(self, X: Any, y: Any = None) -> Any:
        # A panel in one frame is taken apart here, since sktime would lose its ids.
        if isinstance(X, list):
            return self._filled(X)
        if X.index.nlevels > 1:
            filled = pd.concat(self._filled(_by_sample(X)[0]))
            rows = np.argsort(pd.factorize(X.index.get_level_values(0))[0], kind="stable")
            return filled.iloc[np.argsort(rows)].set_axis(X.index)
        if isinstance(X.iat[0, 0], pd.Series):  # the nested form
            return nested(self._filled(_by_sample(X)[0]), X.index)
        return self._filled([X])[0]

    def _filled(self, frames: list[pd.DataFrame]) -> list[pd.DataFrame]:
        """Returns filled copies."""
        columns = _counted_columns(frames[0]) or frames[0].columns
        filled = self.model_.impute(self._input(frames)).set_axis(columns, axis=1)
        pairs = zip(filled.groupby(level=0), frames, strict=True)
        return [cells[frame.columns].set_axis(frame.index) for (_, cells), frame in pairs]


class TSTEmbedder(_Settings, BaseTransformer):
    __doc__ = _documented("TSTEmbedder", "Turns series into vectors", "fit_transform(X)", "(10, 8)")
    _tags: ClassVar = _TAGS | {
        "X_inner_mtype": ["df-list", "pd-multiindex", "nested_univ"],
        "scitype:transform-output": "Primitives",
        "fit_is_empty": False,
    }

    def _fit(self, X: Any, y: Any = None) -> Self:
        return self._train("pretraining", _samples(_by_sample(X)[0]))

    def _transform(self, X: Any, y: Any = None) -> pd.DataFrame:
        frames, ids = _by_sample(X)
        samples = self._input(frames)
        if self.model_.config.data.window:
            steps = self.model_.embed(samples, per_step=True)
            vectors = steps.sum(axis=1) / steps.any(axis=2, keepdims=True).sum(axis=1)  # 0 pads
        else:
            vectors = self.model_.embed(samples)
        return pd.DataFrame(vectors, ids).add_prefix("embedding_")


def _by_sample(panel: Any) -> tuple[list[pd.DataFrame], pd.Index | None]:
    """Returns a frame for each sample, and their ids, which sktime's own conversion would lose."""
    if isinstance(panel, list):
        return panel, None
    if panel.index.nlevels > 1:
        return list(_by_key(panel).values()), panel.index.get_level_values(0).unique()
    return [pd.DataFrame(dict(row)) for _, row in panel.iterrows()], panel.index


def _by_key(frame: pd.DataFrame) -> dict[tuple, pd.DataFrame]:
    """Returns the series of a panel by their keys, each indexed by its times alone."""
    levels = list(range(frame.index.nlevels - 1))
    if not levels:
        return {(): frame}
    groups = frame.groupby([frame.index.get_level_values(i) for i in levels], sort=False)
    return {key: part.droplevel(levels) for key, part in groups}


def _by_id(X: Any, y: Any) -> Any:
    """Returns the labels in the order of the samples, if both are indexed by the same ids."""
    if not (isinstance(X, pd.DataFrame) and isinstance(y, pd.Series | pd.DataFrame)):
        return y
    ids = X.index.get_level_values(0).unique()
    return y.loc[ids] if y.index.is_unique and set(ids) == set(y.index) else y


def _samples(data: Any) -> pd.DataFrame:
    """Returns any of sktime's containers as one table. Columns that only count have no names."""
    frames = convert_to(data, ["pd.DataFrame", "df-list"], as_scitype=["Series", "Panel"])
    frames = frames if isinstance(frames, list) else [frames]
    counted = _counted_columns(frames[0])
    table = pd.concat(frames, keys=range(len(frames)), names=["(sample)", "(time)"]).astype(float)
    return (
        table[counted].set_axis(range(len(counted)), axis=1)
        if counted
        else table.rename(columns=str)
    )


def _counted_columns(frame: pd.DataFrame) -> list[Any]:
    """Returns the columns in order if they only count, as 0, 1 or var_0, var_1 do; or else none."""
    columns = sorted(frame, key=lambda name: (len(str(name)), str(name)))
    count = all(re.fullmatch(rf"(var_|dim_)?{i}", str(name)) for i, name in enumerate(columns))
    return columns if count else []


def _pooled(frame: pd.DataFrame, steps: pd.Index) -> pd.DataFrame:
    """Returns the mean of the late or uneven rows that are nearest to each step."""
    nearest = steps.get_indexer(frame.index, "nearest", tolerance=steps.diff().max())
    return frame[nearest >= 0].groupby(steps[nearest[nearest >= 0]]).mean()


def _completed_dates(index: pd.DatetimeIndex, ahead: int, frequency: Any) -> pd.DatetimeIndex:
    """Returns the dates with those that they skip, and `ahead` more.

    Dates that do not keep to `frequency` are on the axis that a table's would be.
    """
    if frequency:
        past = pd.date_range(index[0], index[-1], freq=frequency)
        if index.isin(past).all():
            count = len(past) + ahead
            return pd.date_range(index[0], periods=count, freq=frequency, unit=index.unit)
    schema = Schema(task="forecasting")
    for zone in (index.tz, index.tz and "UTC"):  # hours go on through a change of the clocks
        local = index.tz_convert(zone).tz_localize(None) if zone else index
        series = read(pd.Series(0.0, local.rename(None)), schema).series
        if series.axis.slots or series.axis.size >= DAY:
            break
    if not series.axis.step:
        raise InputError("A series has one date and no frequency. Give its index a freq.")
    times = np.asarray(series.times)[0]
    whole = pd.DatetimeIndex(np.append(times, series.axis.after(times[-1], 1 + np.arange(ahead))))
    whole = whole.as_unit(index.unit).tz_localize(zone)
    return whole.tz_convert(index.tz) if zone else whole
