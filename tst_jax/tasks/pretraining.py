"""Pre-training: an encoder whose vectors group like with like, learnt without labels."""

import jax
import numpy as np
from jaxtyping import Float
from ml_collections import ConfigDict

from tst_jax.config import settled
from tst_jax.data import labels
from tst_jax.data.series import Series
from tst_jax.data.windows import Spans, Windows
from tst_jax.nn import methods
from tst_jax.objectives import Reconstruction
from tst_jax.tasks import cells, imputation, labelled, linear_fits, outages, sizing
from tst_jax.tasks.sizing import Description
from tst_jax.tasks.trained import Metrics, Trained

METHOD = "embed"
FIXED = labelled.FIXED | cells.FIXED
RECIPE = {
    "pretrain.objective": "contrastive",
    "pretrain.epochs": 0,
    "train.refit": False,
    "train.weight_decay": 0.1,
    "validation.tolerance": 0.2,
}
LONG, LONG_WITH_TIMES = 200, 2000  # steps, beyond which few series, or timed ones, are not samples
MOST_SCORED = 500


def size_windows(config: ConfigDict, data: Description) -> ConfigDict:
    few = data.series < sizing.MANY_SERIES
    long = data.typical_length > (LONG if few else LONG_WITH_TIMES if data.timed else np.inf)
    if long or data.labels_steps:
        config = settled(config, {"data.window": labelled.window_for(data)})
    return settled(config, {"data.test_fraction": 0.0, "validation.fraction": 0.1})


def examples(config: ConfigDict, series: Series, spans: Spans, scoring: bool) -> Windows:
    if not config.data.window:
        return labelled.whole_samples(config, series, spans)
    return imputation.examples(config, series, spans, scoring)


def size(config: ConfigDict, data: Description) -> ConfigDict:
    if config.model.fill == "linear":  # it starts from an imputer
        config = settled(config, {"pretrain.objective": "masked"})
    batch = min(data.examples, labelled.UNLABELLED_BATCH)
    config = labelled.encoder(settled(config, RECIPE | {"train.batch_size": batch}), data)
    return sizing.schedule(
        config, data, labelled.CONTRAST_FLOPS, labelled.CONTRAST_STEPS, rarely=True
    )


def prepare(trained: Trained, fit: Windows, everything: Windows) -> Trained:
    return trained.with_head(
        "steps", summarises=trained.settings.pretrain.objective == "contrastive"
    )


def objective(trained: Trained) -> Reconstruction:
    return cells.contrasting(trained) if trained.arch.summarises else cells.restoring(trained)


closed_form, weigh, calibrate = linear_fits.fill, outages.weigh, outages.calibrate


def score(trained: Trained, found: Windows) -> tuple[Metrics, Metrics]:
    """`agreement`: of the other samples, the share that a warped copy is further from than from
    its original. With classes, `neighbour_accuracy`: the share whose nearest has the same.
    """
    found = found.at_most(MOST_SCORED)
    copies = found.as_series()
    values, valid = found.take()
    keys = jax.random.split(jax.random.key(0), len(found))
    warped = jax.jit(jax.vmap(cells.VIEWS.apply))(keys, trained.scaler.apply(values), valid)
    copies = copies.replace(values=trained.scaler.undo(np.asarray(warped, float)))
    own, views = (
        trained.all_outputs(methods.embed, each)
        for each in (found, Windows(copies, Spans.whole(copies), found.length))
    )
    far = distances(views, own)
    further = (far > far.diagonal()[:, None]).sum() / max(far.size - len(far), 1)
    scores, chance = {"agreement": float(further)}, {"name": "chance", "agreement": 0.5}
    if (names := class_names(found)) is not None:
        own, names = own[names != ""], names[names != ""]
        nearest = (distances(own, own) + np.diag(np.full(len(own), np.inf))).argmin(axis=1)
        scores["neighbour_accuracy"] = float((names[nearest] == names).mean())
        chance["neighbour_accuracy"] = float((names[:, None] == names).mean())
    return scores | {"samples": len(found)}, chance


def class_names(found: Windows) -> np.ndarray | None:
    """Each window's label as text, and "" without one; unless they do not look like classes."""
    if (targets := found.targets) is None or targets.size != len(targets):
        return None
    known = labels.is_known(targets)
    names = np.where(known, targets.ravel().astype(str), "")
    return names if 1 < len(set(names[known])) <= known.sum() / 2 else None


def distances(a: Float[np.ndarray, "n d"], b: Float[np.ndarray, "m d"]) -> Float[np.ndarray, "n m"]:
    """Squared."""
    return (a**2).sum(axis=1, keepdims=True) + (b**2).sum(axis=1) - 2 * a @ b.T
