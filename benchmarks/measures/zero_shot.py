"""The speed and memory of forecasts without training, beside Chronos-2's own package.

    python benchmarks/suite.py zero_shot [MODEL]

Each contender has a process of its own, and forecasts nine deciles of 24 steps for random walks.
A time is the median of five warm calls. The difference is the largest from the package in float32,
in a series' standard deviations. TST_RIVALS_PYTHON names the interpreter of an environment with
chronos-forecasting, if this one lacks it. Both sides use a GPU if they find one.
"""

import os
import statistics
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

SHAPES = [(256, 96), (32, 1024)]  # series, and steps
HORIZON = 24
DECILES = [i / 10 for i in range(1, 10)]


def ours(model, dtype):
    import tst_jax

    loaded = tst_jax.load(model, {"data.horizon": HORIZON, "model.dtype": dtype})
    return lambda x: loaded.forecast(x[..., None], DECILES)[:, :, 0]


def package(model, dtype):
    import torch
    from chronos import Chronos2Pipeline

    device = "cuda" if torch.cuda.is_available() else "cpu"
    name = model.removeprefix("hf://")
    pipeline = Chronos2Pipeline.from_pretrained(name, dtype=dtype, device_map=device)
    return lambda x: torch.cat(pipeline.predict_quantiles(x[:, None], HORIZON, DECILES)[0]).numpy()


def contend(out, name, model, dtype, calls, *shapes):
    """Saves the seconds and the standardised forecasts of each shape."""
    forecast = globals()[name](model, dtype)
    results = {}
    for shape in shapes:
        x = np.random.default_rng(0).normal(size=[*map(int, shape.split())]).cumsum(axis=1)
        x = ((x - x.mean(axis=1, keepdims=True)) / x.std(axis=1, keepdims=True)).astype("f")
        seconds = []
        for _ in range(int(calls)):
            started = time.perf_counter()
            results[f"forecast {shape}"] = forecast(x)
            seconds.append(time.perf_counter() - started)
        results[shape] = statistics.median(seconds[-5:])
    np.savez(out, **results)


def main(argv):
    from common import argument_parser, describe_machine, measure, print_row, print_table

    parser = argument_parser(__file__, __doc__)
    parser.add_argument("model", nargs="?", default="hf://amazon/chronos-2")
    model = parser.parse_args(argv).model
    pythons = {
        "package": os.environ.get("TST_RIVALS_PYTHON", sys.executable),
        "ours": sys.executable,
    }
    shapes = [f"{series} {steps}" for series, steps in SHAPES]
    columns = [f"{shape.replace(' ', ' × ')}, s" for shape in shapes]
    print_table(["", *columns, "Peak MB", "Difference", "One series, whole process, s"], [])
    reference = None
    with tempfile.TemporaryDirectory() as folder:
        out, table = Path(folder, "out.npz"), Path(folder, "series.csv")
        table.write_text("\n".join(["y", *map(str, np.sin(np.arange(144) / 2))]))
        os.environ["TST_CACHE_DIR"] = folder
        for name, python in pythons.items():
            for dtype in ("float32", "bfloat16"):
                program = [python, "-P", __file__, out, name, model, dtype]
                cost = measure(6, *shapes, program=program)
                results = dict(np.load(out))
                forecasts = np.vstack([results[f"forecast {shape}"] for shape in shapes])
                reference = forecasts if reference is None else reference
                words = "forecast", model, table, f"--out={out}.csv", "--overwrite"
                flags = f"--config.data.horizon={HORIZON}", f"--config.model.dtype={dtype}"
                whole = [
                    measure(*words, *flags)
                    if name == "ours"
                    else measure(1, "1 144", program=program)
                    for _ in range(2)  # with an empty compilation cache, and then a warm one
                ]
                cells = [f"{results[shape]:.3f}" for shape in shapes]
                cells += [f"{cost.peak_megabytes:.0f}", f"{abs(forecasts - reference).max():.0e}"]
                print_row(
                    [f"{name}, {dtype}", *cells, ", ".join(f"{x.seconds:.1f}" for x in whole)]
                )
    print(describe_machine("jax", "flax"))


if __name__ == "__main__":
    contend(*sys.argv[1:])
