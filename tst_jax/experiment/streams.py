"""A run is planned on a sample of a large corpus. Its networks train on all but the held out."""

import functools
from collections.abc import Callable, Sequence

from ml_collections import ConfigDict

from tst_jax import tasks
from tst_jax.corpus.remainder import Remainder
from tst_jax.experiment.division import Division
from tst_jax.series.series import Series
from tst_jax.series.splits import Split
from tst_jax.series.windows import Spans, Windows, samples, sliding
from tst_jax.trained import Trained
from tst_jax.training.feed import Examples
from tst_jax.training.stream import Stored, Stream

Source = tuple[Stored | Windows, float]  # with about how many examples it has


def for_task(
    model: Trained,
    parts: Division,
    examples: Examples,
    split: Split,
    as_examples: Callable[[Windows], Examples],
    last: bool = False,
) -> Stream | None:
    """In place of the sample's `examples`, if there are more. The `last` stage holds out least."""
    config, (own, *further) = model.settings, examples.sources
    supervised, task = model.reading.supervised, tasks.find(model.task)
    thins = "pretrain.fraction" in task.KEYS
    cut = functools.partial(task.examples, config, scoring=False)
    more = [_unlabelled(config, parts.further, windows) for windows in further]
    remainder = parts.remainders[last] if parts.remainders else None
    if not remainder or (share := remainder.sample.share(supervised)) == 1:
        return _stream([[(own, len(own)), *more]] * len(split.kept), as_examples)
    remainder, members = remainder.with_labels() if supervised else remainder, []
    for kept, held in zip(split.kept, split.held, strict=True):
        left = remainder
        if parts.validation is None:  # then `held` is a fold
            left = left.without_fold(
                parts.splitter, own.spans[kept], own.spans[held], len(split.held)
            )
        stored = Stored(left, cut, _window(config), config.pretrain.fraction if thins else 1.0)
        members.append([(stored, min(len(kept), len(own)) / share), *more])
    return _stream(members, as_examples)


def for_pretraining(
    config: ConfigDict, parts: Division, as_examples: Callable[[Windows], Examples]
) -> Stream | None:
    remainders = parts.remainders[0] if parts.remainders else None, parts.further
    pairs = zip(remainders, parts.unlabelled, strict=False)
    return _stream([[_unlabelled(config, *pair) for pair in pairs]], as_examples)


def _unlabelled(config: ConfigDict, remainder: Remainder | None, windows: Windows) -> Source:
    if not remainder:
        return windows, len(windows)
    length, window = config.model.max_length, _window(config)

    def cut(series: Series, spans: Spans) -> Windows:
        return (sliding if window else samples)(series, spans, length)

    if not window:  # as in memory, samples are cut to suit the labelled ones
        spans = remainder.spans
        remainder = remainder.replace(
            spans=Spans(spans.sample, spans.start, spans.stop.clip(0, length))
        )
    stored = Stored(remainder, cut, window, config.pretrain.fraction)
    return stored, len(windows) / remainder.sample.share()


def _window(config: ConfigDict) -> int | None:
    return config.data.window and config.model.max_length


def _stream(
    members: Sequence[Sequence[Source]], as_examples: Callable[[Windows], Examples]
) -> Stream | None:
    if not any(isinstance(source, Stored) for source, _ in members[0]):
        return None
    size = max(sum(count for _, count in sources) for sources in members)
    return Stream([[source for source, _ in own] for own in members], as_examples, round(size))
