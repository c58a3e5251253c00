"""Which channels of a series are forecast, and which are known beforehand."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from ml_collections import ConfigDict

from tst_jax.errors import InputError, listing
from tst_jax.series.series import Series, Steps, channel_number, folded


def channels_of(config: ConfigDict, series: Series) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Those to forecast, and those whose future is known."""
    names, data = series.channel_names, config.data
    known = {i for name in data.known_columns for i in _with_categories(names, name)}
    static = {i for name in data.static_columns for i in _with_categories(names, name)}
    named = [channel_number(names, name, "data.target_column") for name in data.target_column or ()]
    rest = [i for i in range(len(names)) if i not in known | static]
    targets = tuple(dict.fromkeys(named or rest))
    if not targets or (known | static) & set(targets):
        raise InputError(
            "A channel cannot be both forecast and known beforehand. Take the target out of "
            "data.known_columns and data.static_columns."
        )
    return targets if targets != tuple(range(len(names))) else (), tuple(sorted(known))


def _with_categories(names: Sequence[str], column: str) -> list[int]:
    places = [i for i, name in enumerate(names) if folded(name).startswith(f"{folded(column)}=")]
    return places or [channel_number(names, column, "data.known_columns")]


def target_steps(series: Series, targets: Sequence[int]) -> Steps:
    """Where some target has a reading."""
    if not targets:
        return series.observed_steps
    return ~np.isnan(series.values[..., list(targets)]).all(axis=2)


def require_filled_plans(config: ConfigDict, series: Series) -> None:
    """A column of discounts that is blank on ordinary days would seem to be always on."""
    targets, known = channels_of(config, series)
    plans = series.values[..., list(known)][target_steps(series, targets)]
    names = (series.channel_names[channel] for channel in known)
    if sparse := [name for name, plan in zip(names, plans.T, strict=True) if _may_omit_zeros(plan)]:
        raise InputError(
            f"{series.name} has mostly empty cells in {listing(sparse)}, which could mean that "
            "nothing happened or that the number is unknown. Write 0 in them, or the number."
        )


def _may_omit_zeros(plan: Float[np.ndarray, " steps"]) -> bool:
    """A measurement that is taken now and then follows on from the last, and is interpolated."""
    given = plan[~np.isnan(plan)]
    if not 0 < 2 * len(given) < len(plan) or (given == 0).any():
        return False
    return bool(np.square(np.diff(given)).sum() >= np.square(given - given.mean()).sum() - 1e-9)
