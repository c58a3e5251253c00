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
    elif recipe == "paper_scratch":
        config.model.update(num_blocks=3, num_heads=8, d_model=128, d_ff=256)
        config.train.epochs = 100
    else:
        # The target is measured at the last step, with little noise.
        config.model.update(head="last", input="conv", kernel=8, stride=8)
        config.model.update(d_model=32, num_blocks=1, dropout=0.0)
        config.train.update(epochs=60, weight_decay=0.5, ensemble=2)
    return config
