"""Which runs each study is made of."""

import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from tst_jax.config import checked, default_config, flatten, named_configs
from tst_jax.config.keys import RECIPES, task_for
from tst_jax.errors import InputError, suggestion
from tst_jax.run.workdir import load_config
from tst_jax.studies import rivals
from tst_jax.studies.study import Run, Study

METHODS = (*RECIPES, "default", *rivals.RIVALS)
SCRATCH, PRETRAINED = "from scratch", "pre-trained"
TEST_FRACTION = 0.2
LABELS_ALONE = {"pretrain.epochs": 0, "train.self_training": False}
# The keys that say what is learnt from which data, as opposed to how.
_PROBLEM = ("task", "data.", "validation.split", "validation.fraction")
_UNLABELLED = (
    "pretrain.epochs", "pretrain.objective", "pretrain.optimizer", "pretrain.dropout",
    "train.self_training", "train.batch_size",
)  # fmt: skip


def benchmark(
    data_sets: Sequence[str], methods: Sequence[str], changes: Mapping[str, Any]
) -> list[Run]:
    """Each of `data_sets` is a config, or else the name of a data set."""
    for method in methods:
        if method not in METHODS:
            raise InputError(f"There is no method {method!r}. {suggestion(method, METHODS)}")
        if method in rivals.RIVALS:
            rivals.require(method)
    runs = []
    for name, method in itertools.product(data_sets, methods):
        config = checked(_method_config(name, method), changes)
        label = config.data.name or Path(name).stem
        runs.append(Run(label, method, config, rival=rivals.RIVALS.get(method)))
    if len({run.place for run in runs}) < len(runs):
        raise InputError(
            "A benchmark has one row per data set and one column per method, and one of them is "
            "named twice. To compare settings on the same data, use `tst-jax study sweep`."
        )
    return runs


def _method_config(name: str, method: str) -> ConfigDict:
    if name not in named_configs() and Path(name).suffix not in (".py", ".json"):
        recipe = method if method in RECIPES else "tuned"
        return checked(default_config(recipe), {"data.name": name})
    if method in RECIPES[1:]:
        if name.endswith(".json"):
            raise InputError(f"{name} has no recipe {method!r}. Name a config file in Python.")
        return load_config(f"{name}:{method}")
    config = load_config(name)
    if method == "tuned":
        return config
    return checked({key: x for key, x in flatten(config).items() if key.startswith(_PROBLEM)})


def sweep(base: ConfigDict, choices: Mapping[str, Sequence[str]]) -> list[Run]:
    """Every combination of the keys' values."""
    for key in choices.keys() & {"seed", "task"}:
        remedy = "Use --seeds." if key == "seed" else "Make a study for each."
        raise InputError(f"A sweep cannot vary {key}. {remedy}")
    runs = []
    for values in itertools.product(*choices.values()):
        config = checked(base, dict(zip(choices, values, strict=True)))
        runs.append(Run(", ".join(choices), ", ".join(values), config))
    return runs


def labels(study: Study, base: ConfigDict, shares: Sequence[float]) -> list[Run]:
    """The paper's Q1. Each seed pre-trains once, on all training samples, for all shares."""
    base, pretraining = _with_test_and_pretraining(study, base)
    parent = Run(percent(1), PRETRAINED, _with_pretraining(base, pretraining))
    runs = []
    for share in sorted(shares, reverse=True):
        config = checked(_fewer_labels(base, share), LABELS_ALONE)
        runs.append(Run(percent(share), SCRATCH, config))
        config = _with_pretraining(config, pretraining | {"pretrain.epochs": 0})
        child = Run(percent(share), PRETRAINED, config, parent=parent)
        runs.append(parent if share == 1 else child)
    return runs


def unlabelled(
    study: Study, base: ConfigDict, shares: Sequence[float], label_shares: Sequence[float]
) -> list[Run]:
    """The paper's Q2. Every share above 0 is pre-trained on for the same number of steps."""
    base, pretraining = _with_test_and_pretraining(study, base)
    runs = []
    for labelled, share in itertools.product(label_shares, shares):
        config = checked(_fewer_labels(base, labelled), LABELS_ALONE)
        if share:
            epochs = round(pretraining["pretrain.epochs"] / share)
            changes = {"pretrain.fraction": share, "pretrain.epochs": epochs}
            config = _with_pretraining(config, pretraining | changes)
        runs.append(Run(percent(share), f"{percent(labelled)} of labels", config))
    return runs


def percent(share: float) -> str:
    return f"{100 * share:g}%"


def _fewer_labels(base: ConfigDict, share: float) -> ConfigDict:
    """With as many steps as before, so that the labels are all that differs."""
    config = checked(base, {"data.label_fraction": share})
    epochs = config.train.epochs
    return checked(config, {"train.epochs": epochs and round(epochs / share)})


def _with_pretraining(config: ConfigDict, keys: dict[str, Any]) -> ConfigDict:
    spare = config.data.label_fraction < 1 or config.data.unlabelled
    return checked(config, {k: v for k, v in keys.items() if spare or k != "train.self_training"})


def _with_test_and_pretraining(study: Study, base: ConfigDict) -> tuple[ConfigDict, dict[str, Any]]:
    """`base` with test data, since validation labels are thinned too; and how to pre-train."""
    if base.pretrain.init_from or base.data.label_fraction < 1 or base.pretrain.fraction < 1:
        raise InputError(
            "This study sets pretrain.init_from, pretrain.fraction and data.label_fraction itself. "
            "Leave them out, and use its flags."
        )
    plan = study.plan(base)
    if not plan.sources.reading.supervised:
        raise InputError(
            f"This study is about labels, and {plan.config.task} has none. "
            f"Use --task={task_for('classes')} or {task_for('numbers')}."
        )
    base = base if plan.test else checked(base, {"data.test_fraction": TEST_FRACTION})
    with_few_labels = checked(_fewer_labels(base, 0.5), {"pretrain.always": True})
    usual = flatten(study.plan(with_few_labels).config)
    keys = {key: usual[key] for key in _UNLABELLED}
    return base, keys | {"pretrain.epochs": keys["pretrain.epochs"] or plan.config.train.epochs}
