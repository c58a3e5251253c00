"""IEEEPPG: heart rate from pulse and acceleration sensors."""

import tst_jax


def get_config(recipe="tuned"):
    config = tst_jax.default_config(recipe)
    config.task = "regression"
    config.data.name = "IEEEPPG"
    if recipe == "paper":
        config.model.update(num_blocks=4, num_heads=16, d_model=512, d_ff=512)
        config.pretrain.epochs = 700
        config.train.epochs = 200
    elif recipe == "paper_scratch":
        config.model.update(num_blocks=3, num_heads=8, d_model=512, d_ff=512)
        config.train.epochs = 100
    return config
