"""Saves what a release must keep doing, as fixtures that are never regenerated.

With that release installed: python -m tests.migrations.pin tests/fixtures/release_COMMIT
"""

import contextlib
import inspect
import json
import os
import pickle
import shutil
import signal
import sys
import threading
import time
from pathlib import Path

import numpy as np

import tst_jax
from tests import support
from tst_jax.cli.main import app, main
from tst_jax.config import named_configs
from tst_jax.config.keys import KEYS

SMALL = {"model.d_model": 8, "model.d_ff": 16, "train.epochs": 6}
SAMPLES, TABLE, TARGETS, CORPUS = "samples.npz", "sensors.csv", "targets.csv", "sensors.zarr"
CLASSIFY, FOLDS, QUICK = {"task": "classification"}, {"train.folds": 3}, {"effort": "quick"}
REGRESS = {"task": "regression", "data.target_column": "heat"}
IMPUTE, FORECAST = ({"task": task, "data.stride": 2} for task in ("imputation", "forecasting"))
PAPER = {"recipe": "paper", "model.num_heads": 2}
QUANTILES = "--quantiles=0.1,0.9"
FILLS, FORECASTS = f"impute {QUANTILES}", f"forecast {QUANTILES}"
PICKLED = ("classification", "imputation", "forecasting")  # sktime saves an estimator that way
# Per run: its input, its settings, any epoch after which it is stopped, and what it answers.
RUNS = {
    "classification": (SAMPLES, CLASSIFY | FOLDS, "train,2", ["predict", "embed", "explain"]),
    "hold_out": (
        SAMPLES,
        CLASSIFY | {"train.folds": 0, "train.ensemble": 2, "data.test_fraction": 0.2},
        "refit,1",
        ["predict"],
    ),
    "few_labels": (
        SAMPLES,
        CLASSIFY
        | FOLDS
        | {"data.label_fraction": 0.4, "train.self_training": True}
        | {"pretrain.epochs": 3, "pretrain.objective": "contrastive"},
        "pretrain,1",
        ["predict"],
    ),
    "regression": (TABLE, REGRESS | FOLDS | {"model.calendar": True}, "train,2", ["predict"]),
    "imputation": (TABLE, IMPUTE, "train,2", [FILLS, "embed", "detect"]),
    "forecasting": (TABLE, FORECAST, "train,2", [FORECASTS]),
    "pretraining": (SAMPLES, {"task": "pretraining"}, "train,2", ["embed"]),
    "quick_classification": (SAMPLES, CLASSIFY | QUICK, None, ["predict"]),
    "quick_regression": (TABLE, REGRESS | QUICK, None, ["predict"]),
    "quick_imputation": (TABLE, IMPUTE | QUICK, None, [FILLS, "detect"]),
    "quick_forecasting": (TABLE, FORECAST | QUICK, None, [FORECASTS]),
    "linear_fill": (TABLE, IMPUTE | {"model.fill": "linear"}, None, [FILLS]),
    "no_features": (SAMPLES, CLASSIFY | FOLDS | {"model.features": 0}, None, ["predict"]),
    "no_closed_form": (TABLE, FORECAST | {"model.closed_form": False}, None, [FORECASTS]),
    "paper_forecasting": (TABLE, FORECAST | PAPER, None, ["forecast"]),
    "paper_imputation": (TABLE, IMPUTE | PAPER, None, ["impute"]),
    "from_imputer": (
        TARGETS,
        {"task": "regression", "pretrain.init_from": "imputation"},
        None,
        ["predict", "embed"],
    ),
    "from_corpus": (CORPUS, IMPUTE, "train,2", [FILLS]),
}


def interface():
    """The public names with their arguments, the commands with their flags, and the keys."""
    names = {name: getattr(tst_jax, name) for name in tst_jax.__all__}
    names |= {f"Model.{n}": own for n, own in vars(tst_jax.Model).items() if n[0] != "_"}
    return {
        "names": {name: _arguments(own) for name, own in names.items()},
        "commands": dict(_flags(app, "tst-jax")),
        "keys": {name: key.accepts.split(" or ") for name, key in KEYS.items()},
        "configs": list(named_configs()),
    }


def _arguments(own):
    if isinstance(own, property) or (isinstance(own, type) and issubclass(own, Exception)):
        return []
    return [
        [p.name, p.kind.name, "required" if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(own).parameters.values()
    ]


def _flags(command, words):
    """Yields the words of this command, and of those below it, each with its flags."""
    flags = {name: {"required": False, "choices": []} for name in command if name[:2] == "--"}
    for name in command:
        if not name.startswith("-"):
            yield from _flags(command[name], f"{words} {name}")
    for argument in command.assemble_argument_collection() if command.default_command else ():
        if argument.parse and not argument.children:
            name = argument.field_info.name if argument.is_positional_only() else argument.name
            choices = list(argument.get_choices() or ())
            flags[name] = {"required": argument.required, "choices": choices}
    yield words, flags


def _stop_after(epoch, workdir):
    history = workdir / "history.csv"
    while not (history.exists() and f"\n{epoch}," in history.read_text()):
        time.sleep(0.001)
    os.kill(os.getpid(), signal.SIGTERM)


def _flags_of_run(data, settings):
    settings = dict(settings) if settings.get("effort") else SMALL | settings
    recipe = [f"--config=default:{settings.pop('recipe')}"] if "recipe" in settings else []
    return [f"--data={data}", *recipe, *support.flags(settings)]


def _pin_run(name, data, settings, epoch, commands):
    folder, stopped = Path(name), Path(name, "stopped")
    words = _flags_of_run(data, settings)
    train = ["train", *words, "--config.checkpoint.every_seconds=0"]
    assert main([*train, f"--workdir={folder}"]) == 0
    (folder / "flags.json").write_text(json.dumps(words, indent=2) + "\n")
    for command, *more in map(str.split, commands):
        assert main([command, name, data, f"--out={folder / command}.csv", *more]) == 0
    scores = tst_jax.load(folder).evaluate(data)
    (folder / "evaluate.json").write_text(json.dumps(scores, indent=2) + "\n")
    if name in PICKLED:
        (folder / "model.pickle").write_bytes(pickle.dumps(tst_jax.load(folder)))

    earlier = []
    if epoch:
        threading.Thread(target=_stop_after, args=(epoch, stopped), daemon=True).start()
        assert main([*train, f"--workdir={stopped}"]) == 130
        earlier = sorted((stopped / "checkpoints").iterdir(), key=lambda path: int(path.name))[:-1]
    for unneeded in (*folder.glob("checkpoints"), *earlier, *folder.rglob("tensorboard")):
        shutil.rmtree(unneeded)
    for unneeded in (folder / "report.html", *folder.rglob(".lock")):
        unneeded.unlink()
    for marker in folder.rglob("commit_success.txt"):
        marker.write_text("")  # Orbax writes the absolute path there, and never reads it


def _table():
    """Sensors whose fills a later release can reproduce.

    No channel is a multiple of another, which would make fills depend on how JAX rounds. Rain has
    amounts, since a stopped run of 0.1.0 now ends with other fills for a channel of two values.
    """
    table, rng = support.sensors(120), np.random.default_rng(1)
    table["pressure"] += rng.normal(0, 4, len(table)).round(1)
    table["rain"] *= rng.uniform(0.2, 4, len(table)).round(1)
    return table.round({"pressure": 1})


def pin(folder):
    folder.mkdir(parents=True)
    with contextlib.chdir(folder):
        Path("interface.json").write_text(json.dumps(interface(), indent=1) + "\n")
        x, y = support.labelled()
        np.savez(SAMPLES, X=x, y=y)
        _table().to_csv(TABLE, index=False)
        _table().eval("target = 2 * heat").to_csv(TARGETS, index=False)
        assert main(["pack", TABLE, f"--out={CORPUS}"]) == 0
        for name, run in RUNS.items():
            _pin_run(name, *run)


if __name__ == "__main__":
    pin(Path(sys.argv[1]))
