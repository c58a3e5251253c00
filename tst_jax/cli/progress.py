"""Progress, on standard error."""

import math
import sys
import time
from functools import partial
from typing import TYPE_CHECKING, Self

from tst_jax.errors import number

if TYPE_CHECKING:  # packing shows progress too, and needs no JAX
    from tst_jax.training.loop import Trainer

LOG_SECONDS = 10
BAR = "{desc:8} {bar:20} {elapsed}, {remaining} left{postfix}"


class Progress:
    """A bar with the time left on a terminal; a line every few seconds in a log."""

    def __init__(self) -> None:
        from tqdm import tqdm  # late, since --help has no use for it

        self._new_bar = partial(tqdm, bar_format=BAR)
        self._bar = tqdm(disable=True)
        self._title = ""
        self._printed_at = -math.inf

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._bar.close()

    def count(self, title: str, done: int, total: int) -> None:
        """Shows that `done` of `total` files, shards or parts are through the step `title`."""
        finished = done == total
        self._show(title, done, total, f"{done:,} of {total:,}", 0 if finished else LOG_SECONDS)
        if finished:
            self._bar.close()

    def training(self, trainer: "Trainer") -> None:
        """Shows the epoch, the latest losses and the speed of a stage of training."""
        stage = trainer.stage
        position = trainer.position
        pace = trainer.pace
        status = f"epoch {position.epoch}/{stage.epochs}"
        pause = 0 if trainer.finished or position.epoch == 1 else LOG_SECONDS
        if position.step:  # a log prefers the ends of epochs, and has lines only within long ones
            status += f" (and {position.step}/{stage.steps_per_epoch} steps)"
            pause = 3 * LOG_SECONDS
        for split in ("train", "validation"):
            loss = position.history[-1][f"{split}_loss"] if position.history else None
            if loss is not None:
                status += f", {split} loss {number(loss)}"
        if pace.seconds:
            status += f", {pace.samples / pace.seconds:,.0f} samples/s"
            status += f", {pace.waiting / pace.seconds:.0%} waiting for data"
        epochs = position.epoch + position.step / stage.steps_per_epoch
        self._show(stage.name, epochs, stage.epochs, status, pause)
        if trainer.finished:
            self._bar.close()
            self._title = ""  # a study's next run has stages of the same names

    def _show(self, title: str, done: float, total: int, status: str, pause: float) -> None:
        """Moves the bar, or prints a line if the last one is at least `pause` seconds old."""
        if sys.stderr.isatty():
            if title != self._title or done < self._bar.n:
                self._bar.close()
                self._bar = self._new_bar(desc=title, total=total, initial=done)
                self._title = title
            self._bar.set_postfix_str(status, refresh=False)
            self._bar.update(done - self._bar.n)
        elif time.monotonic() >= self._printed_at + pause:
            print(f"{title}: {status}", file=sys.stderr, flush=True)
            self._printed_at = time.monotonic()
