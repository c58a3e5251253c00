"""PenDigits: the digit written, from eight points of the pen."""

import tst_jax


def get_config(recipe="tuned"):
    config = tst_jax.default_config(recipe)
    config.task = "classification"
    config.data.name = "PenDigits"
    if recipe == "paper":
        config.pretrain.epochs = 700
        config.train.epochs = 400
    elif recipe == "paper_scratch":
        config.train.epochs = 400
    return config
