"""PEMS-SF: the day of the week, from 963 traffic sensors."""

import tst_jax


def get_config(recipe="tuned"):
    config = tst_jax.default_config(recipe)
    config.task = "classification"
    config.data.name = "PEMS-SF"
    if recipe == "paper":
        config.model.update(num_blocks=1, num_heads=8, d_model=256, d_ff=512)
        config.pretrain.epochs = 700
        config.train.epochs = 400
    elif recipe == "paper_scratch":
        config.model.update(num_blocks=1, num_heads=8, d_model=128, d_ff=512)
        config.train.epochs = 400
    return config
