"""BenzeneConcentration: benzene from ten days of gas and weather sensors."""

import tst_jax


def get_config(recipe="tuned"):
    config = tst_jax.default_config(recipe)
    config.task = "regression"
    config.data.name = "BenzeneConcentration"
    config.validation.split = "time"  # neighbouring samples overlap, so a random split leaks
    if recipe == "paper":
        config.model.update(num_blocks=1, num_heads=8, d_model=128, d_ff=256)
        config.pretrain.epochs = 700
        config.train.epochs = 200
    return config
