"""Your own data: the tuned recipe sized to it, or the paper's general configuration."""

import tst_jax


def get_config(recipe="tuned"):
    return tst_jax.default_config(recipe)
