"""JapaneseVowels: which of nine speakers said a vowel."""

from tst_jax.config.archive import Sizes, archive_config


def get_config(recipe="tuned"):
    sizes = {"paper": Sizes(3, 8, 128, 256), "paper_scratch": Sizes(3, 8, 128, 256)}
    config = archive_config(recipe, "classification", "JapaneseVowels", sizes)
    if recipe == "tuned":
        config.model.input = "multiscale"
        config.pretrain.epochs = 40
        config.train.epochs = 80
    return config
