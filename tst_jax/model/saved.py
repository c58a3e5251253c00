"""A model's saved form."""

import dataclasses
import json
from typing import Any

import numpy as np

from tst_jax import checkpoint, files
from tst_jax.config import released
from tst_jax.errors import InputError
from tst_jax.io.reading import Reading
from tst_jax.jobs.impute.channels import Kinds, Ranges, Sum
from tst_jax.nn import Architecture, with_statistics
from tst_jax.series.scaling import Scaler, Statistics
from tst_jax.trained import Trained

OPTIONAL = {"target_scaler": Scaler, "step_scaler": Scaler, "ranges": Ranges}


def to_record(trained: Trained) -> tuple[checkpoint.Arrays, checkpoint.Record]:
    arrays = {"variables": trained.variables, "statistics": vars(trained.statistics)}
    arrays |= {"calibration": trained.calibration, "detector": trained.detector}
    for name in OPTIONAL:
        arrays |= {name: vars(part)} if (part := getattr(trained, name)) else {}
    record = {
        "config": trained.config,
        "reading": dataclasses.asdict(trained.reading),
        "channels": trained.channels,
        "classes": trained.classes and list(map(_label_to_json, trained.classes)),
        "architectures": {name: arch.flat() for name, arch in trained.architectures.items()},
        "hide_channels": trained.hide_channels,
        "baseline": trained.baseline,
        "kinds": vars(trained.kinds),
        "sums": trained.sums,
        "unseen_hours": trained.unseen_hours,
    }
    return arrays if trained.ridge is None else {**arrays, "ridge": trained.ridge}, record


def from_record(arrays: checkpoint.Arrays, record: checkpoint.Record) -> Trained:
    if ranges := arrays.get("ranges"):  # in 0.1.0, every fence was one width beyond the usual range
        low, high = ranges["usual"]
        arrays = arrays | {"ranges": {"outer": np.stack([2 * low - high, 2 * high - low])} | ranges}
    return Trained(
        config=released.completed(record["config"]),
        reading=Reading.of(record["reading"]),
        channels=tuple(record["channels"]) if record["channels"] else None,
        statistics=Statistics(**arrays["statistics"]),
        architectures={name: Architecture.of(x) for name, x in record["architectures"].items()},
        variables={name: with_statistics(tree) for name, tree in arrays["variables"].items()},
        classes=record["classes"] and list(map(_label_from_json, record["classes"])),
        hide_channels=tuple(record["hide_channels"]),
        baseline=record["baseline"],
        ridge=arrays.get("ridge"),
        kinds=_kinds(record.get("kinds", {})),
        sums=[Sum(*own) for own in record.get("sums", ())],
        unseen_hours=record.get("unseen_hours", ()),
        calibration=arrays.get("calibration", {}),
        detector=arrays.get("detector", {}),
        **{name: kind(**arrays[name]) for name, kind in OPTIONAL.items() if name in arrays},
    )


def _kinds(saved: dict[str, Any]) -> Kinds:
    """In format 2, angles were in degrees, and meters went straight."""
    angles, meters = (len(saved.get(name, ())) for name in ("angles", "meters"))
    then: dict[str, Any] = {"circles": [(0, 360)] * angles, "rates": [0] * meters}
    return Kinds(**then | saved)


def _label_to_json(label: Any) -> Any:
    if not hasattr(label, "closed"):
        return label
    left, right = np.array([label.left, label.right]).tolist()
    return {"left": left, "right": right, "closed": label.closed}


def _label_from_json(label: Any) -> Any:
    if not isinstance(label, dict):
        return label
    import pandas as pd

    return pd.Interval(**label)


def require_saveable(trained: Trained) -> None:
    """Before the first step, so that no training is lost."""
    try:
        json.dumps(to_record(trained)[1], ensure_ascii=False).encode()
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The model could not be saved ({error}). Give labels, channels' names and settings "
            "as plain text or numbers."
        ) from None


def save(trained: Trained, folder: files.PathLike) -> None:
    checkpoint.save(folder, *to_record(trained))


def load(path: files.PathLike) -> Trained:
    """From a workdir, or from its `model/` folder."""
    root = checkpoint.locate(path)
    folder = root / "model" if files.exists(root / "model") else root
    if not any(files.exists(folder / part) for part in ("record", "arrays")):
        remedy = "Name the --workdir of a finished run."
        if files.exists(root / "config.json"):
            remedy = "Its run has not finished: run the same train command again."
        absence = "" if files.exists(root) else ": it does not exist"
        raise InputError(f"{path} is not a saved model{absence}. {remedy}")
    arrays, record = checkpoint.restore(folder)
    if "architectures" not in record:
        raise InputError(
            f"{path} is a training checkpoint, not a saved model. "
            "Name the workdir of a finished run."
        )
    return from_record(arrays, record)
