"""PEMS-SF: the day of the week, from 963 traffic sensors."""

from tst_jax.config.archive import Sizes, archive_config


def get_config(recipe="tuned"):
    sizes = {"paper": Sizes(1, 8, 256, 512), "paper_scratch": Sizes(1, 8, 128, 512)}
    return archive_config(recipe, "classification", "PEMS-SF", sizes)
