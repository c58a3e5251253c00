"""UWaveGestureLibrary: which of eight gestures an accelerometer recorded."""

from tst_jax.config.archive import Sizes, archive_config


def get_config(recipe="tuned"):
    sizes = {"paper": Sizes(3, 16, 256, 512), "paper_scratch": Sizes(3, 16, 256, 256)}
    return archive_config(recipe, "classification", "UWaveGestureLibrary", sizes)
