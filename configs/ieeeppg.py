"""IEEEPPG: heart rate from pulse and acceleration sensors."""

from tst_jax.config.archive import Sizes, archive_config


def get_config(recipe="tuned"):
    sizes = {"paper": Sizes(4, 16, 512, 512), "paper_scratch": Sizes(3, 8, 512, 512)}
    return archive_config(recipe, "regression", "IEEEPPG", sizes)
