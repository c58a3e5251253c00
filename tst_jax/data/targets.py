"""Which channels of a series are forecast, and which are known beforehand."""

import logging
from collections.abc import Sequence

import numpy as np
from ml_collections import ConfigDict

from tst_jax.data.series import Series, Steps, channel_number, folded
from tst_jax.errors import InputError, listing

log = logging.getLogger(__name__)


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


def warn_of_blank_plans(config: ConfigDict, series: Series) -> None:
    """A column of discounts that is blank on ordinary days would seem to be always on."""
    targets, known = channels_of(config, series)
    if not known:
        return
    plans = series.values[..., list(known)][target_steps(series, targets)]
    sparse = (2 * np.isnan(plans).sum(axis=0) > len(plans)) & ~(plans == 0).any(axis=0)
    if sparse.any():
        log.warning(
            "%s has mostly empty cells in %s. They count as unknown, and are interpolated. If they "
            "mean that nothing happened, write 0 in them and train again.",
            series.name, listing(np.take(series.channel_names, known)[sparse]),
        )  # fmt: skip
