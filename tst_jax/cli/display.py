"""Progress, on standard error."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

from tst_jax.report import summary
from tst_jax.training.loop import Trainer

LOG_SECONDS = 10
BAR = "{desc:8} {bar:20} {elapsed}, {remaining} left{postfix}"


def _status(trainer: Trainer, steps: str = "") -> str:
    history = trainer.position.history
    losses = [
        f"{name} loss {summary.number(value)}"
        for name in ("train", "validation")
        if history and (value := history[-1][f"{name}_loss"]) is not None
    ]
    words = [f"epoch {trainer.position.epoch}/{trainer.stage.epochs}{steps}", *losses]
    if (pace := trainer.pace).seconds:
        words.append(f"{pace.samples / pace.seconds:,.0f} samples/s")
        words.append(f"{pace.waiting / pace.seconds:.0%} waiting for data")
    return ", ".join(words)


@contextlib.contextmanager
def progress() -> Iterator[Callable[[Trainer], None]]:
    """A bar with the time left on a terminal; a line every few seconds in a log."""
    if not sys.stderr.isatty():
        yield _Lines()
        return
    from tqdm import tqdm

    with contextlib.ExitStack() as open_bar:
        latest, bar = None, tqdm(disable=True)

        def observe(trainer: Trainer) -> None:
            nonlocal latest, bar
            stage, at = trainer.stage, trainer.position
            if trainer is not latest:
                bar = tqdm(desc=stage.name, total=stage.epochs, initial=at.epoch, bar_format=BAR)
                latest, bar = trainer, open_bar.enter_context(bar)
            bar.set_postfix_str(_status(trainer), refresh=False)
            bar.update(at.epoch + at.step / stage.steps_per_epoch - bar.n)
            if trainer.finished:
                open_bar.close()

        yield observe


class _Lines:
    _printed_at = float("-inf")

    def __call__(self, trainer: Trainer) -> None:
        at, since = trainer.position, time.monotonic() - self._printed_at
        due = not at.step and (since > LOG_SECONDS or trainer.finished or at.epoch == 1)
        if due or since > 3 * LOG_SECONDS:  # a long epoch has lines within it
            steps = f" (and {at.step}/{trainer.stage.steps_per_epoch} steps)" if at.step else ""
            print(f"{trainer.stage.name}: {_status(trainer, steps)}", file=sys.stderr, flush=True)
            self._printed_at = time.monotonic()
