"""ERing: which of six hand gestures a ring sensed."""

from tst_jax.config.archive import archive_config


def get_config(recipe="tuned"):
    return archive_config(recipe, "classification", "ERing")
