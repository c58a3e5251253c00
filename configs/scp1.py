"""SelfRegulationSCP1: the intended cursor movement, from EEG."""

from tst_jax.config.archive import Sizes, archive_config


def get_config(recipe="tuned"):
    sizes = {"paper": Sizes(3, 16, 256, 512), "paper_scratch": Sizes(3, 8, 128, 256)}
    return archive_config(recipe, "classification", "SelfRegulationSCP1", sizes)
