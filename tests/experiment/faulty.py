"""`tst-jax train` that signals itself: faulty.py SIGNAL STAGE:EPOCH:STEP|save FLAGS…"""

import os
import signal
import sys

from etils import epath

from tst_jax import checkpoint
from tst_jax.cli.main import main
from tst_jax.report import page
from tst_jax.training import loop

name, moment, *flags = sys.argv[1:]
run, save, rename = loop.Trainer.run, checkpoint.Checkpoints.save, type(epath.Path()).rename


def strike():
    os.kill(os.getpid(), getattr(signal, name))


def run_until_the_moment(self, *args):
    for _ in run(self, *args):
        if moment == f"{self.stage.name}:{self.position.epoch}:{self.position.step}":
            strike()
        yield


def save_and_wait(self, *args):
    save(self, *args)
    self._manager.wait_until_finished()


def strike_before_the_commit(self, target):
    if self.parent.name == "checkpoints":
        strike()
    return rename(self, target)


loop.MOST_STEPS_PER_DISPATCH = 1
loop.Trainer.run = run_until_the_moment
page.render, sys.modules["tensorboardX"] = lambda *_: "", None  # these only cost time here
if moment == "save":
    type(epath.Path()).rename = strike_before_the_commit
else:
    checkpoint.Checkpoints.save = (
        save_and_wait  # so that the test knows which checkpoint is the latest
    )
sys.exit(main(["train", *flags]))
