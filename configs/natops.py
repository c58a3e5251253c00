"""NATOPS: which of six aircraft handling signals a person gave."""

from tst_jax.config.archive import archive_config


def get_config(recipe="tuned"):
    return archive_config(recipe, "classification", "NATOPS")
