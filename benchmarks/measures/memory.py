"""Peak memory of whole `tst-jax train` commands on long series and on a file of 5 GB.

python benchmarks/suite.py memory [ethanol] [long] [mapped]
"""

import tempfile
from pathlib import Path

import numpy as np
from common import argument_parser, describe_machine, measure, print_table

ONE_EPOCH = ["--config.train.epochs=1", "--config.train.refit=false"]
ONE_BLOCK = [
    "--config=default:paper",
    "--task=classification",
    "--config.model.num_blocks=1",
    "--config.model.num_heads=8",
    "--config.model.d_model=64",
]
CASES = {
    "ethanol": ((261, 1751, 3), ONE_BLOCK),
    "long": (
        (32, 17_984, 6),
        [*ONE_BLOCK, "--config.model.attention_window=64", "--config.train.batch_size=4"],
    ),
    "mapped": (
        (41_000, 512, 64),
        [
            "--task=imputation",
            "--config.data.window=512",
            "--config.model.stride=32",
            "--config.model.kernel=32",
            "--config.model.d_model=16",
            "--config.model.fill=zeros",
            "--config.mask.kind=bernoulli",
            "--config.data.stride=1",
            "--config.data.test_fraction=0",
            "--config.validation.fraction=0.002",
        ],
    ),
}


def write(folder, shape, mapped):
    rng = np.random.default_rng(0)
    if not mapped:
        np.savez(folder / "x.npz", X=rng.normal(size=shape), y=np.arange(shape[0]) % 4)
        return folder / "x.npz"
    values, block = (
        np.lib.format.open_memmap(folder / "x.npy", "w+", np.float32, shape),
        rng.normal(size=(100, *shape[1:])),
    )
    for start in range(0, shape[0], 100):
        values[start : start + 100] = block
    values.flush()
    return folder / "x.npy"


def main(argv):
    parser = argument_parser(__file__, __doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    rows = []
    for name in parser.parse_args(argv).cases:
        shape, flags = CASES[name]
        with tempfile.TemporaryDirectory() as scratch:
            data = write(Path(scratch), shape, name == "mapped")
            cost = measure(
                "train", f"--data={data}", f"--workdir={scratch}/run", *ONE_EPOCH, *flags
            )
            sizes = (
                data.stat().st_size / 2**20,
                cost.seconds,
                cost.peak_megabytes,
                cost.anonymous_megabytes,
            )
            rows.append([name, " × ".join(map(str, shape)), *(f"{size:,.0f}" for size in sizes)])
    print_table(["Case", "Data", "File, MB", "Seconds", "Peak MB", "Peak anonymous MB"], rows)
    print(describe_machine("jax"))
