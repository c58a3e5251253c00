"""The paper's model on Beijing PM2.5 at its full schedule, with the test RMSE of every epoch.

    TST_DATA_DIR=… python benchmarks/paper_figure.py runs/paper

It takes over two core-hours, and the same command goes on after a stop. The test scores choose
nothing. They show what picking the epoch on the test set, as the official instructions do, gives.
"""

import sys
from pathlib import Path

import pandas as pd
from common import print_table

from tst_jax.config import load_config
from tst_jax.experiment.plan import make_plan
from tst_jax.experiment.run import run
from tst_jax.experiment.sources import read_sources
from tst_jax.experiment.workdir import Workdir
from tst_jax.model import answers
from tst_jax.trained import TASK


def main(workdir):
    config, scores = load_config("pm25:paper"), Path(f"{workdir}_epochs.csv")
    plan = make_plan(config, read_sources(config), Workdir(workdir).earlier(config))

    def score_epoch(trainer):
        if trainer.stage.name != "pretrain" and not trainer.position.step:
            (state,) = trainer.host_states()
            model = plan.model.replace(variables={TASK: state.variables})
            rmse = answers.score(model, plan.test)["test"]["rmse"]
            with scores.open("a") as file:
                print(trainer.stage.name, trainer.position.epoch, rmse, sep=",", file=file)

    metrics = run(plan, workdir, score_epoch).metrics
    epochs = pd.read_csv(scores, names=["stage", "epoch", "rmse"])
    rmse = epochs.groupby(["stage", "epoch"]).rmse.last()  # a resumed run repeats some
    picked = metrics["validation"]["epoch"]
    rows = [
        [f"Epoch {picked}, which validation picks", rmse["train", picked]],
        ["Trained again for that long on the whole training file", metrics["test"]["rmse"]],
        *([f"Lowest of any epoch of `{stage}`", rmse[stage].min()] for stage in ("train", "refit")),
    ]
    print_table(["Model", "Test RMSE"], [[name, f"{value:.2f}"] for name, value in rows])
    print(f"\n{metrics['run']['seconds']:.0f} s")


if __name__ == "__main__":
    main(sys.argv[1])
