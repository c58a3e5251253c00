"""The public face of a trained model."""

from collections.abc import Sequence
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, PyTree
from ml_collections import ConfigDict

from tst_jax import config, files
from tst_jax.corpus.reader import read
from tst_jax.errors import InputError
from tst_jax.io.source import Source, named_bands, stacked
from tst_jax.model import (
    answers,
    calendars,
    detections,
    explanations,
    forecasts,
    jittable,
    mismatch,
    saved,
)
from tst_jax.model.unfilled import Limits
from tst_jax.trained import Trained


class Model:
    """A trained model, from `tst_jax.load` or `tst_jax.train`.

    `x` is a (samples, time, channels) array, a list of (time, channels) arrays, a DataFrame or the
    path of a file, with NaN for missing values. Results are in original units and labels.
    """

    def __init__(self, trained: Trained) -> None:
        self._trained = trained

    def __repr__(self) -> str:
        arch = self._trained.arch
        return f"<tst_jax.Model for {self.task}: {arch.channels} channels, {arch.window} steps>"

    def __reduce__(self) -> tuple:
        return _from_record, saved.to_record(self._trained)

    @property
    def task(self) -> str:
        return self._trained.task

    @property
    def channels(self) -> tuple[str, ...]:
        """The channels' names, in the order of an array's last axis."""
        return self._trained.channel_names

    @property
    def classes(self) -> list[Any] | None:
        """A classifier's labels, in the order of `predict_proba`'s columns."""
        return self._trained.classes and list(self._trained.classes)

    @property
    def config(self) -> ConfigDict:
        """A copy of the resolved config that the model was trained with."""
        return config.checked(self._trained.config)

    def predict(self, x: Any) -> np.ndarray:
        """A label or a target per sample, or a row of targets if there are several.

        A sample without any reading gets the label None, or NaN for its targets.
        """
        return answers.decide(self._trained, self._scores(x))

    def predict_proba(self, x: Any) -> Float[np.ndarray, "samples classes"]:
        if self.classes is None:
            raise InputError(
                f"This model was trained for {self.task}, and has no class probabilities."
            )
        return self._scores(x)

    def explain(self, x: Any, target: str | int | None = None) -> np.ndarray:
        """(samples, time, channels), or an array's own shape: a signed weight for each cell.

        It is positive where the cell speaks for the predicted class, or raises a regressor's
        `target`, which is by default the first. Padding and missing cells have 0.
        """
        source = read_for(self._trained, x, "explain")
        return explanations.explain(self._trained, source, target).array

    def impute(
        self,
        x: Any,
        quantiles: Sequence[float] | None = None,
        max_gap: int | str | timedelta | None = None,
        inside: bool = False,
        repair: bool = False,
        false_alarms: float | None = None,
    ) -> Any:
        """A copy of `x`, of the same type and shape, with its gaps filled.

        With `quantiles`, arrays have a last axis with an entry for each, and frames gain columns
        such as `CHANNEL_q0.05`. Gaps longer than `max_gap`, a number of steps or a time such as
        "6h", stay as they are; and with `inside`, so do those at either end of a channel.
        With `repair`, the readings that `detect` blames at these `false_alarms` are replaced too.
        """
        limits = Limits.of(max_gap, inside)
        source = read_for(self._trained, x, "impute")
        levels = answers.levels_for(self._trained, quantiles)
        source = detections.to_fill(self._trained, source, repair, false_alarms)
        values, *bands = answers.impute(self._trained, source, levels, limits)
        return source.filled(values, named_bands(levels, bands))

    def detect(
        self,
        x: Any,
        false_alarms: float = detections.FALSE_ALARMS,
        causal: bool = False,
        by_channel: bool = False,
        whole_system: bool = False,
    ) -> pd.DataFrame:
        """A row for each of `x`'s: its id and time, `score`, `alarm` (0 or 1) and `suspect`.

        `false_alarms` is the share of normal rows that may alarm. A `causal` score uses no later
        row. `by_channel` adds a column such as `CHANNEL_score` for each. With `whole_system`,
        only states that training never saw count, and not the faults of single sensors.
        """
        limit, source = detections.limit_for(false_alarms), read_for(self._trained, x, "detect")
        found = detections.Detection(self._trained, source, limit, causal, whole_system)
        table = found.table(by_channel)
        numbered = isinstance(x, pd.DataFrame) and x.index.dtype.kind in "iu"
        # Otherwise a column of it would be assigned to the wrong rows of a sorted or cut frame.
        return table.set_axis(x.index.rename(None)) if numbered and len(x) == len(table) else table

    def forecast(self, x: Any, quantiles: Sequence[float] | None = None) -> np.ndarray:
        """(samples, horizon, targets), from each series' last `data.window` steps.

        With `quantiles`, there is a last axis with an entry for each. A series without any
        reading in those steps gets NaN.
        """
        source = read_for(self._trained, x, "forecast")
        levels = answers.levels_for(self._trained, quantiles)
        future = forecasts.forecast(self._trained, source, levels)
        return stacked(future.values, future.bands)

    def calendar(self, times: Any) -> Float[np.ndarray, "time features"]:
        """What the model reads of a `DatetimeIndex`, for `pure_function`.

        A model without a calendar has no features.
        """
        return calendars.features(self._trained, times)

    def embed(self, x: Any, per_step: bool = False) -> np.ndarray:
        """(samples, width), with a row per window of a long series; or (samples, time, width)."""
        return answers.embed(self._trained, read_for(self._trained, x, "embed").series, per_step)

    def evaluate(self, x: Any, y: Any = None) -> dict[str, dict[str, Any]]:
        """`{"test": …, "baseline": …}`, as in a run's `metrics.json`.

        Labels come from `y` or from `x`.
        """
        return answers.evaluate(self._trained, read_for(self._trained, x, "evaluate", y).series)

    def pure_function(
        self, method: str, quantiles: Sequence[float] | None = None, causal: bool = False
    ) -> tuple[jittable.PureFunction, PyTree]:
        """`(function, variables)` for "predict", "impute", "forecast", "embed" or "detect".

        `function(variables, x, calendar=None)` takes (batch, time, channels) of any length, and can
        be jitted, vmapped and differentiated. A classifier's gives probabilities. With
        `quantiles`, there is a last axis with an entry for each. That for "detect" gives each
        step's score, which is `causal` if asked.
        """
        return jittable.pure_function(self._trained, method, quantiles, causal=causal)

    def _scores(self, x: Any) -> np.ndarray:
        source = read_for(self._trained, x, "predict")
        windows = answers.prediction_windows(self._trained, source)
        scores = answers.predict_where_read(self._trained, windows)
        per_step = isinstance(x, np.ndarray) and x.ndim == 3 and len(scores) > len(x)
        return scores.reshape(*x.shape[:2], -1) if per_step else scores


def load(path: files.PathLike) -> Model:
    """Opens the model in a workdir, or a workdir's `model/` folder."""
    return Model(saved.load(path))


def read_for(trained: Trained, x: Any, action: str, labels: Any = None) -> Source:
    """Reads `x` as the training data was read, if the model is able to do `action` with it."""
    if action != "evaluate":
        answers.require(trained, action)
    reading = trained.reading.knowing(trained.statistics)
    if action in ("impute", "detect"):
        reading = reading.replace(task="imputation", in_place=True)
    source = read(x, reading, labels, bounded=action == "evaluate")
    mismatch.warn_of_input(trained, source)
    return source


def _from_record(arrays: dict[str, Any], record: dict[str, Any]) -> Model:
    """Pickles that releases wrote name this function, in this module."""
    return Model(saved.from_record(arrays, record))
