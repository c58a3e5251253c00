"""FaceDetection: whether a face was shown, from MEG."""

from tst_jax.config.archive import Sizes, archive_config


def get_config(recipe="tuned"):
    sizes = {"paper": Sizes(3, 8, 128, 256), "paper_scratch": Sizes(3, 8, 128, 256)}
    return archive_config(recipe, "classification", "FaceDetection", sizes)
