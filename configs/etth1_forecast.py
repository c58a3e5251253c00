"""ETTh1: the next 96 hours of a power transformer's load and temperature."""

import tst_jax


def get_config(recipe="tuned"):
    config = tst_jax.default_config(recipe)
    config.task = "forecasting"
    config.data.update(name="ETTh1", horizon=96)
    # The usual split: 12 months of training, 4 of validation and 4 of test.
    config.data.update(max_steps=14400, test_fraction=0.2)
    config.validation.fraction = 0.25
    config.data.window = 512  # which beat the default on the validation months
    if recipe != "tuned":
        config.data.window = 336
        config.train.refit = False  # published figures never train on the validation months
    return config
