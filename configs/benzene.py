"""BenzeneConcentration: benzene from ten days of gas and weather sensors."""

from tst_jax.config.archive import Sizes, archive_config


def get_config(recipe="tuned"):
    sizes = {"paper": Sizes(1, 8, 128, 256), "paper_scratch": Sizes(3, 8, 128, 256)}
    config = archive_config(recipe, "regression", "BenzeneConcentration", sizes)
    config.validation.split = "time"  # neighbouring samples overlap, so a random split leaks
    return config
