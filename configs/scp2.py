"""SelfRegulationSCP2: the intended cursor movement, from the EEG of a patient with ALS."""

import tst_jax


def get_config(recipe="tuned"):
    config = tst_jax.default_config(recipe)
    config.task = "classification"
    config.data.name = "SelfRegulationSCP2"
    if recipe == "paper":
        config.model.update(num_blocks=3, num_heads=8, d_model=256, d_ff=512)
        config.pretrain.epochs = 700
        config.train.epochs = 400
    elif recipe == "paper_scratch":
        config.model.update(num_blocks=3, num_heads=8, d_model=128, d_ff=256)
        config.train.epochs = 400
    return config
