"""Small synthetic data, and settings that train on it in seconds."""

import json
import os
from pathlib import Path

import filelock
import jax
import numpy as np
import pandas as pd
from safetensors.numpy import save_file

from tst_jax.config import checked
from tst_jax.core import answers as parts
from tst_jax.corpus import stream, writing
from tst_jax.corpus.pack import pack
from tst_jax.corpus.reader import read
from tst_jax.io.schema import Schema
from tst_jax.run.plan import make_plan
from tst_jax.run.sources import read_sources
from tst_jax.series import store

ROOT = Path(__file__).parents[1]
TINY = {
    "model.d_model": 8,
    "model.num_blocks": 1,
    "model.d_ff": 16,
    "train.batch_size": 16,
    "train.learning_rate": 0.01,
}
ONE_NETWORK = {"train.folds": 0, "train.ensemble": 1}  # on a validation part, as in the paper
CLASSIFIER = (
    TINY | ONE_NETWORK | {"task": "classification", "pretrain.epochs": 2, "train.epochs": 12}
)
FOLDS = TINY | {"task": "classification", "train.folds": 3, "train.epochs": 40}
ENCODER = TINY | {"task": "pretraining", "train.epochs": 30}
REGRESSOR = (
    TINY
    | ONE_NETWORK
    | {
        "task": "regression",
        "data.target_column": "heat",
        "data.window": 4,
        "train.epochs": 10,
    }
)
WINDOWS = TINY | {"data.window": 24, "data.stride": 1}
IMPUTER = WINDOWS | {"task": "imputation", "model.d_model": 16, "train.epochs": 6}
FORECASTER = WINDOWS | {"task": "forecasting", "data.horizon": 6, "train.epochs": 4}
CLASSES = np.array(["<script>alert(1)</script>", "=1+1", "007"])


def series_of(data, **more):
    return read(data, **more).series


def plan_of(settings, *objects, **more):
    config = checked(settings)
    return make_plan(config, read_sources(config, *objects, **more))


def flags(settings):
    return [f"--config.{key}={value}" for key, value in settings.items()]


def labelled(samples=45, seed=0):
    """Three classes of 8 to 12 steps, padded with NaN, with a few gaps, far from unit scale."""
    rng = np.random.default_rng(seed)
    classes = np.arange(samples) % 3
    x = (
        rng.normal(size=(samples, 12, 2)) * 0.3
        + np.array([[1, 0], [0, 1], [-1, -1]])[classes, None]
    )
    x[:, 1:7][rng.random((samples, 6, 2)) < 0.1] = np.nan
    x[np.arange(12) >= 12 - np.arange(samples)[:, None] % 5] = np.nan
    return 100 * x + 1000, CLASSES[classes]


def sensors(rows=400, seed=0):
    """Two stations' hourly readings. `pressure` follows `heat`, and `rain` is sparse and 0/1."""
    rng = np.random.default_rng(seed)
    frames = []
    for phase, station in enumerate(["north", "007"]):
        heat = 20 + 5 * np.sin(np.arange(rows) * np.pi / 6 + phase) + rng.normal(size=rows)
        values = {
            "heat": heat.round(2),
            "pressure": (1000 + 3 * heat).round(1),
            "rain": (rng.random(rows) < 0.1) * 1.0,
        }
        frame = pd.DataFrame(values).mask(rng.random((rows, 3)) < 0.05)
        frame.insert(0, "station", station)
        frame.insert(0, "time", pd.date_range("2024-01-01", periods=rows, freq="h"))
        frames.append(frame.assign(note="ok"))
    return pd.concat(frames, ignore_index=True)


def assert_trees_close(actual, expected, tolerance=0.0):
    assert jax.tree.structure(actual) == jax.tree.structure(expected)
    for (path, own), other in zip(
        jax.tree.leaves_with_path(actual), jax.tree.leaves(expected), strict=True
    ):
        np.testing.assert_allclose(
            own, other, tolerance, tolerance, err_msg=jax.tree_util.keystr(path)
        )


def made_once(name, make):
    """A folder that `make` fills, in whichever of the parallel workers asks first."""
    folder = Path(os.environ["TST_TEST_CACHE"]) / name
    with filelock.FileLock(f"{folder}.lock"):
        if not (folder / "done").exists():
            folder.mkdir(exist_ok=True)
            make(folder)
            (folder / "done").touch()
    return folder


def write_chronos(folder, width=16, blocks=2, patch=8):
    """Chronos-2's two files, with its tensors' names, at a tiny size."""
    levels = [0.01, 0.1, 0.5, 0.9, 0.99]
    series = {"input_patch_size": patch, "input_patch_stride": patch}
    series |= {"output_patch_size": patch, "context_length": 64, "time_encoding_scale": 64}
    series |= {"quantiles": levels, "use_arcsinh": True, "use_reg_token": True}
    config = {"d_model": width, "d_kv": width // 2, "d_ff": 32, "num_heads": 2}
    config |= {"num_layers": blocks, "rope_theta": 100.0, "dense_act_fn": "relu"}
    (folder / "config.json").write_text(json.dumps(config | {"chronos_config": series}))

    shapes = {"shared.weight": (2, width), "encoder.final_layer_norm.weight": (width,)}
    ends = {"input": (3 * patch, width), "output": (width, len(levels) * patch)}
    for end, (inputs, outputs) in ends.items():
        layers = {"hidden": (32, inputs), "output": (outputs, 32), "residual": (outputs, inputs)}
        for name, shape in layers.items():
            shapes[f"{end}_patch_embedding.{name}_layer.weight"] = shape
            shapes[f"{end}_patch_embedding.{name}_layer.bias"] = shape[:1]
    for block in range(blocks):
        stem = f"encoder.block.{block}.layer"
        shapes |= {f"{stem}.{i}.layer_norm.weight": (width,) for i in range(3)}
        shapes |= {
            f"{stem}.{i}.self_attention.{name}.weight": (width, width)
            for i in range(2)
            for name in "qkvo"
        }
        shapes |= {f"{stem}.2.mlp.wi.weight": (32, width), f"{stem}.2.mlp.wo.weight": (width, 32)}
    rng = np.random.default_rng(0)
    tensors = {
        name: np.float32(("norm" in name) + 0.5 * rng.normal(size=shape) / shape[-1] ** 0.5)
        for name, shape in shapes.items()
    }
    tensors["output_patch_embedding.output_layer.bias"] = np.float32(
        2 * np.repeat(levels, patch) - 1
    )
    save_file(tensors, folder / "model.safetensors")


def shrink_corpora(set_attribute=setattr):
    """So that a few thousand steps are many chunks and shards, and too many to hold."""
    for module, sizes in {
        store: {"SAMPLE_CELLS": 2**13, "LEAST_STRETCH": 128, "LEAST_SAMPLES": 64},
        writing: {"CHUNK_CELLS": 2**8, "CHUNKS_PER_SHARD": 16},
        stream: {"MOST_STAY": 4},
        parts: {"PART_CELLS": 2**12},
    }.items():
        for name, size in sizes.items():
            set_attribute(module, name, size)


def packed(data, out, **schema):
    """A corpus of a frame, or of the arrays X, y and groups."""
    source = out.with_suffix(".npz" if isinstance(data, dict) else ".parquet")
    np.savez(source, **data) if isinstance(data, dict) else data.to_parquet(source)
    pack([str(source)], str(out), Schema(**schema))
    return str(out)
