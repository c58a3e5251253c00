"""Weather: the next 16 hours at a weather station, in steps of 10 minutes."""

import tst_jax


def get_config(recipe="tuned"):
    config = tst_jax.default_config(recipe)
    config.task = "forecasting"
    # The usual protocol: the rows as they stand, split 70 / 10 / 20%.
    config.data.update(name="Weather", horizon=96, duplicates="keep", test_fraction=0.2)
    # Published scores take the code -9999 for a reading, in the three channels that have it.
    config.data.missing_value = ()
    config.data.bounds = ("11=-9999:", "18=-9999:", "20=-9999:")
    config.validation.fraction = 0.125
    return config
