"""A bar on a terminal, and lines in a log."""

import sys
import time
from types import SimpleNamespace

from tst_jax.cli.progress import LOG_SECONDS, Progress


def trainer(epoch, step=0):
    return SimpleNamespace(
        stage=SimpleNamespace(name="train", epochs=3, steps_per_epoch=4),
        position=SimpleNamespace(
            epoch=epoch, step=step, history=[{"train_loss": 0.5, "validation_loss": None}]
        ),
        pace=SimpleNamespace(seconds=2, samples=4000, waiting=1),
        finished=epoch == 3,
    )


def test_a_log_gets_a_line_every_few_seconds_and_at_the_end(capsys, monkeypatch):
    with Progress() as progress:
        for done in range(1, 7):
            monkeypatch.setattr(time, "monotonic", lambda done=done: done * 0.4 * LOG_SECONDS)
            progress.count("Reading", done, 6)
    out, err = capsys.readouterr()
    assert (out, err) == ("", "Reading: 1 of 6\nReading: 4 of 6\nReading: 6 of 6\n")


def test_a_log_of_training_has_the_first_and_last_epochs(capsys):
    with Progress() as progress:
        for place in ((0, 2), (1, 0), (1, 2), (2, 0), (3, 0)):
            progress.training(trainer(*place))
    rest = ", train loss 0.5, 2,000 samples/s, 50% waiting for data"
    epochs = "0/3 (and 2/4 steps)", "1/3", "3/3"
    assert capsys.readouterr().err.splitlines() == [f"train: epoch {at}{rest}" for at in epochs]


def test_a_terminal_gets_one_bar_for_each_step_and_each_run(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    with Progress() as progress:
        for done in (1, 2, 2):
            progress.count("Reading", done, 2)
        for epoch in (1, 2, 3, 3):
            progress.training(trainer(epoch))
    bars = [line.rpartition("\r")[2] for line in capsys.readouterr().err.split("\n")[:-1]]
    assert [bar.split()[0] for bar in bars] == ["Reading", "train", "train"]
    assert "left, 2 of 2" in bars[0]
    assert "left, epoch 3/3" in bars[1]
