"""IEEEPPG: heart rate from pulse and acceleration sensors."""

from tst_jax.config.archive import Sizes, archive_config


def get_config(recipe="tuned"):
    sizes = {"paper": Sizes(4, 16, 512, 512), "paper_scratch": Sizes(3, 8, 512, 512)}
    config = archive_config(recipe, "regression", "IEEEPPG", sizes)
    if recipe == "tuned":
        # The target is a frequency, so the encoder reads those up to 8 Hz, over eight seconds.
        config.model.update(input="spectrum", kernel=128, dilation=8, stride=500, head="pool")
        config.augment.speed = 0.15
        config.train.update(epochs=60, batch_size=32, huber_delta=0.3, folds=4)
    return config
