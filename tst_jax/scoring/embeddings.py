"""How well an encoder's vectors group like with like."""

import jax
import numpy as np
from jaxtyping import Float

from tst_jax.nn import methods
from tst_jax.scoring import Metric, Metrics
from tst_jax.series import labels
from tst_jax.series.windows import Windows
from tst_jax.trained import Trained
from tst_jax.trained.pretext import VIEWS

MOST_SCORED = 500
CHANCE = ", where {name} gives {baseline:.0%}."
NEIGHBOURS = "For {score:.0%} of the samples, the nearest other one is of the same class" + CHANCE
AGREEMENT = "A warped copy of a sample lies nearer to it than to {score:.0%} of the others" + CHANCE
METRICS = (
    Metric("neighbour_accuracy", "accuracy of the nearest neighbour", True, sentence=NEIGHBOURS),
    Metric("agreement", "agreement of two views", True, sentence=AGREEMENT),
)


def score(trained: Trained, windows: Windows) -> tuple[Metrics, Metrics]:
    """`agreement`: of the other samples, the share that a warped copy is further from than from
    its original. With classes, `neighbour_accuracy`: the share whose nearest has the same.
    """
    windows = windows.at_most(MOST_SCORED)
    values, valid = windows.take()
    keys = jax.random.split(jax.random.key(0), len(windows))
    warped = jax.jit(jax.vmap(VIEWS.apply))(keys, trained.scaler.apply(values), valid)
    copies = windows.with_values(trained.scaler.undo(np.asarray(warped, float)))
    vectors = trained.all_outputs(methods.embed, windows)
    views = trained.all_outputs(methods.embed, copies)
    far = distances(views, vectors)
    further = (far > far.diagonal()[:, None]).sum() / max(far.size - len(far), 1)
    scores, chance = {"agreement": float(further)}, {"name": "chance", "agreement": 0.5}
    if (names := class_names(windows)) is not None:
        vectors, names = vectors[names != ""], names[names != ""]
        np.fill_diagonal(far := distances(vectors, vectors), np.inf)
        scores["neighbour_accuracy"] = float((names[far.argmin(axis=1)] == names).mean())
        chance["neighbour_accuracy"] = float((names[:, None] == names).mean())
    return scores | {"samples": len(windows)}, chance


def class_names(windows: Windows) -> np.ndarray | None:
    """Each window's label as text, and "" without one; unless they do not look like classes."""
    if (targets := windows.targets) is None or targets.size != len(targets):
        return None
    known = labels.is_known(targets)
    names = np.where(known, targets.ravel().astype(str), "")
    return names if 1 < len(set(names[known])) <= known.sum() / 2 else None


def distances(a: Float[np.ndarray, "n d"], b: Float[np.ndarray, "m d"]) -> Float[np.ndarray, "n m"]:
    """Squared."""
    return (a**2).sum(axis=1, keepdims=True) + (b**2).sum(axis=1) - 2 * a @ b.T
