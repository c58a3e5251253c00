"""What masked pre-training adds to a thorough classifier, on the sets of that job.

Each set is trained twice. The second run does not pre-train, and spends the time on more epochs.
"""

import dataclasses
import math

import pandas as pd
from jobs import classification

sets, published, rivals = classification.sets, classification.published, classification.rivals


def ours(files, run):
    def thorough(name, *flags):
        flags = [*run.flags, "--effort=thorough", *flags]
        (row,) = classification.ours(
            files, dataclasses.replace(run, folder=run.folder / name, flags=flags)
        )
        return row

    row = thorough("with", "--config.pretrain.always=true")
    history = pd.read_csv(run.folder / "with/run/history.csv")
    # By the median epoch, since a stage's first also compiles.
    seconds = history.groupby("stage").seconds.transform("median")
    longer = seconds.sum() / seconds[history.stage != "pretrain"].sum()
    epochs = math.ceil(longer * (history.stage == "train").sum())
    control = thorough(
        "without", "--config.pretrain.always=false", f"--config.train.epochs={epochs}"
    )
    shown = "accuracy", "networks' accuracy", "seconds"
    return [row | {f"{name} without": control[name] for name in shown}]
