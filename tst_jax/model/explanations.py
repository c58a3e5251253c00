"""How much each cell speaks for a prediction, by taking stretches of each channel away.

That needs no gradient, so it also sees what the closed forms' counts and quantiles respond to.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Float

from tst_jax import tasks
from tst_jax.errors import InputError, listing
from tst_jax.io.source import Source
from tst_jax.model import answer_tables, answers
from tst_jax.series.series import Values
from tst_jax.series.windows import Spans, Windows
from tst_jax.trained import Trained

REMOVALS, FEWEST_STRETCHES = 64, 4  # that each sample's channels share; and for each channel
BATCH_CELLS, BATCH_COPIES = 2**22, 2048

Progress = Callable[[str, int, int], None]


@dataclass(frozen=True, eq=False)
class Explanation:
    trained: Trained
    source: Source
    target: int  # of a regressor
    weights: Values

    @property
    def names(self) -> tuple[str, ...]:
        return self.trained.names_in(self.source.series)

    @property
    def array(self) -> np.ndarray:
        return self.source.origin.shaped(self.weights).astype(np.float32)

    @property
    def shares(self) -> Float[np.ndarray, " channels"]:
        """Of all the weight, whatever its sign."""
        totals = abs(self.weights).sum(axis=(0, 1), dtype=float)
        return totals / (totals.sum() or 1)

    def table(self) -> pd.DataFrame:
        sample, step = self.source.rows or Spans.whole(self.source.series).steps
        names = (f"{name}_weight" for name in self.names)
        columns = dict(zip(names, self.weights[sample, step].T, strict=True))
        return pd.DataFrame(answer_tables.keys(self.source, sample, step) | columns)


def explain(
    trained: Trained, source: Source, target: str | int | None, progress: Progress | None = None
) -> Explanation:
    """A cell that several windows read has the sum of its weights in them."""
    number, windows = _target_number(trained, target), answers.prediction_windows(trained, source)
    length = max(int(windows.spans.sizes.max()), windows.length)
    channels = source.series.num_channels
    together = max(1, _batch_size((length, channels)) // (channels * _stretches(channels)))
    weights = np.zeros(source.series.values.shape, np.float32)
    for first in range(0, len(windows), together):
        some = Windows(source.series, windows.spans[first : first + together], length)
        own = _weights(trained, some, number)
        window, step, channel = cells = np.nonzero(own)
        spans = some.spans[window]
        np.add.at(weights, (spans.sample, spans.start + step, channel), own[cells])
        if progress:
            progress("Explaining predictions", first + len(some), len(windows))
    return Explanation(trained, source, number, weights)


def _weights(trained: Trained, windows: Windows, target: int) -> Values:
    """A stretch's effect is shared among its cells by how far each was moved."""
    plain, sizes = windows.as_series(), windows.spans.sizes
    unusual = np.nan_to_num(plain.values - _usual(trained, windows.length)).swapaxes(1, 2)
    tents = _tents(sizes, _stretches(plain.num_channels), windows.length)
    moves = tents[:, :, None] * unusual[:, None]
    sample, _, channel = removals = np.nonzero(moves.any(axis=3))
    moves, weights = moves[removals], np.zeros_like(unusual)

    def outputs(owners: np.ndarray, channel: np.ndarray | int, moves: np.ndarray) -> np.ndarray:
        values, times = plain.values[owners], None if plain.times is None else plain.times[owners]
        values[np.arange(len(owners)), :, channel] -= moves
        copies = plain.replace(values=values, lengths=sizes[owners], times=times)
        return trained.predicted(Windows(copies, Spans.whole(copies), trained.arch.max_length))

    whole = outputs(np.arange(len(plain)), 0, np.zeros(1))
    chosen, size = whole.argmax(axis=1), _batch_size(windows.shape)
    support = _support(trained, whole, chosen, target)
    for part in (slice(first, first + size) for first in range(0, len(moves), size)):
        owners, moved = sample[part], abs(moves[part])
        left = _support(
            trained, outputs(owners, channel[part], moves[part]), chosen[owners], target
        )
        effects = (support[owners] - left) / moved.sum(axis=1)
        np.add.at(weights, (owners, channel[part]), effects[:, None] * moved)
    return weights.swapaxes(1, 2)


def _support(
    trained: Trained, outputs: Float[np.ndarray, "n outputs"], chosen: np.ndarray, target: int
) -> Float[np.ndarray, " n"]:
    """The target; or the chosen class's log-odds, which still move when the model is sure."""
    if trained.classes is None:
        return tasks.find(trained.task).answer(trained, outputs, None)[:, target]
    own = chosen[:, None] == np.arange(outputs.shape[1])
    return outputs[own] - np.logaddexp.reduce(np.where(own, -np.inf, outputs), axis=1)


def _usual(trained: Trained, length: int) -> Float[np.ndarray, "*time channels"]:
    """The training mean; of each step, if the samples all share one large shape."""
    if not trained.step_scaler:
        return trained.statistics.mean
    return trained.step_scaler.offset.take(range(length), axis=0, mode="clip")


def _batch_size(shape: tuple[int, int]) -> int:
    return max(1, min(BATCH_COPIES, BATCH_CELLS // (shape[0] * shape[1])))


def _stretches(channels: int) -> int:
    return max(REMOVALS // channels, FEWEST_STRETCHES)


def _tents(lengths: np.ndarray, count: int, time: int) -> Float[np.ndarray, "n count time"]:
    """They overlap, and add up to 1 at each step. Sharp edges would look like new patterns."""
    used = np.minimum(lengths, count)[:, None, None]
    place = ((np.arange(time) + 0.5) * used / lengths[:, None, None] - 0.5).clip(0, used - 1)
    return (1 - abs(place - np.arange(count)[:, None])).clip(0)


def _target_number(trained: Trained, target: str | int | None) -> int:
    if target is None:
        return 0
    if trained.classes is not None:
        raise InputError("A classifier's predicted class is explained. Leave the target out.")
    names = trained.target_names
    numbers = {str(i): i for i in range(len(names))} | {name: i for i, name in enumerate(names)}
    if str(target) not in numbers:
        raise InputError(f"This model has no target {target!r}. Name one of: {listing(names)}.")
    return numbers[str(target)]
