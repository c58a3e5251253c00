"""What `explain` finds, in words and in a picture."""

from typing import TYPE_CHECKING

import numpy as np

from tst_jax.model import answers
from tst_jax.model.explanations import Explanation
from tst_jax.report.drawings import BLUE, ORANGE, shortened
from tst_jax.report.summary import number

if TYPE_CHECKING:  # Matplotlib is slow to import, and the words do not need it
    from matplotlib.figure import Figure

NAMED, DRAWN = 10, 3  # channels; samples
LATEST_STEPS = 300  # that are drawn of a series with a prediction at every step


def lines(why: Explanation) -> list[str]:
    shares = why.shares
    order = np.argsort(-shares, kind="stable")[:NAMED]
    word = "" if why.source.series.channels else "channel "
    ranked = [f"{shares[i]:6.1%}  {word}{why.names[i]}" for i in order]
    more = [f"and {len(shares) - NAMED} more"] * (len(shares) > NAMED)
    targets = () if why.trained.classes else why.trained.target_names
    which = f" in {targets[why.target]}" if len(targets) > 1 else ""
    return [f"Each channel's share of the weight{which}:", *ranked, *more]


def picture(why: Explanation) -> "Figure":
    """A column for each of a few samples, with their weightiest channels."""
    from matplotlib.colors import LinearSegmentedColormap

    from tst_jax.report import plots

    series, titles = why.source.series, _titles(why)
    drawn = abs(why.weights[list(titles)])
    totals = drawn.sum(axis=(0, 1))
    channels = np.sort(np.argsort(-totals, kind="stable")[: plots.MOST_CHANNELS])
    size = 10, 1.2 + 1.2 * len(channels)
    figure, axes = plots.panels(len(channels), len(titles), size, sharex="col", sharey="row")
    colours = LinearSegmentedColormap.from_list("", [BLUE, "white", ORANGE])
    most = drawn.max() or 1
    for column, (sample, title) in enumerate(titles.items()):
        stop = series.observed_lengths[sample]
        steps = np.arange(max(stop - LATEST_STEPS, 0) * why.trained.windowed, stop)
        own, edges = axes[column :: len(titles)], np.append(steps, stop) - 0.5
        for axis, channel in zip(own, channels, strict=True):
            cells = sample, steps, channel
            shade = axis.pcolormesh(
                edges, [0, 1], why.weights[cells][None], cmap=colours, vmin=-most, vmax=most,
                transform=axis.get_xaxis_transform(),
            )  # fmt: skip
            axis.plot(steps, series.values[cells], color="black", linewidth=1)
        own[0].set_title(plots.literal(title, 48), fontsize=10)
        own[-1].set_xlabel("step" + f", up to {series.moment(sample, stop - 1)}" * series.dated)
    for axis, channel in zip(axes[:: len(titles)], channels, strict=True):
        axis.set_ylabel(plots.channel_label(why.names[channel]))
    label = "against the class, or for it" if why.trained.classes else "lowers it, or raises it"
    figure.colorbar(shade, ax=axes, label=label, aspect=10 + 5 * len(channels))
    return figure


def _titles(why: Explanation) -> dict[int, str]:
    """Of the samples to draw: the first ones, but with different classes where there are any."""
    trained, word = why.trained, "series" if why.trained.windowed else "sample"
    names = [f"{word} {shortened(name, 14)}" for name in why.source.series.sample_ids]
    if trained.windowed:
        return dict(enumerate(names[:DRAWN]))
    scores = answers.predict(trained, answers.prediction_windows(trained, why.source))
    if trained.classes is None:
        name, values = trained.target_names[why.target], scores[:DRAWN, why.target]
        return {
            i: f"{names[i]}: {shortened(name, 14)} {number(value)}"
            for i, value in enumerate(values)
        }
    firsts = np.sort(np.unique(best := scores.argmax(axis=1), return_index=True)[1])
    drawn = [*dict.fromkeys([*firsts, *range(len(names))[:DRAWN]])][:DRAWN]
    classes = [shortened(name, 14) for name in trained.classes]
    return {i: f"{names[i]}: class {classes[best[i]]}, {scores[i].max():.0%}" for i in drawn}
