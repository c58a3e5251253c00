"""InsectWingbeat: the kind of insect, from the sound of its wings."""

from tst_jax.config.archive import archive_config


def get_config(recipe="tuned"):
    return archive_config(recipe, "classification", "InsectWingbeat")
