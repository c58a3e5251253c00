"""A run's metrics in words and rows, for the terminal and for the page."""

from collections.abc import Callable, Sequence
from functools import partial
from operator import itemgetter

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


def baselines(baseline: Metrics) -> list[Metrics]:
    others = "seasonal", "ridge", "classical", "linear"
    found = baseline, *(baseline[name] for name in others if name in baseline)
    return list({own["name"]: own for own in found}.values())


def scored_split(metrics: Metrics) -> str | None:
    return next((split for split in ("test", "validation") if metrics.get(split)), None)


def headline(metric: Metric, scores: Metrics, baseline: Metrics) -> str:
    """Returns one sentence, beside the strongest baseline that is no part of the model."""
    key, rivals = metric.key, baselines({k: x for k, x in baseline.items() if k != "linear"})
    rival = (max if metric.higher_is_better else min)(rivals, key=itemgetter(key))
    if metric.sentence:
        return metric.sentence.format(score=scores[key], baseline=rival[key], name=rival["name"])
    if metric.higher_is_better or not rival[key] > 0:
        theirs = f"{rival['name']} has {number(rival[key])}"
        return f"Its {metric.words} is {number(scores[key])}, where {theirs}."
    ratio = (scores[key] / rival[key]) ** (0.5 if metric.squared else 1)
    share = min(abs(ratio - 1), 0.99) if ratio < 1 else ratio - 1
    size = f"{share:.0%} {'smaller' if ratio < 1 else 'larger'} than"
    return f"Its errors are {size if share >= 0.005 else 'as large as'} those of {rival['name']}."


def verdict(metrics: Metrics, judged_by: Sequence[Metric]) -> list[str]:
    """Returns the headline, the figures behind it, and plain words if a baseline is not beaten."""
    split = scored_split(metrics)
    if split is None:
        return ["No data was held out, so the model has not been scored."]
    scores, others = metrics[split], baselines(metrics["baseline"])
    judged_by = [each for each in judged_by if each.key in scores]
    metric, lines = judged_by[0].key, [headline(judged_by[0], scores, metrics["baseline"])]
    for name, words, *_ in judged_by:
        against = "; ".join(f"{other['name']}: {number(other[name])}" for other in others)
        lines.append(f"{split.capitalize()} {words}: {number(scores[name])} ({against})")
    if further := [f"{FURTHER[key]} {number(scores[key])}" for key in FURTHER if key in scores]:
        lines.append(f"It has {', '.join(further)}.")
    if "coverage" in scores:
        lines.append(f"Its 90% intervals hold {scores['coverage']:.1%} of the readings.")
    if "network" in scores:
        alone = f"{judged_by[0].words} {number(scores['network'][metric])}"
        lines.append(f"It blends networks and closed forms. The networks alone have {alone}.")
    sign = -1 if judged_by[0].higher_is_better else 1
    if unbeaten := [x["name"] for x in others if sign * scores[metric] >= sign * x[metric]]:
        lines.append(f"The model is not better than {' or '.join(unbeaten)} on this data.")
        if "classical" in metrics["baseline"]:
            lines[-1] += " It combines such methods, since the best one is known only afterwards."
    if len(channels := scores.get("rmse_by_channel", {})) > 1:
        theirs = [other["rmse_by_channel"] for other in others]
        won = sum(all(channels[name] < rmse[name] for rmse in theirs) for name in channels)
        lines.append(f"It has the lowest error on {won} of {len(channels)} channels.")
    return lines


def advice(metrics: Metrics, judged_by: Sequence[Metric], config: ConfigDict) -> str:
    """Returns a line on what the networks add on validation data, to decide the next effort by."""
    scores = metrics.get("validation", {})
    if not config["model.network"] and config["effort"] != "quick":
        return ""  # the user's own choice, or one that the log has explained
    if not config["model.network"]:
        return "It has only closed forms. To add networks, use --effort=normal and a new workdir.\n"
    if not (alone := scores.get("closed_form")):
        return ""
    errors = [Metric("log_loss", "log loss"), *judged_by]  # accuracy is too coarse on few samples
    metric = next(each for each in errors if each.key in scores)
    whole, without = scores[metric.key], alone[metric.key]
    figures = f"{metric.words}: {number(whole)} with them, {number(without)} without"
    if whole > (1 + CLEAR_GAIN) * without:
        outlook = "do worse than the closed forms alone", "--effort=quick may serve you better"
    elif whole >= (1 - CLEAR_GAIN) * without:
        outlook = "add little or nothing to the closed forms", "More effort is unlikely to pay"
    elif config["effort"] == "thorough":
        outlook = "improve on the closed forms", "They are worth their time"
    else:
        outlook = "improve on the closed forms", "--effort=thorough may gain more"
    return f"The networks {outlook[0]}. Validation {figures}. {outlook[1]}.\n"


def tables(metrics: Metrics) -> list[list[list[str]]]:
    """Returns errors by kind of gap, by channel and by step ahead, each with its header row."""
    if (split := scored_split(metrics)) is None:
        return []
    scores, others = metrics[split], baselines(metrics["baseline"])

    def compared(
        title: str, of: Callable[[Metrics], Metrics], held: Metrics | None = None
    ) -> list[list[str]]:
        header = [title, "model", *(other["name"] for other in others)]
        rows = [[*header, *(["in 90% interval"] if held else []), ""]]
        for name, value in of(scores).items():
            theirs = [of(other)[name] for other in others]
            share = [f"{held[name]:.0%}"] if held else []
            remark = "" if value < min(theirs) else "not the lowest"
            rows.append([name, *map(number, (value, *theirs)), *share, remark])
        return rows

    result = [compared(title, itemgetter(key)) for key, title in TABLES.items() if key in scores]
    for kind, outage in scores.get("outages", {}).items():
        title = f"RMSE by channel, {kind} ({outage['steps']} steps)"
        held = outage.get("coverage_by_channel")
        result.append(compared(title, partial(_in_outages, kind), held))
    for key, title in (("mae_in_units", "MAE by steps ahead"), ("mase", "MASE by steps ahead")):
        if key in scores.get("by_step", {}):
            held = _some_steps("coverage", scores)
            result.append(compared(title, partial(_some_steps, key), held))
    if classes := scores.get("by_class"):
        cells = (
            [name, *(number(row[key]) if key in row else "" for key in BY_CLASS)]
            for name, row in classes.items()
        )
        result.append([["Class", *(key.replace("_", " ") for key in BY_CLASS)], *cells])
    return result


def _in_outages(kind: str, scores: Metrics) -> Metrics:
    return scores["outages"][kind]["rmse_by_channel"]


def _some_steps(key: str, scores: Metrics) -> Metrics:
    values = scores["by_step"].get(key, ())
    return {str(n): x for n, x in enumerate(values, 1) if n.bit_count() == 1 or n == len(values)}


def as_text(metrics: Metrics, judged_by: Sequence[Metric]) -> str:
    lines = [*verdict(metrics, judged_by), ""]
    for rows in tables(metrics):
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        for name, *cells in rows[: MOST_ROWS + 1]:
            aligned = [name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]
            lines.append("  ".join(aligned).rstrip())
        more = len(rows) - 1 - MOST_ROWS
        lines.append(f"… and {more} more, in the JSON\n" if more > 0 else "")
    return "\n".join(lines).rstrip()
