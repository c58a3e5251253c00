"""AppliancesEnergy: a house's daily energy use from its temperature and humidity."""

import tst_jax


def get_config(recipe="tuned"):
    config = tst_jax.default_config(recipe)
    config.task = "regression"
    config.data.name = "AppliancesEnergy"
    if recipe == "paper":
        config.model.update(num_blocks=3, num_heads=16, d_model=128, d_ff=512)
        config.pretrain.epochs = 700
        config.train.epochs = 200
    return config
