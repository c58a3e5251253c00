"""BeijingPM10Quality: the day's highest PM10 from nine other air and weather sensors."""

import tst_jax


def get_config(recipe="tuned"):
    config = tst_jax.default_config(recipe)
    config.task = "regression"
    config.data.name = "BeijingPM10Quality"
    config.validation.split = "time"  # twelve stations share each day, so a random split leaks
    if recipe == "paper":
        config.model.update(num_blocks=3, num_heads=8, d_model=64, d_ff=256)
        config.pretrain.epochs = 700
        config.train.epochs = 200
    elif recipe == "paper_scratch":
        config.model.update(num_blocks=3, num_heads=8, d_model=64, d_ff=256)
        config.train.epochs = 100
    else:
        config.model.d_model = 32
        config.augment.update(scale=0.15, rate=1.0)
        # A few days of extreme readings would otherwise rule the squared error.
        config.train.update(epochs=12, batch_size=128, huber_delta=1.0, ensemble=5)
        config.validation.tolerance = 1.0  # one season cannot tell the epochs apart
    return config
