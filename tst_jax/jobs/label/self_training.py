"""A ridge regression that learns from unlabelled samples too, by guessing their classes.

Each sample's next guess is what a regression on all the *other* samples predicts for it, so a guess
cannot confirm itself. Guesses start soft and harden slowly, and the regression on the labels alone
always counts. Guesses that the other samples cannot predict do not, which leaves just the labels.

Unlabelled samples that are unlike the labelled ones would only mislead, and are left out first.
"""

import logging
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
from jaxtyping import Bool, Float

from tst_jax.core import blend, ridge
from tst_jax.core.ridge import Features, Ridge, Targets
from tst_jax.series.splits import Split, drawn
from tst_jax.series.windows import Positions, Windows

log = logging.getLogger(__name__)

PENALTY = 0.03  # per feature; a few labels cannot choose it
LABELS_PENALTY = 0.1  # likewise, for the regression on the labels alone
ROUNDS = 20
SHARPNESS = 16  # the last round multiplies scores by this before their softmax
PRIOR_WEIGHT = 0.3  # of the labels' regression in each round, beside the guesses' 1 at most
FINAL_PRIOR_WEIGHT = 0.45  # and in the answer
EVENING = 0.35  # the power by which a class that outgrows its expected share counts less
FURTHEST = 1.4  # a squared distance, in units of the mean one between labelled samples
TOLD_APART = 0.75  # an R²; other speakers of the same words reach 0.7, and other data sets 0.9
BLOCK = 1500  # unlabelled samples that teach each other, so time is linear in their number
FEW_SAMPLES = 256  # enough to tell what is out of distribution
WORTH_A_WARNING = 0.25  # the share of such samples

Pool = Sequence[Windows]  # unlabelled samples from one or two files
Gram = Float[np.ndarray, "n fitted"]
Scores = Float[np.ndarray, "n runs classes"]  # a run has one choice of the labels
Shares = Float[np.ndarray, "runs classes"]  # expected of each class, with 1 for an even share

_product = partial(np.tensordot, axes=1)  # of a matrix, and the scores of every run


def usable(
    pool: Pool, labelled: Windows, patterns: Callable[[Pool], Features], rng: np.random.Generator
) -> Pool:
    """Returns the unlabelled samples that are like the labelled ones, and logs how many are not.

    Args:
        pool: The unlabelled samples.
        labelled: The samples that they should be like.
        patterns: Gives the features by which they are compared.
        rng: For the order.

    Returns:
        What is left of each file, in a random order. A file of another kind is left out whole.
    """
    known = patterns([drawn(labelled, FEW_SAMPLES)])
    kept = []
    for windows in filter(len, pool):
        windows = windows[rng.permutation(len(windows))]
        flags = [in_distribution(known, patterns(block)) for block in blocks([windows])]
        near = windows[np.concatenate(flags)]
        if near and not told_apart(known, patterns([near[:FEW_SAMPLES]])):
            kept.append(near)
    count = sum(map(len, pool))
    used = sum(map(len, kept))
    if used < count:
        log.log(
            logging.WARNING if count - used > WORTH_A_WARNING * count else logging.INFO,
            "%d of %d unlabelled samples are unlike the labelled ones, so their classes are not "
            "guessed. If they are of the same kind, add a few of them to the labelled ones.",
            count - used, count,
        )  # fmt: skip
    if used:
        log.info("Learning from %d unlabelled samples too, by guessing their classes.", used)
    return kept


def blocks(pool: Pool) -> Iterator[Pool]:
    """Yields the pool in blocks, each with its share of every file."""
    count = -(-sum(map(len, pool)) // BLOCK)
    for i in range(count):
        yield [file[len(file) * i // count : len(file) * (i + 1) // count] for file in pool]


def in_distribution(labelled: Features, others: Features) -> Bool[np.ndarray, " others"]:
    """Flags the `others` that are about as near to a labelled sample as those are to each other."""
    centre = labelled.mean(axis=0)
    spread = labelled.std(axis=0)
    scale = spread + np.median(spread) + 1e-4  # a few samples understate some spreads
    known = (labelled - centre) / scale
    others = (others - centre) / scale
    squares = np.square(known).sum(axis=1)
    nearest = (squares - 2 * others @ known.T).min(axis=1) + np.square(others).sum(axis=1)
    return nearest <= FURTHEST * 2 * squares.sum() / max(len(known) - 1, 1)


def told_apart(labelled: Features, others: Features) -> bool:
    """Returns whether a leave-one-out regression knows which of the two sets a row is from."""
    x = np.concatenate([labelled, others])
    centre, scale = ridge.standardiser(x)
    x = (x - centre) * scale
    gram = x @ x.T
    inverse = ridge.inverse(gram / (gram.diagonal().mean() + 1e-12) + 1, LABELS_PENALTY)
    side = _centred(np.arange(len(x)) < len(labelled))
    residuals = inverse @ side / inverse.diagonal()
    return bool(residuals @ residuals < (1 - TOLD_APART) * (side @ side))


def fit(x: Features, y: Targets, split: Split, learnt: int, unlabelled: Features) -> Ridge:
    """Returns a ridge classifier that has learnt from unlabelled rows too.

    Args:
        x: The labelled rows' features.
        y: Their classes, one-hot, times any class weights.
        split: The rows that each member keeps. To that member, the others are unlabelled too.
        learnt: Labelled rows after this many are only ever held out.
        unlabelled: The features of rows without a label.

    Returns:
        What `ridge.fit` does. Its centre is the labelled rows' too, so the two can be added up.
    """
    first = len(unlabelled)
    rows = np.concatenate([unlabelled, x])
    mean, scale = ridge.standardiser(rows[: first + learnt])
    scale /= np.float32(np.sqrt(len(scale)))
    rows = (rows - mean) * scale
    fitted = rows[: first + learnt]
    scores, duals = self_trained(rows @ fitted.T, y, [*split.kept, np.arange(learnt)], first)
    out_of_fold = [scores[first + held, member] for member, held in enumerate(split.held)]
    dual = duals[:, -1]  # of the run that knows all labels
    weights = scale[:, None] * (fitted.T @ dual.astype(np.float32))
    centre = x[:learnt].mean(axis=0)
    bias = dual.sum(axis=0) + (centre - mean) @ weights
    return Ridge(centre, weights, bias, np.concatenate(out_of_fold))


def averaged(ridges: Sequence[Ridge]) -> Ridge:
    """Returns the mean of fits to the same labels, each with another block of unlabelled rows."""
    return Ridge(*(np.mean(part, axis=0) for part in zip(*ridges, strict=True)))


def self_trained(
    gram: Gram, y: Targets, kept: Sequence[Positions], first: int
) -> tuple[Scores, Scores]:
    """Returns a self-trained regression for each choice of the labels.

    The classes may be equally common, or as uneven as the labels' regression finds them. Each run
    tries both, and keeps the guesses that the other rows predict better.

    Args:
        gram: The inner products of all rows with the leading ones, which are fitted.
        y: The classes of the rows from `first` on.
        kept: For each run, the rows of `y` that it knows.
        first: The number of unlabelled rows.

    Returns:
        The scores of all rows, where a fitted row's owes nothing to the guess at its class; and
        the dual weights, which the Gram matrix multiplies to score a new row.
    """
    gram = gram + 1  # for a bias
    fitted = gram.shape[1]
    classes = y.shape[1]
    inverse = ridge.inverse(gram[:fitted], PENALTY)
    # It predicts each row from the targets of all the others.
    leave_one_out = (np.eye(fitted) - inverse / inverse.diagonal()[:, None]).astype(np.float32)

    # The prior is the regression on the labels alone.
    labels, prior_duals = np.zeros((2, fitted, len(kept), classes), np.float32)
    for run, known in enumerate(kept):
        rows = first + known
        labels[rows, run] = y[known] > 0
        centred = _centred(y[known])
        prior_duals[rows, run] = ridge.solve(gram[rows][:, rows], centred, LABELS_PENALTY)
    prior = _product(gram, prior_duals)

    shares = classes * blend.softmax(SHARPNESS * prior[:fitted]).mean(axis=0) + 1 / fitted
    even, even_r2 = _annealed(leave_one_out, labels, prior[:fitted], np.ones_like(shares))
    uneven, uneven_r2 = _annealed(leave_one_out, labels, prior[:fitted], shares)
    better = (uneven_r2 > even_r2)[:, None]
    guesses = np.where(better, uneven, even)
    shares = np.where(better, shares, 1)

    weight = np.maximum(even_r2, uneven_r2).clip(0)[:, None] ** 2
    targets = _targets(weight * y.max(axis=0) * guesses, guesses, shares)  # with any class weights
    duals = _product(inverse, targets)
    scores = np.concatenate([_product(leave_one_out, targets), _product(gram[fitted:], duals)])
    return scores + FINAL_PRIOR_WEIGHT * prior, duals + FINAL_PRIOR_WEIGHT * prior_duals


def _annealed(
    leave_one_out: Gram, labels: Scores, prior: Scores, shares: Shares
) -> tuple[Scores, Float[np.ndarray, " runs"]]:
    """Returns the hardened guesses, and the share of their variance that the other rows predict."""
    known = labels.any(axis=2, keepdims=True)
    scores = prior
    for sharpness in np.linspace(0, SHARPNESS, ROUNDS + 1, dtype=np.float32)[1:]:
        probabilities = blend.softmax(sharpness * (scores + PRIOR_WEIGHT * prior))
        guesses = np.where(known, labels, probabilities)
        scores = _product(leave_one_out, _targets(guesses, guesses, shares))
    best = (scores + FINAL_PRIOR_WEIGHT * prior).argmax(axis=2)
    chosen = np.eye(labels.shape[2], dtype=np.float32)[best]
    chosen -= chosen.mean(axis=0)
    missed = np.square(chosen - _product(leave_one_out, chosen)).sum(axis=(0, 2))
    return guesses, 1 - (missed + 1e-6) / (np.square(chosen).sum(axis=(0, 2)) + 1e-6)


def _targets(values: Scores, guesses: Scores, shares: Shares) -> Scores:
    """Returns centred `values`, in which a large class counts less, lest it swallow the others."""
    outgrown = (guesses.mean(axis=0) * guesses.shape[2] + 1 / len(guesses)) / shares
    return _centred(values * outgrown**-EVENING).astype(np.float32)


def _centred(scores: np.ndarray) -> np.ndarray:
    """Returns the scores less their mean along the last axis."""
    return scores - scores.mean(axis=-1, keepdims=True)
