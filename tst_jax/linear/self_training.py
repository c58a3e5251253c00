"""A ridge regression that learns from unlabelled samples too, by guessing their classes.

Each sample's next guess is what a regression on all the *other* samples predicts for it, so a guess
cannot confirm itself. Guesses start soft and harden slowly, and the labels' own regression always
has a say. Guesses that the other samples cannot predict have none, which leaves just the labels.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from tst_jax.linear import ridge
from tst_jax.linear.ridge import Features, Ridge, Targets
from tst_jax.series.splits import Split
from tst_jax.series.windows import Positions

PENALTY, LABELS_PENALTY = 0.03, 0.1  # per feature; a few labels cannot choose them
ROUNDS, SHARPNESS = 20, 16  # the last round multiplies scores by this before their softmax
LABELS_SAY, LAST_SAY = 0.3, 0.45  # beside the guesses' 1 at most: in each round, and in the answer
EVENING = 0.35  # the power by which a class that outgrows its expected share counts less
EMBEDDINGS_SHARE = 0.17  # of the likeness of two samples
FAMILIAR = 1.4  # a squared distance, in units of the mean one between labelled samples
TOLD_APART = 0.75  # an R²; other speakers of the same words reach 0.7, and other data sets 0.9

Gram = Float[np.ndarray, "n fitted"]
Scores = Float[np.ndarray, "n runs classes"]  # a run has one choice of the labels


class Taught(NamedTuple):
    scores: Scores  # of all rows; a fitted row's owes nothing to its own guess
    duals: Scores  # what the Gram matrix multiplies to score a new row


def familiar(labelled: Features, others: Features) -> Bool[np.ndarray, " others"]:
    """Those that are about as near to some labelled sample as those are to each other."""
    centre, spread = labelled.mean(axis=0), labelled.std(axis=0)
    scale = spread + np.median(spread) + 1e-4  # a few samples understate some spreads
    known, others = (labelled - centre) / scale, (others - centre) / scale
    squares = np.square(known).sum(axis=1)
    nearest = (squares - 2 * others @ known.T).min(axis=1) + np.square(others).sum(axis=1)
    return nearest <= FAMILIAR * 2 * squares.sum() / max(len(known) - 1, 1)


def told_apart(labelled: Features, others: Features) -> bool:
    """Whether a regression on all the other rows knows which of the two a row is from."""
    x = np.concatenate([labelled, others])
    centre, scale = ridge.standardiser(x)
    inverse = ridge.inverse(_likeness((x - centre) * scale) + 1, LABELS_PENALTY)
    side = _centred((np.arange(len(x)) < len(labelled)).astype(float))
    missed = inverse @ side / inverse.diagonal()
    return bool(missed @ missed < (1 - TOLD_APART) * (side @ side))


def fit(x: Features, y: Targets, split: Split, learnt: int, unlabelled: Features) -> Ridge:
    """As `ridge.fit`. To each member, the rows that it does not keep are unlabelled too."""
    x, first = np.concatenate([unlabelled, x]), len(unlabelled)
    centre, scale = ridge.standardiser(x[: first + learnt])
    x = (x - centre) * (scale := scale / np.float32(np.sqrt(x.shape[1])))
    runs = [*split.kept, np.arange(learnt)]
    scores, duals = self_trained(x @ x[: first + learnt].T, y, runs, first)
    out_of_fold = [scores[first + held, member] for member, held in enumerate(split.held)]
    weights = scale[:, None] * (x[: len(duals)].T @ duals[:, -1].astype(np.float32))
    return Ridge(centre, weights, duals[:, -1].sum(axis=0), np.concatenate(out_of_fold))


def averaged(ridges: Sequence[Ridge]) -> Ridge:
    """Of those that were fitted on the same labels, each with another block of unlabelled rows."""
    centre, weights, _, out_of_fold = (np.mean(part, axis=0) for part in zip(*ridges, strict=True))
    bias = np.mean([one.centred_on(centre).bias for one in ridges], axis=0)
    return Ridge(centre, weights, bias, out_of_fold)


def guess(
    x: Features, embeddings: Features | None, y: Targets, kept: Sequence[Positions]
) -> Scores:
    """The probabilities of the unlabelled rows, which come first, from each choice of labels."""
    centre, scale = ridge.standardiser(x)
    gram, first = _likeness((x - centre) * scale), len(x) - len(y)
    if embeddings is not None:
        gram += EMBEDDINGS_SHARE * (_likeness(embeddings - embeddings.mean(axis=0)) - gram)
    return _softmax(SHARPNESS * self_trained(gram, y, kept, first).scores[:first])


def _likeness(x: Features) -> Gram:
    return (gram := x @ x.T) / (gram.diagonal().mean() + 1e-12)


def self_trained(gram: Gram, y: Targets, kept: Sequence[Positions], first: int) -> Taught:
    """`y` belongs to the rows from `first` on, and each run knows it in the rows that it keeps.

    The classes may be equally common, or as uneven as the labels' regression finds them. Each run
    tries both, and keeps the guesses that the other rows predict better.
    """
    gram, fitted, classes = gram + 1, gram.shape[1], y.shape[1]  # the 1 is for a bias
    inverse = ridge.inverse(gram[:fitted], PENALTY)
    others = np.eye(fitted) - inverse / inverse.diagonal()[:, None]
    others = others.astype(np.float32)  # a row's prediction from the targets of all the others

    labels, from_labels = np.zeros((2, fitted, len(kept), classes), np.float32)
    for run, at in enumerate(kept):
        rows, labels[first + at, run] = first + at, y[at] > 0
        from_labels[rows, run] = ridge.solve(gram[rows][:, rows], _centred(y[at]), LABELS_PENALTY)
    prior = _product(gram, from_labels)
    found = classes * _softmax(SHARPNESS * prior[:fitted]).mean(axis=0) + 1 / fitted
    (even, even_fit), (uneven, uneven_fit) = (
        _annealed(others, labels, prior[:fitted], shares) for shares in (np.ones_like(found), found)
    )
    better = (uneven_fit > even_fit)[:, None]
    guesses, shares = np.where(better, uneven, even), np.where(better, found, 1)

    say = np.maximum(even_fit, uneven_fit).clip(0)[:, None] ** 2
    targets = _targets(say * y.max(axis=0) * guesses, guesses, shares)  # with any class weights
    duals = _product(inverse, targets)
    scores = np.concatenate([_product(others, targets), _product(gram[fitted:], duals)])
    return Taught(scores + LAST_SAY * prior, duals + LAST_SAY * from_labels)


def _annealed(
    others: Gram, labels: Scores, prior: Scores, shares: Float[np.ndarray, "runs classes"]
) -> tuple[Scores, Float[np.ndarray, " runs"]]:
    """The guesses, and the share of their variance that the other rows predict."""
    scores, known = prior, labels.any(axis=2, keepdims=True)
    for sharpness in np.linspace(0, SHARPNESS, ROUNDS + 1, dtype=np.float32)[1:]:
        guesses = np.where(known, labels, _softmax(sharpness * (scores + LABELS_SAY * prior)))
        scores = _product(others, _targets(guesses, guesses, shares))
    chosen = np.eye(labels.shape[2], dtype=np.float32)[(scores + LAST_SAY * prior).argmax(axis=2)]
    chosen -= chosen.mean(axis=0)
    missed = np.square(chosen - _product(others, chosen)).sum(axis=(0, 2))
    return guesses, 1 - (missed + 1e-6) / (np.square(chosen).sum(axis=(0, 2)) + 1e-6)


def _targets(values: Scores, guesses: Scores, shares: Float[np.ndarray, "runs classes"]) -> Scores:
    """A large class would otherwise swallow its neighbours."""
    outgrown = (guesses.mean(axis=0) * guesses.shape[2] + 1 / len(guesses)) / shares
    return _centred(values * outgrown**-EVENING).astype(np.float32)


def _centred(scores: np.ndarray) -> np.ndarray:
    return scores - scores.mean(axis=-1, keepdims=True)


def _softmax(scores: Scores) -> Scores:
    weights = np.exp(scores - scores.max(axis=2, keepdims=True))
    return weights / weights.sum(axis=2, keepdims=True)


def _product(matrix: Gram, scores: Scores) -> Scores:
    return np.tensordot(matrix, scores, 1)
