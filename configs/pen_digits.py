"""PenDigits: the digit written, from eight points of the pen."""

from tst_jax.config.archive import archive_config


def get_config(recipe="tuned"):
    return archive_config(recipe, "classification", "PenDigits")
