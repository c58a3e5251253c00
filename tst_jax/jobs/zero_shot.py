"""A pre-trained model that answers without training.

It is made into a model of the job for each input, which gives it its channels. From there on it
goes the way of any other model.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np
from ml_collections import ConfigDict

from tst_jax import pretrained
from tst_jax.config import checked
from tst_jax.core.model import Fitted, State
from tst_jax.core.network import Network
from tst_jax.corpus.reader import read
from tst_jax.errors import InputError
from tst_jax.io.read import quietly, tell_roles
from tst_jax.io.schema import SETTINGS, Schema
from tst_jax.jobs import forecast, impute
from tst_jax.series.scaling import Statistics
from tst_jax.series.windows import Spans

TASKS = {"forecast": "forecasting", "impute": "imputation"}
KEYS = ("task", "model.dtype", "data.bounds", *(f"data.{name}" for name in SETTINGS))
OF_FORECASTS = {"data.horizon": None, "data.known_columns": (), "data.target_column": None}


class ZeroShot(NamedTuple):
    """The weights, and the user's settings."""

    foundation: pretrained.Foundation
    config: ConfigDict

    @classmethod
    def load(cls, name: str, settings: Mapping[str, Any]) -> Self:
        """Returns the published model of this name, with settings by their dotted keys."""
        config = checked({"task": "forecasting", "data.scaling": "standard"}, settings)
        for key in settings.keys() - {*KEYS}:
            raise InputError(f"{key} is for training, and {name} is used as it is. Leave it out.")
        if config.task not in TASKS.values():
            raise InputError(f"{name} can forecast and impute, but is not for {config.task}.")
        return cls(pretrained.load(name, config.model.dtype), config)

    def for_data(self, verb: str, x: Any) -> Fitted:
        """Returns the model that answers a verb, or is evaluated, on anything that can be read."""
        return self._model(verb, x, surveyed=True)

    def for_shape(self, verb: str, shape: tuple[int, ...]) -> Fitted:
        """Returns the model for arrays of this shape, whose values are not known beforehand."""
        return self._model(verb, np.ones((1, *shape[1:])), surveyed=False)

    def task_of(self, verb: str) -> str:
        """Returns the task that has this verb, or refuses the verb."""
        if verb not in (*TASKS, "evaluate"):
            raise InputError(
                f"{self.foundation.origin['name']} can forecast and impute, but not {verb}. "
                "For that, train a model with `tst-jax train`."
            )
        return TASKS.get(verb, self.config.task)

    def _model(self, verb: str, x: Any, surveyed: bool) -> Fitted:
        task = self.task_of(verb)
        config = checked(
            self.config, {"task": task} | (OF_FORECASTS if task != "forecasting" else {})
        )
        with quietly():  # it is read again to be answered
            source = read(x, Schema.of({**config.data, "task": task}), bounded=True)
        tell_roles(source.schema)
        series = source.series if surveyed else source.series.replace(values=x * np.nan)
        statistics = Statistics.of(series, Spans.whole(series))
        schema = source.schema_for_more().replace(statistics=statistics)
        network = Network(encoder=None, channels=series.num_channels, length=0)
        state = State(network=network, foundation=self.foundation)
        model = Fitted(schema, statistics.scaler(), config, state)
        if verb == "evaluate" and task == "imputation":  # or it would know the hidden cells' range
            series = series.replace(values=series.values * np.nan)
        return (forecast if task == "forecasting" else impute).zero_shot(model, series)
