"""Figures that compare runs. A pale dot is one seed."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from tst_jax.core.plots import BLUE, GREY, ORANGE, literal, panels

COLOURS = (BLUE, ORANGE, "#2f9e6e", "#8e5bb5", GREY, "#c23b52", "#222222")
MARKERS = tuple("osD^vPX")


def dots(scores: pd.Series, label: str) -> Figure:
    """Returns a row of dots for each run, with a stroke at their mean.

    Args:
        scores: A list of its seeds' scores, by the name of each run.
        label: What the scores are.
    """
    figure, (axis,) = panels(1, 1, (8, 1.2 + 0.3 * len(scores)))
    for place, values in enumerate(scores):
        axis.plot(values, [place] * len(values), "o", color=BLUE, alpha=0.3, ms=5)
        axis.plot(np.mean(values), place, "|", color=BLUE, ms=14, mew=2.5)
    axis.set_yticks(range(len(scores)), [literal(name, 60) for name in scores.index])
    axis.set(xlabel=label, ylim=(len(scores) - 0.5, -0.5))
    axis.grid(axis="y", alpha=0.25)
    return figure


def curves(runs: pd.DataFrame, x_label: str, y_label: str) -> Figure:
    """Returns a curve for each variant, through its mean score at each share.

    Args:
        runs: Each run's `variant`, its `share`, and a list of its seeds' `scores`.
        x_label: What the shares are of.
        y_label: What the scores are.
    """
    figure, (axis,) = panels(1, 1, (6, 3.4))
    axis.set_prop_cycle(color=COLOURS, marker=MARKERS)
    for variant, points in runs.groupby("variant", sort=False):
        (line,) = axis.plot(points.share, points.scores.map(np.mean), label=variant)
        seeds = points.explode("scores")
        axis.scatter(seeds.share, seeds.scores, 14, line.get_color(), alpha=0.3)
    axis.set(xlabel=x_label, ylabel=y_label)
    axis.legend(frameon=False)
    return figure


def search(scores: Mapping[int, float], higher_is_better: bool, label: str) -> Figure:
    """Returns a dot for each trial, and a line for the best score so far.

    Args:
        scores: By the number of each trial.
        higher_is_better: Which way the best lies.
        label: What the scores are.
    """
    figure, (axis,) = panels(1, 1, (6, 3.4))
    trials, values = zip(*sorted(scores.items()), strict=True)
    best = (np.maximum if higher_is_better else np.minimum).accumulate(values)
    axis.plot(trials, values, "o", color=BLUE, label="trial")
    axis.step(trials, best, where="post", color=ORANGE, label="best so far")
    axis.set(xlabel="trial", ylabel=label)
    axis.xaxis.set_major_locator(MaxNLocator(integer=True))
    axis.legend(frameon=False)
    return figure


def differences(table: pd.DataFrame) -> Figure:
    """Returns a row for each data set, with a mark for each method.

    Args:
        table: Relative differences of error, with data sets as rows and methods as columns.
    """
    figure, (axis,) = panels(1, 1, (8, 1.6 + 0.35 * len(table)))
    axis.set_prop_cycle(color=COLOURS, marker=MARKERS)
    shifts = np.linspace(-0.25, 0.25, len(table.columns) + 2)[1:-1]  # so that ties stay visible
    for (method, column), shift in zip(table.items(), shifts, strict=True):
        axis.plot(column.to_numpy(), np.arange(len(table)) + shift, ls="", ms=5, label=method)
    axis.axvline(0, color=GREY, lw=0.8)
    axis.set_yticks(range(len(table)), [literal(name, 30) for name in table.index])
    axis.set(xlabel="error against the mean of all methods", ylim=(len(table) - 0.5, -0.5))
    axis.xaxis.set_major_formatter(PercentFormatter(1))
    axis.grid(axis="y", alpha=0.25)
    figure.legend(frameon=False, loc="outside upper center", ncols=6)
    return figure
