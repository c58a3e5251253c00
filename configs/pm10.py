"""BeijingPM10Quality: the day's highest PM10 from nine other air and weather sensors."""

from tst_jax.config.archive import BEIJING_CHANNELS, Sizes, archive_config


def get_config(recipe="tuned"):
    sizes = {"paper": Sizes(3, 8, 64, 256), "paper_scratch": Sizes(3, 8, 64, 256)}
    config = archive_config(recipe, "regression", "BeijingPM10Quality", sizes)
    config.data.channels = BEIJING_CHANNELS
    config.validation.split = "time"  # twelve stations share each day, so a random split leaks
    if recipe == "tuned":
        config.model.d_model = 32
        config.augment.update(scale=0.15, rate=1.0)
        # A few days of extreme readings would otherwise rule the squared error.
        config.train.update(epochs=12, batch_size=128, huber_delta=1.0, folds=4)
    return config
