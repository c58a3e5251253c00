"""SelfRegulationSCP2: the intended cursor movement, from the EEG of a patient with ALS."""

from tst_jax.config.archive import Sizes, archive_config


def get_config(recipe="tuned"):
    sizes = {"paper": Sizes(3, 8, 256, 512), "paper_scratch": Sizes(3, 8, 128, 256)}
    return archive_config(recipe, "classification", "SelfRegulationSCP2", sizes)
