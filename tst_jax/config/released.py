"""Configs that a release saved, with the meaning that they had then."""

from collections.abc import Mapping
from typing import Any

# Keys that are newer than a release, with the values by which its runs went.
ADDED = {
    "effort": "normal",
    "data.root_targets": False,
    "model.network": True,
    "model.calendar": False,
    "model.closed_form": False,
    "model.features": 0,
    "augment.adapt": 0.0,
    "pretrain.always": False,
    "pretrain.objective": "masked",
    "train.folds": 0,
    "train.catch_up": False,
    "train.self_training": False,
    "validation.every": 1,
}
SPLIT_FROM = {"pretrain.optimizer": "train.optimizer", "pretrain.dropout": "model.dropout"}
# Keys that had a fixed default in a release, and are now left to sizing.
ONCE_FIXED = {"mask.rate", "mask.mean_length", "model.calendar", "train.optimizer"}


def completed(flat: Mapping[str, Any]) -> dict[str, Any]:
    """A config that no run saved, such as a few keys written by hand, is left as it is."""
    saved = flat.get("model.remat") is not None and "checkpoint.every_seconds" in flat
    if "effort" in flat or not saved:
        return dict(flat)
    # These always read the calendar, whatever the key said.
    imputes = (flat.get("task"), flat.get("model.fill")) == ("imputation", "linear")
    forecasts = (flat.get("task"), flat.get("model.forecast_head")) == ("forecasting", "corrected")
    added = ADDED | {key: flat.get(source) for key, source in SPLIT_FROM.items()}
    contrasts = flat.get("pretrain.objective") == "contrastive"
    added["pretrain.stride"] = 1 if contrasts else flat.get("data.stride")
    return added | dict(flat) | ({"model.calendar": True} if imputes or forecasts else {})
