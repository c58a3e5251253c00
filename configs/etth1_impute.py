"""ETTh1: gaps in a power transformer's load and temperature, in windows of 96 hours."""

import tst_jax


def get_config(recipe="tuned"):
    config = tst_jax.default_config(recipe)
    config.task = "imputation"
    config.data.update(name="ETTh1", window=96)
    # The usual split: 12 months of training, 4 of validation and 4 of test.
    config.data.update(max_steps=14400, test_fraction=0.2)
    config.validation.fraction = 0.25
    if recipe == "tuned":
        config.model.update(d_model=64, num_heads=4, num_blocks=2)
        config.mask.kind = "mixed"  # this protocol has scattered holes, and no long outages
        config.train.update(epochs=12, batch_size=32, huber_delta=1.0)
        config.data.stride = 1
    return config
