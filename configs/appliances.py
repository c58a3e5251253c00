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
    elif recipe == "paper_scratch":
        config.model.update(num_blocks=3, num_heads=8, d_model=128, d_ff=512)
        config.train.epochs = 100
    else:
        # Use shows in how the readings move. Their level only tells the season.
        config.model.update(instance_norm="centre", head="pool")
        config.augment.warp = 0.25
        config.train.update(epochs=80, ensemble=5)
    return config
