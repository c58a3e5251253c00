"""Which data the charts of a classifier or regressor show."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from tst_jax.model import answers
from tst_jax.report import drawings
from tst_jax.scoring.classes import curves
from tst_jax.scoring.errors import true_values
from tst_jax.series.windows import Windows
from tst_jax.trained import Trained

MOST_POINTS = 2000
RELIANCE_CHANNELS, RELIANCE_STRETCHES = 24, 8
FEWEST_SAMPLES, MOST_SWAPPED, MOST_CELLS = 8, 256, 2**21  # the last two at once

Section = tuple[str, str, Callable[[], str | bytes]]  # a heading, a note, and SVG or PNG


class Held(NamedTuple):
    """The data that a report shows."""

    unseen: Trained | None  # a model that has not seen it
    windows: Windows | None
    split: str


def sections(model: Trained, held: Held) -> Iterator[Section]:
    unseen, windows, split = held
    if windows and unseen:
        note = f"On {split} data that the model had not seen. Right answers lie on the diagonal."
        yield "Predictions", note, partial(predictions, unseen, windows)
        if model.classes:
            note = "Each of the rarest classes against the rest."
            yield "ROC and precision", note, partial(rankings, unseen, windows)
    if windows:
        note = "How much the answer changes when one channel, or one stretch, is swapped out. "
        note += "The channels are ranked by that. The command explain shows single predictions."
        yield "What it relies on", note, partial(reliance, model, windows)


def predictions(trained: Trained, windows: Windows) -> str:
    if trained.classes is not None:
        truth = np.asarray(trained.encode_targets(windows))
        predicted = answers.predict(trained, windows).argmax(axis=1)
        return drawings.confusion(truth[truth >= 0], predicted[truth >= 0], trained.classes)
    some = slice(None, None, -(-len(windows) // MOST_POINTS))
    truth, predicted = true_values(windows)[some], answers.predict(trained, windows)[some]
    return drawings.predicted_against_true(truth, predicted, trained.target_names)


def rankings(trained: Trained, windows: Windows) -> str:
    truth, scores = np.asarray(trained.encode_targets(windows)), answers.predict(trained, windows)
    present, counts = np.unique(truth[truth >= 0], return_counts=True)
    rarest = present[np.argsort(counts)][: len(drawings.COLOURS) if len(present) > 1 else 0]
    names = trained.classes or []
    return drawings.rankings({str(names[i]): curves(scores[:, i], truth == i) for i in rarest})


def reliance(trained: Trained, windows: Windows) -> str:
    """By permutation. With many channels, neighbouring ones are swapped together."""
    (time, count), names = windows.shape, trained.channel_names
    groups = np.array_split(np.arange(count), min(count, RELIANCE_CHANNELS))
    edges = np.linspace(0, time, min(time, RELIANCE_STRETCHES) + 1).round()
    stretch = np.searchsorted(edges, np.arange(time), "right")[:, None]
    swaps = [np.isin(np.arange(count), own) for own in (np.zeros(0), *groups)]
    swaps += [stretch == i for i in range(1, len(edges))]

    few = windows.at_most(max(FEWEST_SAMPLES, MOST_SWAPPED // len(swaps)))
    others = np.roll(values := few.take()[0], len(few) // 2, axis=0)
    others, together, outputs = np.where(np.isnan(others + values), values, others), [], []
    for number, swap in enumerate(swaps, start=1):
        together.append(np.where(swap, others, values))
        if number == len(swaps) or len(together) * values.size > MOST_CELLS:
            copies = few[np.tile(np.arange(len(few)), len(together))]
            outputs.append(trained.predicted(copies.with_values(np.concatenate(together))))
            together = []
    plain, *swapped = np.concatenate(outputs).reshape(len(swaps), -1)
    changes = [float(abs(own - plain).mean()) for own in swapped]
    titles = [" to ".join(dict.fromkeys([names[own[0]], names[own[-1]]])) for own in groups]
    ranked = sorted(zip(titles, changes, strict=False), key=lambda pair: -pair[1])
    return drawings.reliance(dict(ranked), edges, changes[len(groups) :])
