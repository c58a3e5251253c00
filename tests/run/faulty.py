"""`tst-jax train` with a fault: faulty.py FAULT MOMENT FLAGS…

The fault is a signal, `late:SECONDS`, or `unreadable:TIMES`. The moment is STAGE:EPOCH:STEP,
`save`, `plan`, `checkpoint`, `corpus` or `score`. Corpora count as large. The bytes read are shown.
"""

import os
import signal
import sys
import time
from pathlib import Path

import tensorstore
from etils import epath

sys.path.insert(0, str(Path(__file__).parents[2]))
from tests import support
from tst_jax import jobs, report, run, waiting
from tst_jax.cli.main import main
from tst_jax.corpus.reader import Corpus
from tst_jax.run import checkpoint
from tst_jax.training import hosts, loop

fault, moment, *flags = sys.argv[1:]
name, _, amount = fault.partition(":")
left = int(amount or 1)
train, save, rename = loop.Trainer.run, checkpoint.Checkpoints.save, type(epath.Path()).rename


def strike():
    global left
    if name == "late":
        time.sleep(left)
        left = 0
    elif name != "unreadable":
        os.kill(os.getpid(), getattr(signal, name))
    elif (left := left - 1) >= 0:
        raise OSError(5, "Input/output error")


def striking(function):
    return lambda *args, **options: strike() or function(*args, **options)


def run_until_the_moment(self, *args):
    for _ in train(self, *args):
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


support.shrink_corpora()
loop.MOST_STEPS_PER_DISPATCH, waiting.PAUSES, hosts.PARTING_SECONDS = 1, (0.1,) * 4, 5
loop.Trainer.run = run_until_the_moment
report.render, sys.modules["tensorboardX"] = lambda *_: "", None  # these only cost time here
if moment == "save":
    type(epath.Path()).rename = strike_before_the_commit
else:  # so that the test knows which checkpoint is the latest
    checkpoint.Checkpoints.save = save_and_wait
if moment == "plan":
    run.make_plan = striking(run.make_plan)
if moment == "checkpoint":
    checkpoint._read = striking(checkpoint._read)
if moment == "score":
    job = jobs.find("classification")
    vars(job)["score"] = striking(job.score)
if moment == "corpus":
    intact = Corpus._intact
    Corpus._intact = lambda self, request: intact(self, striking(request))
status = main(["train", *flags])
(read,) = tensorstore.experimental_collect_matching_metrics(
    "/tensorstore/kvstore/file/bytes_read"
) or [{}]
print("Bytes read:", sum(entry["value"] for entry in read.get("values", ())))
sys.exit(status)
