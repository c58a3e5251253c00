"""A run's metrics in words and rows, for the terminal and for the page."""

from collections.abc import Iterator, Sequence

from ml_collections import ConfigDict

from tst_jax.core.job import Metric, Metrics
from tst_jax.errors import number

MOST_ROWS = 30
CLEAR_GAIN = 0.02  # of an error; weights that are chosen on the same data flatter by less
FURTHER = {
    "balanced_accuracy": "balanced accuracy", "macro_f1": "macro F1", "auroc": "AUROC",
    "average_precision": "average precision", "log_loss": "log loss", "mae_in_units": "MAE",
}  # fmt: skip
BY_CLASS = ("samples", "precision", "recall", "f1", "auroc", "average_precision")
TABLES = {"mse_by_gaps": "MSE by gaps", "rmse_by_channel": "RMSE by channel"}
BY_STEP = {"mae_in_units": "MAE by steps ahead", "mase": "MASE by steps ahead"}
# Further baselines that a job may give within its first. The last is a part of the model itself.
BASELINES = "seasonal", "ridge", "classical", "linear"
PRETRAINED = (
    "Such data often gains from a pre-trained model. --effort=thorough adds one, in a new workdir, "
    "and downloads 478 MB for it.\n"
)

Table = list[list[str]]  # with its header as the first row


def headline(metric: Metric, scores: Metrics, baseline: Metrics) -> str:
    """Compares a model with the strongest baseline that is no part of it.

    Args:
        metric: What they are compared by.
        scores: The model's.
        baseline: Those of the baselines.

    Returns:
        One sentence.
    """
    strongest = max if metric.higher_is_better else min
    rival = strongest(_baselines(baseline, BASELINES[:-1]), key=lambda other: other[metric.key])
    ours = scores[metric.key]
    theirs = rival[metric.key]
    name = rival["name"]
    if metric.sentence:
        return metric.sentence.format(score=ours, baseline=theirs, name=name)
    if metric.higher_is_better or not theirs > 0:
        return f"Its {metric.words} is {number(ours)}, where {name} has {number(theirs)}."
    change = (ours / theirs) ** (0.5 if metric.squared else 1) - 1
    size = f"{min(-change, 0.99):.0%} smaller than" if change < 0 else f"{change:.0%} larger than"
    return f"Its errors are {size if abs(change) >= 0.005 else 'as large as'} those of {name}."


def verdict(metrics: Metrics, judged_by: Sequence[Metric]) -> list[str]:
    """Puts a run's scores into words.

    Args:
        metrics: As in `metrics.json`.
        judged_by: The job's metrics. The first that was scored makes the headline.

    Returns:
        The headline, the figures behind it, and plain words if a baseline is not beaten.
    """
    split = "test" if metrics.get("test") else "validation"
    scores = metrics.get(split)
    if not scores:
        return ["No data was held out, so the model has not been scored."]
    others = _baselines(metrics["baseline"])
    judged_by = [metric for metric in judged_by if metric.key in scores]
    first = judged_by[0]
    lines = [headline(first, scores, metrics["baseline"])]
    for key, words, *_ in judged_by:
        against = "; ".join(f"{other['name']}: {number(other[key])}" for other in others)
        lines.append(f"{split.capitalize()} {words}: {number(scores[key])} ({against})")
    further = [f"{FURTHER[key]} {number(scores[key])}" for key in FURTHER if key in scores]
    if further:
        lines.append(f"It has {', '.join(further)}.")
    if "coverage" in scores:
        lines.append(f"Its 90% intervals hold {scores['coverage']:.1%} of the readings.")
    if "network" in scores:
        alone = f"{first.words} {number(scores['network'][first.key])}"
        lines.append(f"It blends networks and closed forms. The networks alone have {alone}.")
    if "pretrained" in scores:
        alone = f"{first.words} {number(scores['pretrained'][first.key])}"
        lines.append(f"Its pre-trained member alone has {alone}.")
    sign = -1 if first.higher_is_better else 1
    error = sign * scores[first.key]
    unbeaten = [other["name"] for other in others if error >= sign * other[first.key]]
    if unbeaten:
        lines.append(f"The model is not better than {' or '.join(unbeaten)} on this data.")
        if "classical" in metrics["baseline"]:
            lines[-1] += " It combines such methods, since the best one is known only afterwards."
    channels = scores.get("rmse_by_channel", {})
    if len(channels) > 1:
        theirs = [other["rmse_by_channel"] for other in others]
        won = sum(all(channels[name] < rmse[name] for rmse in theirs) for name in channels)
        lines.append(f"It has the lowest error on {won} of {len(channels)} channels.")
    return lines


def advice(
    metrics: Metrics, judged_by: Sequence[Metric], config: ConfigDict, gains: bool = False
) -> str:
    """Says what the networks add on validation data, to decide the next effort by.

    Args:
        metrics: As in `metrics.json`.
        judged_by: The job's metrics.
        config: The run's.
        gains: Whether its data is of the kind that a pre-trained member helps.

    Returns:
        Lines with their line breaks, or nothing.
    """
    alone = config["model.pretrained"] == "none"
    offer = PRETRAINED if gains and alone and config["effort"] != "thorough" else ""
    scores = metrics.get("validation", {})
    if config["effort"] == "quick" and not config["model.network"] and alone:
        remedy = "To add networks, use --effort=normal and a new workdir"
        return f"It has only closed forms. {remedy}.\n{offer}"
    if not (config["model.network"] and scores.get("closed_form")):
        return offer
    errors = [Metric("log_loss", "log loss"), *judged_by]  # accuracy is too coarse on few samples
    key, words, *_ = next(metric for metric in errors if metric.key in scores)
    whole = scores[key]
    without = scores["closed_form"][key]
    if whole > (1 + CLEAR_GAIN) * without:
        effect = "do worse than the closed forms alone"
        remedy = "--effort=quick may serve you better"
    elif whole >= (1 - CLEAR_GAIN) * without:
        effect = "add little or nothing to the closed forms"
        remedy = "More effort is unlikely to pay"
    else:
        effect = "improve on the closed forms"
        thorough = config["effort"] == "thorough"
        remedy = "They are worth their time" if thorough else "--effort=thorough may gain more"
    figures = f"{words}: {number(whole)} with them, {number(without)} without"
    return f"The networks {effect}. Validation {figures}." + (
        f"\n{offer}" if offer else f" {remedy}.\n"
    )


def tables(metrics: Metrics) -> Iterator[Table]:
    """Yields a run's errors by kind of gap, by channel, by step ahead and by class, if it has them.

    Args:
        metrics: As in `metrics.json`.
    """
    scores = metrics.get("test") or metrics.get("validation")
    if not scores:
        return
    others = _baselines(metrics["baseline"])
    methods = [scores, *others]
    names = ["model", *(other["name"] for other in others)]
    for key, title in TABLES.items():
        if key in scores:
            yield _compared([title, *names], [method[key] for method in methods], {})
    for kind, outage in scores.get("outages", {}).items():
        title = f"RMSE by channel, {kind} ({outage['steps']} rows)"
        errors = [method["outages"][kind]["rmse_by_channel"] for method in methods]
        yield _compared([title, *names], errors, outage.get("coverage_by_channel"))
    for key, title in BY_STEP.items():
        if key in scores.get("by_step", {}):
            errors = [_some_steps(method, key) for method in methods]
            yield _compared([title, *names], errors, _some_steps(scores, "coverage"))
    if scores.get("by_class"):
        table = [["Class", *(key.replace("_", " ") for key in BY_CLASS)]]
        for name, row in scores["by_class"].items():
            table.append([name, *(number(row[key]) if key in row else "" for key in BY_CLASS)])
        yield table


def as_text(metrics: Metrics, judged_by: Sequence[Metric]) -> str:
    """Returns the `verdict` and the first rows of the `tables`, aligned for a terminal."""
    lines = [*verdict(metrics, judged_by), ""]
    for rows in tables(metrics):
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        for name, *cells in rows[: MOST_ROWS + 1]:
            aligned = [name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]
            lines.append("  ".join(aligned).rstrip())
        more = len(rows) - 1 - MOST_ROWS
        lines.append(f"… and {more} more, in the JSON\n" if more > 0 else "")
    return "\n".join(lines).rstrip()


def _baselines(baseline: Metrics, keys: Sequence[str] = BASELINES) -> list[Metrics]:
    """Returns the scores of each distinct baseline."""
    listed = baseline, *(baseline[key] for key in keys if key in baseline)
    return list({scores["name"]: scores for scores in listed}.values())


def _compared(header: list[str], errors: list[Metrics], coverage: Metrics | None) -> Table:
    """Returns the model's errors, which come first, beside the baselines' and any coverage."""
    table = [[*header, *(["in 90% interval"] if coverage else []), ""]]
    for name in errors[0]:
        row = [column[name] for column in errors]
        share = [f"{coverage[name]:.0%}"] if coverage else []
        remark = "" if row[0] < min(row[1:]) else "not the lowest"
        table.append([name, *map(number, row), *share, remark])
    return table


def _some_steps(scores: Metrics, key: str) -> Metrics:
    """Returns a score at 1, 2, 4, 8 and so on steps ahead, and at the last."""
    values = scores["by_step"].get(key, ())
    return {str(n): x for n, x in enumerate(values, 1) if n.bit_count() == 1 or n == len(values)}
