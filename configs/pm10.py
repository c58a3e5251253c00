"""BeijingPM10Quality: the day's highest PM10 from nine other air and weather sensors."""

from tst_jax.config.archive import BEIJING_CHANNELS, Sizes, archive_config


def get_config(recipe="tuned"):
    sizes = {"paper": Sizes(3, 8, 64, 256), "paper_scratch": Sizes(3, 8, 64, 256)}
    config = archive_config(recipe, "regression", "BeijingPM10Quality", sizes)
    config.data.channels = BEIJING_CHANNELS
    config.validation.split = "time"  # twelve stations share each day, so a random split leaks
    if recipe == "tuned":
        config.model.calendar = True  # the paper has none
        config.pretrain.update(always=True, learning_rate=3e-3, objective="masked")
        config.train.update(epochs=4, batch_size=128, learning_rate=1e-3, weight_decay=0.05)
        # A few days of extreme readings would otherwise rule the squared error.
        config.train.huber_delta = 1.0
    return config
