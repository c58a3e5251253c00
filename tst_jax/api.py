"""The front door for Python: `train`, `load` and `Model`."""

import json
from collections.abc import Callable, Mapping, Sequence
from datetime import timedelta
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PyTree
from ml_collections import ConfigDict

from tst_jax import files, jobs, migrations, pretrained, report
from tst_jax.config import checked, flatten
from tst_jax.core import saved
from tst_jax.core.model import Fitted
from tst_jax.errors import InputError
from tst_jax.io import calendars
from tst_jax.nn import TimeSeriesTransformer
from tst_jax.run import checkpoint, plan_for, run
from tst_jax.run.workdir import load_config


def train(
    config: str | ConfigDict | Mapping[str, Any] = "default",
    data: Any = None,
    labels: Any = None,
    *,
    task: str | None = None,
    test: Any = None,
    unlabelled: Any = None,
    workdir: files.PathLike | None = None,
    validation: Any = None,
    groups: Any = None,
    effort: str | None = None,
) -> "Model":
    """Runs what `tst-jax train` runs.

    Args:
        config: A name such as "pm25:paper", a file, a ConfigDict, or a dict of changes to the
            default such as `{"train.epochs": 5}`.
        data: A path, a DataFrame, an array of (samples, time, channels), or a list of samples.
        labels: A label or targets for each sample, if `data` does not hold them.
        task: "classification", "regression", "imputation", "forecasting" or "pretraining".
        test: Data to score on, or a pair of samples and labels.
        unlabelled: More samples to learn from without labels.
        workdir: Where the run goes. Without it, nothing is written.
        validation: Data to validate on, or a pair of samples and labels.
        groups: Each sample's subject or site, none of which is split.
        effort: "quick", "normal" or "thorough".

    Returns:
        The trained model.
    """
    changes = {key: value for key, value in (("task", task), ("effort", effort)) if value}
    resolved = checked(load_config(config) if isinstance(config, str) else config, changes)
    plan = plan_for(resolved, workdir, data, labels, test, unlabelled, validation, groups)
    result = run(plan, workdir, precompile=partial(report.precompile, plan))
    if workdir is not None:
        report.write(plan, result, workdir)
    return Model(result.model)


def load(path: files.PathLike, settings: Mapping[str, Any] | None = None) -> "Model":
    """Opens a saved model of any release, or a pre-trained one that needs no training.

    Args:
        path: A workdir, or its `model/` folder; or `hf://amazon/chronos-2`, or a folder with its
            files.
        settings: Config keys for reading data. A pre-trained model also takes such keys as
            `data.horizon`.

    Returns:
        The model.
    """
    flat = flatten(settings or {})
    if pretrained.is_published(path):
        return _ZeroShotModel(str(path), flat)
    model = checkpoint.load_model(path)
    return Model(model.replace(schema=model.schema.changed(flat)))


class Model:
    """A trained model, from `tst_jax.load` or `tst_jax.train`.

    Each method's `x` is a (samples, time, channels) array, a list of (time, channels) arrays, a
    DataFrame or the path of a file, with NaN for missing values. Results are in original units and
    labels.
    """

    def __init__(self, trained: Fitted) -> None:
        self._fitted = trained

    def __repr__(self) -> str:
        network = self._fitted.network
        shape = f"{network.channels} channels, {network.window} steps"
        return f"<tst_jax.Model for {self.task}: {shape}>"

    def __reduce__(self) -> tuple:
        arrays, record = saved.to_record(self._fitted)
        return _from_record, (arrays, json.loads(json.dumps(record)))  # so it names no class

    @property
    def task(self) -> str:
        """What the model was trained for."""
        return self.config.task

    @property
    def channels(self) -> tuple[str, ...]:
        """The channels' names, in the order of an array's last axis."""
        return self._fitted.names

    @property
    def classes(self) -> list[Any] | None:
        """A classifier's labels, in the order of `predict_proba`'s columns."""
        return list(getattr(self._fitted.state, "classes", ())) or None

    @property
    def config(self) -> ConfigDict:
        """A copy of the resolved config that the model was trained with."""
        return checked(self._fitted.config)

    def predict(self, x: Any) -> np.ndarray:
        """Predicts labels or targets.

        Args:
            x: The samples.

        Returns:
            A label or a target for each sample, or a row of targets if there are several. A
            sample without any reading gets the label None, or NaN.
        """
        return _by_step(x, self._ask("predict", x).array())

    def predict_proba(self, x: Any) -> Float[np.ndarray, "samples classes"]:
        """Predicts the probability of each class.

        Args:
            x: The samples.

        Returns:
            (samples, classes), in the order of `classes`.
        """
        if self.classes is None:
            raise InputError(
                f"This model was trained for {self.task}, and has no class probabilities."
            )
        return _by_step(x, self._ask("predict", x).scores)

    def explain(self, x: Any, target: str | int | None = None) -> np.ndarray:
        """Finds which cells made each prediction.

        Args:
            x: The samples.
            target: The name or number of one of a regressor's targets. By default, the first.

        Returns:
            (samples, time, channels), or an array's own shape. A weight is positive where the cell
            speaks for the predicted class, or raises the target. Padding and gaps have 0.
        """
        return self._ask("explain", x, target=target).array()

    def impute(
        self,
        x: Any,
        quantiles: Sequence[float] | None = None,
        max_gap: int | str | timedelta | None = None,
        inside: bool = False,
        repair: bool = False,
        false_alarms: float | None = None,
    ) -> Any:
        """Fills gaps.

        Args:
            x: The series.
            quantiles: Levels to give as well. An array then has a last axis with an entry for
                each, and a frame gains columns such as `CHANNEL_q0.05`.
            max_gap: Longer gaps stay as they are. A number of steps, or a time such as "6h".
            inside: Whether the gaps at either end of a channel stay too.
            repair: Whether the readings that `detect` blames are replaced too.
            false_alarms: As for `detect`, if they are.

        Returns:
            A filled copy of `x`, of the same type and shape.
        """
        options = {"quantiles": quantiles, "max_gap": max_gap, "inside": inside}
        return self._ask("impute", x, repair=repair, false_alarms=false_alarms, **options).array()

    def detect(
        self,
        x: Any,
        false_alarms: float = 0.01,
        causal: bool = False,
        by_channel: bool = False,
        whole_system: bool = False,
    ) -> pd.DataFrame:
        """Finds wrong readings.

        Args:
            x: The series.
            false_alarms: The share of normal rows that may alarm.
            causal: Whether a row's score uses no later row.
            by_channel: Whether there is a column such as `CHANNEL_score` for each.
            whole_system: Whether only states that training never saw count, and not the faults
                of single sensors.

        Returns:
            A row for each of `x`'s, with its id and time, `score`, `alarm` (0 or 1) and `suspect`.
        """
        options = {"causal": causal, "by_channel": by_channel, "whole_system": whole_system}
        table = self._ask("detect", x, false_alarms=false_alarms, **options).table()
        numbered = isinstance(x, pd.DataFrame) and x.index.dtype.kind in "iu"
        # Otherwise a column of it would be assigned to the wrong rows of a sorted or cut frame.
        return table.set_axis(x.index.rename(None)) if numbered and len(x) == len(table) else table

    def forecast(self, x: Any, quantiles: Sequence[float] | None = None) -> np.ndarray:
        """Continues each series from its last `data.window` steps.

        Args:
            x: The series.
            quantiles: Levels to give instead, along a further last axis.

        Returns:
            (samples, horizon, targets). A series without any reading in those steps gets NaN.
        """
        return self._ask("forecast", x, quantiles=quantiles).array()

    def calendar(self, times: Any) -> Float[np.ndarray, "time features"]:
        """Encodes some times as the model reads them, for `pure_function`.

        Args:
            times: A `DatetimeIndex`.

        Returns:
            (time, features). A model without a calendar has no features.
        """
        return calendars.features(times, self._fitted.schema, self._fitted.network.cycles)

    def embed(self, x: Any, per_step: bool = False) -> np.ndarray:
        """Turns series into vectors.

        Args:
            x: The series.
            per_step: Whether each step gets its own.

        Returns:
            (samples, width), with a row for each window of a long series; or for each step,
            (samples, time, width).
        """
        return self._ask("embed", x, per_step=per_step).array()

    def evaluate(self, x: Any, y: Any = None) -> dict[str, dict[str, Any]]:
        """Scores the model beside its baselines.

        Args:
            x: The data.
            y: Its labels, if it does not hold them.

        Returns:
            `{"test": …, "baseline": …}`, as in a run's `metrics.json`.
        """
        return jobs.evaluate(self._for("evaluate", x), x, y)

    def pure_function(
        self, method: str, quantiles: Sequence[float] | None = None, causal: bool = False
    ) -> tuple[Callable[..., Array], PyTree]:
        """Hands over the whole model as a function that can be jitted, vmapped and differentiated.

        Args:
            method: "predict", "impute", "forecast", "embed" or "detect". A classifier's function
                gives probabilities, and that for "detect" gives each step's score.
            quantiles: For a fill or a forecast, levels to give along a further last axis.
            causal: For "detect", whether a score uses no later step.

        Returns:
            `function(variables, x, calendar=None)`, which takes (batch, time, channels) of any
            length in original units; and its variables.
        """
        answer = jobs.ask(self._fitted, method, quantiles=quantiles, causal=causal)
        function = answer.pure_function()

        def on_any_format(variables: PyTree, x: Array, calendar: Array | None = None) -> Array:
            return function(migrations.upgrade_variables(variables), x, calendar)

        return on_any_format, answer.variables

    def encoder(self) -> tuple[TimeSeriesTransformer, PyTree]:
        """Hands over the encoder, to be applied or trained further in your own code.

        Returns:
            The Flax module, and its variables. Of an ensemble, they are the first member's. The
            module reads what `encoder_inputs` gives.
        """
        network = jobs.ask(self._fitted, "embed").model.network
        member = jax.tree.map(np.array, self._fitted.members[0])  # a copy, for the caller to change
        variables = {name: tree["encoder"] for name, tree in member.items() if "encoder" in tree}
        return network.transformer.clone(), variables

    def encoder_inputs(self, x: Any, calendar: Any = None) -> tuple[Array, Array]:
        """Scales some windows and fills their gaps, as the encoder is used to. It can be jitted.

        Args:
            x: (batch, time, channels) in original units, with NaN for gaps and for padding, and no
                longer than `config.model.max_length`, less a forecaster's horizon.
            calendar: `calendar(times)` with a batch axis, for an imputer that reads one.

        Returns:
            The encoder's first two arguments: its input, and which steps are not padding.
        """
        return jobs.ask(self._fitted, "embed").encoder_inputs(x, calendar)  # type: ignore[attr-defined]

    def _ask(self, verb: str, x: Any, **options: Any) -> Any:
        """Returns the `Answer` to a verb for some data."""
        return jobs.ask(self._for(verb, x), verb, **options).read(x)

    def _for(self, verb: str, x: Any) -> Fitted:
        """Returns the model that answers a verb for some data."""
        return self._fitted


class _ZeroShotModel(Model):
    """A pre-trained model, which takes its channels from each input."""

    def __init__(self, name: str, settings: dict[str, Any]) -> None:
        self._arguments = name, settings
        self._published = jobs.ZeroShot.load(name, settings)

    def __repr__(self) -> str:
        return f"<tst_jax.Model {self._arguments[0]}>"

    def __reduce__(self) -> tuple:
        return load, self._arguments

    @property
    def _fitted(self) -> Fitted:  # type: ignore[override]
        raise InputError(
            f"{self._arguments[0]} has no channels or layers of its own. Train a model."
        )

    @property
    def config(self) -> ConfigDict:
        return checked(self._published.config)

    def _for(self, verb: str, x: Any) -> Fitted:
        return self._published.for_data(verb, x)

    def pure_function(
        self, method: str, quantiles: Sequence[float] | None = None, causal: bool = False
    ) -> tuple[Callable[..., Array], PyTree]:
        self._published.task_of(method)

        def function(variables: PyTree, x: Array, calendar: Array | None = None) -> Array:
            model = Model(self._published.for_shape(method, x.shape))
            return model.pure_function(method, quantiles, causal)[0](variables, x)

        return function, {"foundation": self._published.foundation.variables}


def _by_step(x: Any, rows: np.ndarray) -> np.ndarray:
    """Returns the answers for every step of an array in the shape of that array."""
    per_step = isinstance(x, np.ndarray) and x.ndim == 3 and len(rows) > len(x)
    return rows.reshape(*x.shape[:2], *rows.shape[1:]) if per_step else rows


def _from_record(arrays: saved.Arrays, record: saved.Record) -> Model:
    """Returns a pickled model. Pickles name this function, so it must stay where it is."""
    return Model(checkpoint.model_of(arrays, record))
