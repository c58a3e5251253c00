"""BeijingPM25Quality: the day's highest PM2.5 from nine other air and weather sensors."""

from tst_jax.config.archive import BEIJING_CHANNELS, Sizes, archive_config


def get_config(recipe="tuned"):
    sizes = {"paper": Sizes(3, 8, 128, 256), "paper_scratch": Sizes(3, 8, 64, 256)}
    config = archive_config(recipe, "regression", "BeijingPM25Quality", sizes)
    config.data.channels = BEIJING_CHANNELS
    config.validation.split = "time"  # twelve stations share each day, so a random split leaks
    if recipe == "tuned":
        config.model.update(head="cosine", calendar=True)  # the paper has no calendar
        config.pretrain.update(always=True, learning_rate=3e-3, objective="masked")
        config.train.update(epochs=8, batch_size=128, learning_rate=1e-3, weight_decay=0.05)
    return config
