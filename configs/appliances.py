"""AppliancesEnergy: a house's daily energy use from its temperature and humidity."""

from tst_jax.config.archive import Sizes, archive_config


def get_config(recipe="tuned"):
    sizes = {"paper": Sizes(3, 16, 128, 512), "paper_scratch": Sizes(3, 8, 128, 512)}
    config = archive_config(recipe, "regression", "AppliancesEnergy", sizes)
    if recipe == "tuned":
        # Use shows in how the readings move. Their level only tells the season.
        config.model.update(input="multiscale", instance_norm="centre", head="pool")
        config.augment.warp = 0.25
        config.train.update(epochs=80, ensemble=5)
    return config
