"""XLA's estimate of the memory of every program that each shipped config compiles, against 16 GB.

    python benchmarks/device_memory.py

The programs are those that one accelerator would get, with its batch sizes and attention tiles,
but the CPU's compiler plans their buffers. The data is noise in the shape of each data set. The
networks' programs are compiled, at their largest, and not run. Rows that are in the results file
are not run again.
"""

import functools
import logging
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from common import describe_machine, print_table
from jax._src import compiler

import tst_jax
from tst_jax.config import checked, load_config
from tst_jax.config.keys import RECIPES
from tst_jax.config.loading import named_configs
from tst_jax.training import batching, devices, loop, step

LIMIT = 16 * 10**9
RESULTS = Path(__file__).parent / "results/device_memory.csv"
MOST_SAMPLES = 3000  # more would change no program's shape
# Samples, steps, channels, and classes or None.
SAMPLES = {
    "appliances": (95, 144, 24, None), "benzene": (3433, 240, 8, None),
    "ering": (30, 65, 4, 6), "ethanol": (261, 1751, 3, 4), "face_detection": (5890, 62, 144, 2),
    "handwriting": (150, 152, 3, 26), "heartbeat": (204, 405, 61, 2),
    "ieeeppg": (1768, 1000, 5, None), "insect_wingbeat": (30_000, 30, 200, 10),
    "japanese_vowels": (270, 29, 12, 9), "live_fuel": (3493, 365, 7, None),
    "natops": (180, 51, 24, 6), "pems_sf": (267, 144, 963, 7), "pen_digits": (7494, 8, 2, 10),
    "pm10": (12_432, 24, 9, None), "pm25": (12_432, 24, 9, None), "scp1": (268, 896, 6, 2),
    "scp2": (200, 1152, 7, 2), "spoken_arabic": (6599, 93, 13, 10), "uwave": (120, 315, 3, 8),
}  # fmt: skip
# Steps, channels, and the time between steps.
TABLES = {
    "default": (17_520, 12, "h"),
    "etth1_forecast": (17_420, 7, "h"),
    "etth1_impute": (17_420, 7, "h"),
    "weather_forecast": (52_696, 21, "10min"),
}
METHODS = {"imputation": "impute", "forecasting": "forecast"}

rng, compile_program = np.random.default_rng(0), compiler.compile_or_get_cached
programs, train_steps = [], []  # the bytes that each needs


def needed(stats):
    held = stats.argument_size_in_bytes + stats.output_size_in_bytes - stats.alias_size_in_bytes
    return held + stats.temp_size_in_bytes


def recording(*arguments, **options):
    executable = compile_program(*arguments, **options)
    programs.append(needed(executable.get_compiled_memory_stats()))
    return executable


def compile_stage(trainer, meanwhile=None):
    """In place of `Trainer.run`."""
    stage, state, layout = trainer.stage, trainer.waves[0], trainer.stage.layout
    first = next(stage.steps(0, 0))
    batches, _ = trainer._stack(stage.reader(), [first])
    key, span = layout.spread([(key, np.zeros(2, np.int32)) for key in stage.keys("steps")])[0]
    training = step.compile_training(trainer._arch, stage.objective, stage.optimizer)
    compiled = training.lower(state, batches[0], np.ones(1, np.int32), key, span).compile()
    train_steps.append(needed(compiled.memory_analysis()))
    if stage.validation:
        batch = stage.validation.batch(np.zeros_like(layout.shares(first, stage.batch_size)[0]))
        validation = step.compile_validation(trainer._arch, stage.objective)
        validation.lower(state.variables, batch, key).compile()
    trainer.position.best_epoch = trainer.position.epoch = stage.epochs
    return iter(())


def compile_inference(function, arch, variables, x, valid, spread):
    """In place of `batching.run`. Its largest program takes a whole dispatch at once."""
    shape = 1, batching.BATCHES_PER_DISPATCH, batching.batch_size(arch)
    stacked = (jax.ShapeDtypeStruct(shape + own.shape[1:], own.dtype) for own in (x, valid))
    batching._on_all_devices(function, arch).lower(variables, *stacked).compile()
    outputs = jax.eval_shape(functools.partial(function, arch), variables, x, valid)
    return rng.random(outputs.shape, np.float32)


def largest_programs(name):
    config = load_config(name)
    if (name := name.partition(":")[0]) in SAMPLES:
        count, *shape, classes = SAMPLES[name]
        x = rng.standard_normal((min(count, MOST_SAMPLES), *shape), np.float32)
        y = np.arange(len(x)) % classes if classes else rng.normal(size=len(x))
    else:
        steps, channels, cadence = TABLES[name]
        times = pd.date_range("2020", periods=steps, freq=cadence)
        x, y = pd.DataFrame(rng.normal(size=(steps, channels)), times).add_prefix("c"), None
        x = x.mask(rng.random(x.shape) < 0.02)
        config = checked(config, {"task": config.task or "imputation"})
    programs.clear()
    train_steps.clear()
    model = tst_jax.train(config, x, y)
    getattr(model, METHODS.get(model.task, "predict"))(x[:200])
    for per_step in (False, True):
        model.embed(x[:200] if y is None else x[:2], per_step)
    jax.clear_caches()
    return len(programs), max(train_steps), max(programs)


def main():
    logging.disable(logging.WARNING)
    jax.config.update("jax_num_cpu_devices", 1)
    jax.default_backend, devices.memory_per_device = lambda: "tpu", lambda: LIMIT
    compiler.compile_or_get_cached = recording
    loop.Trainer.run, batching.run = compile_stage, compile_inference
    if not RESULTS.exists():
        RESULTS.write_text("config,programs,train_step_gb,largest_gb\n")
    for config in named_configs():
        recipes = {load_config(f"{config}:{x}").to_json(): x for x in reversed(RECIPES)}
        for name in (f"{config}:{recipe}" for recipe in recipes.values()):  # those that differ
            if f"\n{name}," not in RESULTS.read_text():
                count, step_bytes, most = largest_programs(name)
                with RESULTS.open("a") as file:
                    print(
                        name, count, f"{step_bytes / 1e9:.2f},{most / 1e9:.2f}", sep=",", file=file
                    )
    rows = pd.read_csv(RESULTS).sort_values("largest_gb")
    print_table(["Config", "Programs", "Train step, GB", "Largest of all, GB"], rows.to_numpy())
    print(describe_machine("jax"))
    over = rows["config"][rows["largest_gb"] * 1e9 > LIMIT]
    sys.exit(f"Over the limit: {', '.join(over)}" if len(over) else 0)


if __name__ == "__main__":
    main()
