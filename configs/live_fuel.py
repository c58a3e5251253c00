"""LiveFuelMoistureContent: the moisture of vegetation from a year of satellite readings."""

import tst_jax


def get_config(recipe="tuned"):
    config = tst_jax.default_config(recipe)
    config.task = "regression"
    config.data.name = "LiveFuelMoistureContent"
    if recipe == "paper":
        config.model.update(num_blocks=3, num_heads=8, d_model=64, d_ff=256)
        config.pretrain.epochs = 700
        config.train.epochs = 200
    elif recipe == "paper_scratch":
        config.model.update(num_blocks=3, num_heads=8, d_model=64, d_ff=256)
        config.train.epochs = 100
    return config
