"""Handwriting: the letter written, from a watch's accelerometer."""

import tst_jax


def get_config(recipe="tuned"):
    config = tst_jax.default_config(recipe)
    config.task = "classification"
    config.data.name = "Handwriting"
    if recipe == "paper":
        config.model.update(num_blocks=3, num_heads=16, d_model=64, d_ff=256)
        config.pretrain.epochs = 700
        config.train.epochs = 400
    elif recipe == "paper_scratch":
        config.model.update(num_blocks=1, num_heads=8, d_model=128, d_ff=256)
        config.train.epochs = 400
    return config
