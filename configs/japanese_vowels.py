"""JapaneseVowels: which of nine speakers said a vowel."""

from tst_jax.config.archive import Sizes, archive_config


def get_config(recipe="tuned"):
    sizes = {"paper": Sizes(3, 8, 128, 256), "paper_scratch": Sizes(3, 8, 128, 256)}
    config = archive_config(recipe, "classification", "JapaneseVowels", sizes)
    config.model.max_length = 29  # as in the paper; the training samples have up to 26 steps
    return config
