"""From a scaled series with gaps to what the encoder reads."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from tst_jax.core.gaps import Cells, PerChannel, Seen, Valid, instance_statistics, interpolate
from tst_jax.jobs.impute import autoregression as fill
from tst_jax.linear import LINEAR_FILLS, released
from tst_jax.nn.architecture import Architecture

Calendar = Float[Array, "batch time 2*cycles"]


class Prepared(NamedTuple):
    inputs: Cells  # the encoder's
    filled: Cells  # the series without gaps, as (x - centre) / spread
    valid: Valid
    centre: PerChannel
    spread: PerChannel
    calendar: Calendar
    linear: fill.Fill | released.Fill | None = None


def prepare(
    arch: Architecture,
    fit: PyTree,
    x: Cells,
    valid: Valid,
    hidden: Seen | None = None,
    training: bool = False,
) -> Prepared:
    """Hidden cells and padding are dropped first, so nothing later can depend on them."""
    steps = arch.max_length if arch.head == "steps" else arch.window  # others read no horizon
    hidden = jnp.zeros(x.shape, bool) if hidden is None else hidden
    calendar, valid = calendar_of(arch, x)[:, :steps], valid[:, :steps]
    x, hidden = (a[:, :steps, : arch.channels] for a in (x, hidden))
    if arch.inputs.shared_channels:
        valid = jnp.repeat(valid, x.shape[2], axis=0)
        x, hidden = (a.swapaxes(1, 2).reshape(-1, a.shape[1], 1) for a in (x, hidden))
    real = valid[..., None]
    seen = real & ~hidden & ~jnp.isnan(x)
    x = jnp.where(seen, x, 0)

    if arch.inputs.fill in LINEAR_FILLS:
        linear: fill.Fill | released.Fill
        if arch.inputs.fill == "linear":
            linear = released.apply(fit, x, seen, arch.season)
        else:
            linear = fill.apply(arch.fill_problem, fit, x, seen, valid, calendar, training)
        centre, spread = instance_statistics(linear.values, real, arch.inputs.instance_norm)
        filled = (linear.values - centre) / spread * real
        inputs = jnp.concatenate([*linear.views(filled), calendar], -1) * real
        return Prepared(inputs, filled, valid, centre, spread, calendar, linear)
    centre, spread = instance_statistics(x, seen, arch.inputs.instance_norm)
    filled = (x - centre) / spread
    filled = (filled if arch.runtime.gapless else interpolate(filled, seen)) * real
    if arch.inputs.fill == "zeros":
        inputs = filled = jnp.where(hidden, 0, filled)
    else:
        inputs = jnp.concatenate([filled, real & ~seen], axis=-1)
    return Prepared(inputs, filled, valid, centre, spread, calendar)


def restore(arch: Architecture, given: Prepared, cells: Cells) -> Cells:
    """Undoes what `prepare` did to each sample's level, and to shared channels."""
    cells = cells * given.spread + given.centre
    if arch.inputs.shared_channels:
        return cells.reshape(-1, arch.channels, cells.shape[1]).swapaxes(1, 2)
    return cells


def calendar_of(arch: Architecture, x: Cells) -> Calendar:
    """The columns after the channels. Series without timestamps have none, and get zeros."""
    given = jnp.nan_to_num(x[..., arch.channels :])
    return jnp.pad(given, ((0, 0), (0, 0), (0, 2 * len(arch.periods.cycles) - given.shape[2])))
