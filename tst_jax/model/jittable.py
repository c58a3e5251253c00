"""A model as `(variables, x, calendar) -> y` in original units, for use inside other JAX code."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from tst_jax import tasks
from tst_jax.core.gaps import Cells
from tst_jax.errors import InputError
from tst_jax.model import answers
from tst_jax.nn import Architecture, methods
from tst_jax.trained import TASK, Trained, detection, estimates, filling, forecasts

Calendar = Float[Array, "#batch time features"]


class PureFunction(Protocol):
    def __call__(self, variables: PyTree, x: Cells, calendar: Calendar | None = None) -> Array: ...


def input_length(trained: Trained, action: str) -> int:
    """Of one window. A forecast from known inputs takes the horizon's rows too."""
    arch = trained.architectures[_network(trained, action)]
    if action == "detect":
        return detection.MARGIN
    if action != "forecast":
        return arch.window
    return (arch.history or arch.window) + arch.horizon * bool(arch.roles.known)


def calendar_shape(trained: Trained, action: str, time: int) -> tuple[int, int]:
    """For `time` steps of input. A forecast's calendar covers the horizon too."""
    arch = trained.architectures[_network(trained, action)]
    ahead = arch.horizon if action == "forecast" and not arch.roles.known else 0
    return time + ahead, 2 * len(arch.calendar)


def pure_function(
    trained: Trained,
    action: str,
    quantiles: object = None,
    backend: str | None = None,
    causal: bool = False,
) -> tuple[PureFunction, PyTree]:
    answers.require(trained, action)
    if action == "explain":
        raise InputError("explain has no pure function. Call model.explain(x).")
    if causal and action != "detect":
        raise InputError(f"Only detect can be made causal. Leave that out to {action}.")
    if quantiles is not None and action not in ("impute", "forecast"):
        raise InputError(f"Quantiles are for impute and forecast. Leave them out to {action}.")
    network, levels = _network(trained, action), answers.levels_for(trained, quantiles)
    arch = trained.architectures[network].replace(backend=backend)

    def function(variables: PyTree, x: Cells, calendar: Calendar | None = None) -> Array:
        dated, calendar = calendar is not None, _checked(trained, action, x, calendar)
        call, x = _Call(trained, arch, variables, calendar), jnp.asarray(x, jnp.float32)
        if action == "detect":
            return detection.apply(trained, variables, x, calendar, dated, causal).max(axis=2)
        if action in ("predict", "embed"):
            return call.by_window(action, x) if trained.windowed else call.by_sample(action, x)
        value, *bands = call.impute(x, levels) if action == "impute" else call.forecast(x, levels)
        return jnp.stack(bands, axis=-1) if bands else value

    if action == "detect":
        return function, detection.variables(trained)
    return function, trained.variables[network]


@dataclass(frozen=True)
class _Call:
    """Each method cuts the same windows as the `Model` method of its name."""

    trained: Trained
    arch: Architecture
    variables: PyTree
    calendar: Calendar

    def impute(self, x: Cells, levels: Sequence[float]) -> list[Cells]:
        trained, arch, time = self.trained, self.arch, x.shape[1]
        channels = filling.Channels.of(trained)
        given, slack = filling.trusted(trained, x), max(time - arch.window, 0)
        starts = np.arange(0, slack + estimates.hop(arch), estimates.hop(arch)).clip(max=slack)
        taper = filling.taper(arch.max_length)[:time].astype(np.float32)
        weight = np.zeros((time, 1), np.float32)
        np.add.at(weight, starts[:, None] + np.arange(len(taper)), taper)

        def add(total: Cells, start: Array) -> tuple[Cells, None]:
            outputs = methods.reconstruct(arch, self.variables, *self._window(given, start))
            steps = start + np.arange(len(taper))
            return total.at[:, steps].add(taper * trained.by_channel(outputs)[:, :time]), None

        nothing = jnp.zeros_like(x, shape=(*x.shape[:2], methods.reconstruction_width(arch)))
        outputs = jax.lax.scan(add, nothing, jnp.array(starts))[0] / weight
        fills = channels.fills(*filling.in_units(trained, outputs, given), given, levels)
        return [jnp.where(jnp.isnan(x), fill, x) for fill in fills]

    def forecast(self, x: Cells, levels: Sequence[float]) -> list[Any]:
        trained, arch, time = self.trained, self.arch, self.calendar.shape[1]
        history = arch.history or arch.window

        def ending(a: Cells) -> Cells:
            padding = ((0, 0), (history + arch.horizon, time - a.shape[1]), (0, 0))
            return jnp.pad(a, padding, constant_values=jnp.nan)[:, -history - arch.horizon :]

        cells = forecasts.screened(trained, ending(x)) if arch.history else ending(x)
        recent = replace(self, calendar=ending(self.calendar))._window(cells, history - arch.window)
        if not arch.history:
            outputs = methods.forecast(arch, self.variables, *recent)
            return forecasts.of_network(trained, outputs, cells[:, :history], levels)
        members = forecasts.members(trained, cells, lambda f: f(arch, self.variables, *recent))
        return forecasts.combined(trained, members, levels)

    def by_window(self, action: str, x: Cells) -> Array:
        """More steps than a window give a prediction for each, or an embedding for each window."""
        time, window = x.shape[1], self.arch.window
        if time <= window:
            return self._answer(
                action, self._outputs(action, x, (time - window) * (action == "predict"))
            )
        starts = np.arange(0, time, window).clip(max=time - window)
        starts = np.arange(time) + 1 - window if action == "predict" else starts
        outputs = jax.lax.map(lambda start: self._outputs(action, x, start), starts)
        return self._answer(action, outputs.swapaxes(0, 1))

    def by_sample(self, action: str, x: Cells) -> Array:
        """A sample ends at its last reading. A long one has the mean over pieces that overlap."""
        x, length = x[:, : self.trained.config["data.max_steps"]], self.arch.max_length
        steps, hop = jnp.arange(x.shape[1]), max(1, length // 2)
        stop = 1 + jnp.where(jnp.isnan(x).all(axis=2), 0, steps).max(axis=1, keepdims=True)
        slack = jnp.maximum(stop - length, 0)

        def piece(start: Array) -> tuple[Array, Array]:
            return self._outputs(action, x, jnp.minimum(start, slack), stop), start < slack + hop

        outputs, real = jax.lax.map(piece, np.arange(0, max(x.shape[1] - length, 0) + hop, hop))
        return self._answer(action, (outputs * real).sum(axis=0) / real.sum(axis=0))

    def _outputs(
        self, action: str, x: Cells, start: Array | int, stop: Array | None = None
    ) -> Array:
        method = methods.embed if action == "embed" else methods.predict
        return method(self.arch, self.variables, *self._window(x, start, stop))

    def _answer(self, action: str, outputs: Array) -> Array:
        answer = tasks.find(self.trained.task).answer
        return outputs if action == "embed" else answer(self.trained, outputs, None)

    def _window(
        self, x: Cells, start: Int[Array, "#batch 1"] | int, stop: Array | None = None
    ) -> tuple[Cells, Array]:
        """As `feed.inputs`: steps before the first are missing, and those from `stop` padding."""
        shape = (x.shape[0], self.arch.max_length)
        steps = jnp.broadcast_to(start + jnp.arange(shape[1]), shape)
        valid = steps < (x.shape[1] if stop is None else stop)

        def cut(a: Cells) -> Cells:
            cells = jnp.take_along_axis(a, steps[..., None], axis=1, mode="clip")
            return jnp.where((valid & (steps >= 0))[..., None], cells, jnp.nan)

        columns = self.trained.input_scaler.apply(cut(x)), cut(self.calendar)
        return jnp.concatenate(columns, axis=-1, dtype=jnp.float32), valid


def _checked(trained: Trained, action: str, x: Cells, calendar: Calendar | None) -> Calendar:
    """The calendar for each sample; all missing, if none was given."""
    if x.ndim != 3 or not x.shape[1] or x.shape[2] != trained.arch.channels:
        raise InputError(
            f"x has shape {x.shape}. It should be (batch, time, {trained.arch.channels} channels)."
        )
    shape = calendar_shape(trained, action, x.shape[1])
    if calendar is None:
        calendar = jnp.full((1, *shape), jnp.nan)
    if calendar.shape not in ((1, *shape), (x.shape[0], *shape)):
        ahead = ", the times to forecast included" if action == "forecast" else ""
        raise InputError(
            f"The calendar has shape {calendar.shape}. It should be (batch, {shape[0]}, "
            f"{shape[1]}): give model.calendar(times)[None] for {shape[0]} times{ahead}."
        )
    return jnp.broadcast_to(jnp.asarray(calendar, jnp.float32), (x.shape[0], *shape))


def _network(trained: Trained, action: str) -> str:
    return (trained.imputer or TASK) if action == "impute" else TASK
