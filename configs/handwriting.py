"""Handwriting: the letter written, from a watch's accelerometer."""

from tst_jax.config.archive import Sizes, archive_config


def get_config(recipe="tuned"):
    sizes = {"paper": Sizes(3, 16, 64, 256), "paper_scratch": Sizes(1, 8, 128, 256)}
    return archive_config(recipe, "classification", "Handwriting", sizes)
