"""Heartbeat: normal or abnormal heart sounds."""

from tst_jax.config.archive import Sizes, archive_config


def get_config(recipe="tuned"):
    sizes = {"paper": Sizes(1, 8, 64, 256), "paper_scratch": Sizes(1, 8, 64, 256)}
    return archive_config(recipe, "classification", "Heartbeat", sizes)
