"""BeijingPM25Quality: the day's highest PM2.5 from nine other air and weather sensors."""

import tst_jax


def get_config(recipe="tuned"):
    config = tst_jax.default_config(recipe)
    config.task = "regression"
    config.data.name = "BeijingPM25Quality"
    config.validation.split = "time"  # twelve stations share each day, so a random split leaks
    if recipe == "paper":
        config.model.update(num_blocks=3, num_heads=8, d_model=128, d_ff=256)
        config.pretrain.epochs = 700
        config.train.epochs = 200
    elif recipe == "paper_scratch":
        config.model.update(num_blocks=3, num_heads=8, d_model=64, d_ff=256)
        config.train.epochs = 100
    else:
        config.pretrain.update(epochs=60, learning_rate=2e-3)
        config.train.update(epochs=6, learning_rate=1e-3, weight_decay=0.05)
        config.train.update(batch_size=128, ensemble=4)
    return config
