"""A run's metrics in words and rows, for the terminal and for the page."""

from typing import Any

Metrics = dict[str, Any]
MOST_ROWS = 30
METRIC_NAMES = {"accuracy": "accuracy", "rmse": "RMSE", "mse": "MSE (standardised)"}


def main_metric(scores: Metrics) -> str:
    return next(name for name in METRIC_NAMES if name in scores)


def higher_is_better(metric: str) -> bool:
    return metric == "accuracy"


def number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1e4 else f"{value:.4g}"


def baselines(baseline: Metrics) -> list[Metrics]:
    return [baseline, *(baseline[name] for name in ("seasonal", "ridge") if name in baseline)]


def scored_split(metrics: Metrics) -> str | None:
    return next((split for split in ("test", "validation") if metrics.get(split)), None)


def verdict(metrics: Metrics) -> list[str]:
    """The result beside its baselines, and plain words if it does not beat them."""
    split = scored_split(metrics)
    if split is None:
        return ["No data was held out, so the model has not been scored."]
    scores, others = metrics[split], baselines(metrics["baseline"])
    metric = main_metric(scores)
    against = "; ".join(f"{other['name']}: {number(other[metric])}" for other in others)
    lines = [f"{split.capitalize()} {METRIC_NAMES[metric]}: {number(scores[metric])} ({against})"]
    if "network" in scores:
        alone = number(scores["network"][metric])
        lines.append(f"That is with a closed-form fit. The networks alone have {alone}.")
    sign = -1 if higher_is_better(metric) else 1
    if unbeaten := [
        other["name"] for other in others if sign * scores[metric] >= sign * other[metric]
    ]:
        lines.append(f"The model is not better than {' or '.join(unbeaten)} on this data.")
    if len(channels := scores.get("rmse_by_channel", {})) > 1:
        won = sum(
            value < min(other["rmse_by_channel"][name] for other in others)
            for name, value in channels.items()
        )
        lines.append(f"It has the lowest error on {won} of {len(channels)} channels.")
    return lines


def tables(metrics: Metrics) -> list[list[list[str]]]:
    """Errors by kind of gap and by channel, each table with its header row."""
    split = scored_split(metrics)
    found = []
    for key, title in (("mse_by_gaps", "MSE by gaps"), ("rmse_by_channel", "RMSE by channel")):
        if split and key in metrics[split]:
            others = baselines(metrics["baseline"])
            rows = [[title, "model", *(other["name"] for other in others), ""]]
            for name, value in metrics[split][key].items():
                theirs = [other[key][name] for other in others]
                remark = "" if value < min(theirs) else "not better"
                rows.append([name, *map(number, (value, *theirs)), remark])
            found.append(rows)
    return found


def as_text(metrics: Metrics) -> str:
    lines = []
    for rows in tables(metrics):
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        for name, *cells in rows[: MOST_ROWS + 1]:
            aligned = [name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]
            lines.append("  ".join(aligned).rstrip())
        more = len(rows) - 1 - MOST_ROWS
        lines.append(f"… and {more} more, in the JSON\n" if more > 0 else "")
    return "\n".join(lines + verdict(metrics))
