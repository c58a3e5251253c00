"""The objectives that need no labels, as a model's config asks for them."""

import dataclasses

from tst_jax.config import from_section
from tst_jax.linear import LINEAR_FILLS
from tst_jax.objectives import Augmentation, Contrast, Estimation, Masking, Reconstruction
from tst_jax.series.series import channel_numbers
from tst_jax.trained.model import Trained

VIEWS = Augmentation(warp=0.2, scale=0.12)


def objective(trained: Trained) -> Reconstruction:
    """Of pre-training. Contrast hides whole tokens, since single cells are too easy to restore."""
    plain = restoring(trained)
    if trained.settings.pretrain.objective == "masked":
        return plain
    masking = dataclasses.replace(plain.masking, mean_length=trained.arch.stem.stride)
    return Contrast(masking, plain.huber_delta, VIEWS)


def restoring(trained: Trained) -> Reconstruction:
    config = trained.settings
    kept = channel_numbers(trained.channel_names, config.mask.keep_channels, "mask.keep_channels")
    channels = {"hide_channels": trained.hide_channels, "keep_channels": kept}
    usual = tuple(trained.baseline.get("gaps", ()))
    masking = from_section(Masking, config.mask, usual_gaps=usual, **channels)
    if trained.arch.inputs.fill in LINEAR_FILLS:
        return Estimation(masking, config.train.huber_delta, trained.arch.channels, evens_out=True)
    return Reconstruction(masking, config.train.huber_delta)
