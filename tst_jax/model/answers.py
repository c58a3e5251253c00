"""What a model does with a `Series`, in original units."""

import numpy as np
from jaxtyping import Float

from tst_jax import tasks
from tst_jax.data import windows
from tst_jax.data.series import Series, Values
from tst_jax.data.windows import Spans, Windows
from tst_jax.errors import InputError
from tst_jax.formats.source import Source
from tst_jax.nn import methods
from tst_jax.tasks import labelled
from tst_jax.tasks.trained import TASK, Metrics, Trained
from tst_jax.training import batching

OVERLAP = 4  # windows over each step when their outputs are blended


def require(trained: Trained, action: str) -> None:
    """Refuses an action that the model was not trained for."""
    own = tasks.find(trained.task).METHOD
    able = {own: True, "impute": trained.imputer is not None, "embed": True}
    if not able.get(action):
        needs = {
            "predict": "--task=classification or regression",
            "impute": "--task=imputation or pretrain.epochs above 0",
            "forecast": "--task=forecasting",
        }
        can = " and ".join(name for name, possible in able.items() if possible)
        remedy = f" To {action}, train with {needs[action]}." if action in needs else ""
        raise InputError(
            f"This model was trained for {trained.task}: it can {can}, but not {action}.{remedy}"
        )


def prediction_windows(trained: Trained, source: Source) -> Windows:
    """One per sample or, for a model of labelled steps, one ending at each row of a table."""
    series = source.series
    if not trained.windowed:
        return labelled.whole_samples(trained.settings, series, Spans.whole(series))
    length = trained.arch.max_length
    if source.rows is not None:
        return windows.ending_at(series, source.rows[0], source.rows[1] + 1, length)
    labelled.require_length(trained.settings, series, series.lengths)
    return windows.ending_at(series, np.arange(len(series)), series.lengths, length)


def evaluate(trained: Trained, series: Series) -> dict[str, Metrics]:
    task = tasks.find(trained.task)
    found = task.examples(trained.settings, series, Spans.whole(series), scoring=True)
    if not len(found):
        raise InputError(
            f"{series.name} has nothing to score: "
            f"no {found.length} steps in a row with a known answer. Give more data."
        )
    return score(trained, found)


def score(trained: Trained, found: Windows) -> dict[str, Metrics]:
    """Beside the baselines; and the networks alone too, so that a closed-form fit hides nothing."""
    task = tasks.find(trained.task)
    test, baseline = task.score(trained, found)
    if trained.networks is not trained:
        test["network"] = task.score(trained.networks, found)[0]
    return {"test": test, "baseline": baseline}


def decide(trained: Trained, scored: Float[np.ndarray, "n outputs"]) -> np.ndarray:
    if trained.classes is not None:
        mixed = len(set(map(type, trained.classes))) > 1
        return np.array(trained.classes, object if mixed else None)[scored.argmax(axis=1)]
    return scored[:, 0] if scored.shape[1] == 1 else scored


def impute(trained: Trained, series: Series) -> Values:
    """The series' values with every gap filled. Padding stays NaN."""
    network = trained.imputer or TASK
    length = trained.architectures[network].max_length
    values = np.array(series.values, float)
    gaps = np.isnan(values) & (np.arange(values.shape[1]) < series.lengths[:, None])[..., None]
    found = windows.sliding(series, Spans.whole(series), length, max(1, length // OVERLAP))
    found = found[found.count(gaps.any(axis=2)) > 0]
    estimate = _blended(trained, methods.reconstruct, found, network, series.num_channels)
    np.copyto(values, trained.in_units(estimate, values), where=gaps)
    for channel in np.flatnonzero(trained.statistics.std == 0):  # nothing was learnt about these
        for own, gap, length in zip(
            values[..., channel], gaps[..., channel], series.lengths, strict=True
        ):
            if len(known := np.flatnonzero(~gap[:length])):
                own[gap] = np.interp(np.flatnonzero(gap), known, own[known])
    return values


def forecast(trained: Trained, series: Series) -> Float[np.ndarray, "samples horizon channels"]:
    """What follows the last step of each sample."""
    arch = trained.arch
    found = windows.ending_at(
        series, np.arange(len(series)), series.lengths + arch.horizon, arch.max_length
    )
    return trained.in_units(trained.all_outputs(methods.forecast, found), series.values)


def embedding_windows(trained: Trained, series: Series, overlap: int = 1) -> Windows:
    if not trained.windowed:
        return labelled.whole_samples(trained.settings, series, Spans.whole(series))
    window = trained.arch.max_length - trained.arch.horizon
    found = windows.sliding(series, Spans.whole(series), window, max(1, window // overlap))
    return Windows(series, found.spans, trained.arch.max_length)


def embed(trained: Trained, series: Series, per_step: bool) -> np.ndarray:
    """(samples, time, width), or else a row for each of `embedding_windows`."""
    if not per_step:
        return trained.all_outputs(methods.embed, embedding_windows(trained, series))
    arch = trained.arch
    width = arch.d_model * (arch.channels if arch.shared_channels else 1)
    return _blended(
        trained, methods.embed_steps, embedding_windows(trained, series, OVERLAP), TASK, width
    )


def _blended(
    trained: Trained, function: batching.Function, found: Windows, network: str, width: int
) -> np.ndarray:
    """Per-step outputs averaged over windows.

    Each fades out towards its ends, so there are no seams.
    """
    total = np.zeros((*found.series.values.shape[:2], width), np.float32)
    weight = np.zeros((*total.shape[:2], 1), np.float32)
    for part, outputs in trained.outputs(function, found, network):
        taper = np.sin(np.pi * (np.arange(outputs.shape[1]) + 0.5) / outputs.shape[1])[:, None] ** 2
        for sample, start, stop, output in zip(
            part.spans.sample, part.spans.start, part.spans.stop, outputs, strict=True
        ):
            total[sample, start:stop] += (taper * output)[: stop - start]
            weight[sample, start:stop] += taper[: stop - start]
    return np.divide(total, weight, out=total, where=weight > 0)
