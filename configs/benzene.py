"""BenzeneConcentration: benzene from ten days of gas and weather sensors."""

from tst_jax.config.archive import Sizes, archive_config


def get_config(recipe="tuned"):
    sizes = {"paper": Sizes(1, 8, 128, 256), "paper_scratch": Sizes(3, 8, 128, 256)}
    config = archive_config(recipe, "regression", "BenzeneConcentration", sizes)
    config.validation.split = "time"  # neighbouring samples overlap, so a random split leaks
    if recipe == "tuned":
        # The target is measured at the last step, with little noise.
        config.model.update(head="last", input="conv", kernel=8, stride=8)
        config.model.update(d_model=32, num_blocks=1, dropout=0.0)
        config.train.update(epochs=60, weight_decay=0.5, ensemble=2)
    return config
