"""A study's rows as a table and a figure, in which the seeds of a run are taken together.

Each public view is named after its study, and takes the rows of `results.csv`. In a figure, a
pale dot is one seed.
"""

import math
import re
from collections.abc import Iterable

import numpy as np
import pandas as pd
from matplotlib.ticker import PercentFormatter

from tst_jax import jobs
from tst_jax.core.plots import BLUE, GREY, ORANGE, Axes, Figure, literal, panels
from tst_jax.errors import number
from tst_jax.studies.designs import METHODS
from tst_jax.studies.results import Row

View = tuple[str, Figure]  # the table is Markdown
COLOURS = (BLUE, ORANGE, "#2f9e6e", "#8e5bb5", GREY, "#c23b52", "#222222")
MARKERS = tuple("osD^vPX")
# The test scores in Zerveas et al. (2021), tables 1 and 2: pre-trained, and from scratch.
PUBLISHED = {
    "AppliancesEnergy": (2.375, 2.228),
    "BeijingPM10Quality": (86.866, 91.344),
    "BeijingPM25Quality": (53.492, 60.357),
    "BenzeneConcentration": (0.494, 0.517),
    "IEEEPPG": (27.806, 25.042),
    "LiveFuelMoistureContent": (43.138, 42.607),
    "EthanolConcentration": (0.326, 0.337),
    "FaceDetection": (0.689, 0.681),
    "Handwriting": (0.359, 0.305),
    "Heartbeat": (0.776, 0.776),
    "InsectWingbeat": (0.687, 0.684),
    "JapaneseVowels": (0.997, 0.994),
    "PEMS-SF": (0.896, 0.919),
    "SelfRegulationSCP1": (0.922, 0.925),
    "SelfRegulationSCP2": (0.604, 0.589),
    "SpokenArabicDigits": (0.998, 0.993),
    "UWaveGestureLibrary": (0.913, 0.903),
}


def sweep(rows: list[Row]) -> View:
    """Returns a line and a row of dots for each combination of values."""
    groups = [row.group for row in rows]
    runs = _runs(sorted(rows, key=lambda row: groups.index(row.group)))
    figure, axis = _with_rows(runs.group + " = " + runs.variant, runs.label[0])
    for place, scores in enumerate(runs.scores):
        axis.plot(scores, [place] * len(scores), "o", color=BLUE, alpha=0.3, ms=5)
        axis.plot(np.mean(scores), place, "|", color=BLUE, ms=14, mew=2.5)
    return _listing(runs, "Keys", "Values"), figure


def tune(rows: list[Row]) -> View:
    """Returns a line for each trial, and the best validation score as the search went on."""
    metric = jobs.metrics()[rows[0].metric]
    trials = [row for row in rows if row.group.startswith("trial")]
    scores = pd.Series({int(row.group.split()[1]): row.validation for row in trials}).sort_index()
    best = scores.cummax() if metric.higher_is_better else scores.cummin()
    figure, (axis,) = panels(1, 1, (6, 3.4))
    axis.plot(scores, "o", color=BLUE, label="trial")
    axis.plot(best, drawstyle="steps-post", color=ORANGE, label="best so far")
    axis.set(xlabel="trial", ylabel=f"validation {metric.words}")
    axis.locator_params("x", integer=True, min_n_ticks=1)
    axis.legend(frameon=False)
    return _listing(_runs(rows), "Run", "Settings"), figure


def labels(rows: list[Row]) -> View:
    """Returns the score against the share of the labels."""
    return _shares(rows, "Labels used", "Start")


def unlabelled(rows: list[Row]) -> View:
    """Returns the score against the share of the samples that were pre-trained on."""
    return _shares(rows, "Samples pre-trained on", "Then trained on")


def benchmark(rows: list[Row]) -> View:
    """Returns a line for each data set, a column for each method, and averages below them.

    A method that lacks a data set is left out of the averages over it.
    """
    runs = _runs(rows).sort_values(["is_share", "group"], kind="stable")
    data_sets = runs.groupby("group", sort=False).last()
    methods = [method for method in METHODS if method in runs.variant.values]
    by_method = runs.pivot(index="group", columns="variant").loc[data_sets.index]
    errors = by_method.error.reindex(columns=methods)
    table = by_method.summary.reindex(columns=methods).fillna("not run")
    table.insert(0, "Metric", data_sets.label)
    table["Published"] = [" / ".join(map(number, PUBLISHED.get(name, ()))) for name in table.index]

    complete = errors.dropna(axis=1)
    for title, values, form in (
        ("Mean accuracy", 1 - errors[data_sets.is_share].dropna(axis=1), "{:.3f}"),
        ("Average rank", complete.round(6).rank(axis=1), "{:.2f}"),
        ("Relative difference", relative_differences(complete), "{:+.3f}"),
    ):
        if values.size:
            table.loc[title] = {"Metric": f"over {len(values)}", **values.mean().map(form.format)}
    text = _markdown(["Data set", *table], table.fillna("").reset_index())

    figure, axis = _with_rows(errors.index, "error against the mean of all methods")
    axis.set_prop_cycle(color=COLOURS, marker=MARKERS)
    shifts = np.linspace(-0.25, 0.25, len(methods) + 2)[1:-1]  # so that ties stay visible
    for (method, column), shift in zip(relative_differences(errors).items(), shifts, strict=True):
        axis.plot(column.to_numpy(), np.arange(len(column)) + shift, ls="", ms=5, label=method)
    axis.axvline(0, color=GREY, lw=0.8)
    axis.xaxis.set_major_formatter(PercentFormatter(1))
    figure.legend(frameon=False, loc="outside upper center", ncols=6)
    return text, figure


def relative_differences(errors: pd.DataFrame) -> pd.DataFrame:
    """Returns each method's error against the mean of all on the same data set, as in the paper.

    Args:
        errors: A row for each data set, and a column for each method.

    Returns:
        The same shape. -0.1 is a tenth less error than the mean.
    """
    mean = errors.mean(axis=1)
    return errors.sub(mean, axis=0).div(mean.where(mean > 0, 1), axis=0)


def _shares(rows: list[Row], share_title: str, variant_title: str) -> View:
    """Returns a line for each run, and a curve for each variant through its mean scores."""
    runs = _runs(rows)
    runs["share"] = runs.group.str.removesuffix("%").astype(float)
    runs = runs.sort_values(["share", "variant"])
    figure, (axis,) = panels(1, 1, (6, 3.4))
    axis.set_prop_cycle(color=COLOURS, marker=MARKERS)
    for variant, points in runs.groupby("variant", sort=False):
        (line,) = axis.plot(points.share, points.scores.map(np.mean), label=variant)
        seeds = points.explode("scores")
        axis.scatter(seeds.share, seeds.scores, 14, line.get_color(), alpha=0.3)
    axis.set(xlabel=f"{share_title.lower()} (%)", ylabel=runs.label[0])
    axis.legend(frameon=False)
    return _listing(runs, share_title, variant_title), figure


def _with_rows(names: pd.Series | pd.Index, label: str) -> tuple[Figure, Axes]:
    """Returns an empty figure with a row for each name, from the top down."""
    figure, (axis,) = panels(1, 1, (8, 1.5 + 0.33 * len(names)))
    axis.set_yticks(range(len(names)), [literal(name, 60) for name in names])
    axis.set(xlabel=label, ylim=(len(names) - 0.5, -0.5))
    axis.grid(axis="y", alpha=0.25)
    return figure, axis


def _runs(rows: list[Row]) -> pd.DataFrame:
    """Returns a line for each group and variant, in the order of their first rows."""
    places = pd.DataFrame(rows).groupby(["group", "variant"], sort=False)
    return pd.DataFrame(_over_seeds(seeds) for _, seeds in places)


def _over_seeds(seeds: pd.DataFrame) -> dict[str, object]:
    """Sums up the rows of one run. It is judged by its test score, if it has one."""
    first = seeds.iloc[0]
    metric = jobs.metrics()[first.metric]
    is_share = metric.higher_is_better  # as an accuracy is; the other metrics are errors
    texts = {split: _mean_and_spread(seeds[split], is_share) for split in ("validation", "test")}
    split = "test" if texts["test"] else "validation"
    scores = seeds[split].dropna()
    seconds = f"{seeds.seconds.mean():.0f}"
    return {
        **first,
        **texts,
        "seeds": str(len(seeds)),
        "seconds": seconds,
        "scores": scores.tolist(),
        "label": f"{split} {metric.words}",
        "is_share": is_share,
        "error": 1 - scores.mean() if is_share else scores.mean(),
        "summary": f"{texts[split]} ({seconds} s)",
    }


def _mean_and_spread(scores: pd.Series, is_share: bool) -> str:
    """Returns the mean as text, with the sample standard deviation if there are several seeds."""
    if not scores.count():
        return ""
    mean = scores.mean()
    four_digits = max(0, 3 - math.floor(math.log10(mean or 1)))
    decimals = 3 if is_share else four_digits
    spread = f" ± {scores.std():.{decimals}f}" if scores.count() > 1 else ""
    return f"{mean:.{decimals}f}{spread}"


def _listing(runs: pd.DataFrame, *titles: str) -> str:
    """Returns a table with a line for each run. `titles` head its group and its variant."""
    name = jobs.metrics()[runs.metric[0]].words
    return _markdown(
        [*titles, f"Validation {name}", f"Test {name}", "Seeds", "Epochs", "Seconds"],
        runs[["group", "variant", "validation", "test", "seeds", "epochs", "seconds"]],
    )


def _markdown(header: Iterable[str], table: pd.DataFrame) -> str:
    """Returns a Markdown table, padded so that it reads well in a terminal too."""
    lines = [list(map(_escaped, line)) for line in (header, *table.values)]
    widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "".join(f"| {' | '.join(map(str.ljust, line, widths))} |\n" for line in lines)


def _escaped(cell: str) -> str:
    """Returns users' text on one line, with nothing in it that Markdown would act on."""
    return re.sub(r"[\\|<>\[\]*`&]", r"\\\g<0>", " ".join(cell.split()))
