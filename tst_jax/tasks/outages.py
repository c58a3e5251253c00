"""Outages cut into held-out stretches and filled as a user's would be, to score and calibrate."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from jaxtyping import PyTree

from tst_jax.data import windows
from tst_jax.data.kinds import Kinds
from tst_jax.data.series import Series, Values
from tst_jax.data.windows import Windows
from tst_jax.tasks import cells, filling, intervals
from tst_jax.tasks.trained import Metrics, Trained

# Steps without a reading, and how many times the stretches are damaged anew.
OUTAGES = {"short": (3, 2), "medium": (24, 2), "long": (168, 6), "whole rows": (12, 1)}
PERIOD = 6  # a channel is out for one step in this many
TRUSTED = 0.75
STRETCH, MOST_STEPS, MOST_CELLS = 1152, 4608, 2**18


def _trials(trained: Trained, found: Windows) -> Iterator[tuple[str, int, Series, Values]]:
    """Each kind's name and length, the damaged stretches, and the readings that they lost."""
    spans, channels = found.covered, found.series.num_channels
    length = int(min((spans.stop - spans.start).max(), max(STRETCH, found.length)))
    stretches = windows.sliding(found.series, spans, length, length)
    stretches = stretches.at_most(min(MOST_STEPS, MOST_CELLS // channels) // length)
    for name, (gap, rounds) in (
        {"whole channels": (length, 1)} if trained.hide_channels else OUTAGES
    ).items():
        series = stretches[np.tile(np.arange(len(stretches)), rounds)].as_series()
        if trained.hide_channels:
            hidden = np.isin(np.arange(channels), trained.hide_channels)
        else:
            gap, rng = max(1, min(gap, length // 3)), np.random.default_rng(gap)
            shape = (len(stretches), 1, 1 if name == "whole rows" else channels)
            later = np.arange(rounds)[:, None, None, None] * gap * PERIOD // rounds
            shift = np.concatenate(later + rng.integers(PERIOD * gap, size=shape))
            hidden = (np.arange(length)[:, None] + shift) % (PERIOD * gap) < gap
        damaged = series.replace(values=np.where(hidden, np.nan, series.values))
        yield name, gap, damaged, np.where(hidden, series.values, np.nan)


def _line(trained: Trained, given: Values) -> Values:
    mean = np.broadcast_to(trained.statistics.mean, given.shape)
    return Kinds(meters=range(given.shape[2])).estimated(mean, given)


def weigh(trained: Trained, found: Windows) -> PyTree:
    """How far each channel does well to leave the line for the model, by least squares."""
    products, squares = np.zeros((2, 2, trained.arch.channels))
    for name, _, damaged, truth in _trials(trained, found):
        if name in ("short", "medium"):
            line, (model,) = _line(trained, damaged.values), filling.impute(trained, damaged)
            away, own = model - line + 0 * truth, int(name == "medium")
            products[own] += np.nansum(away * (truth - line), axis=(0, 1))
            squares[own] += np.nansum(away**2, axis=(0, 1))
    best = np.divide(products, squares, out=np.ones_like(squares), where=squares > 0)
    # Where the model is clearly ahead, holding it back would cost more in the longest outages.
    return {"trust": np.where(best > TRUSTED, 1, best.clip(0)).astype(np.float32)}


def calibrate(trained: Trained, found: Windows) -> intervals.Calibration:
    def errors(damaged: Series, truth: Values) -> tuple[Values, np.ndarray]:
        outputs, given = filling.estimates(trained, damaged), damaged.values
        centre = trained.kinds.estimated(trained.scaler.undo(outputs[..., : truth.shape[2]]), given)
        with np.errstate(all="ignore"):
            in_spreads = -trained.kinds.errors(centre, truth) / trained.spread(outputs)
        return in_spreads, filling.distances(given)

    trials = (errors(*trial[2:]) for trial in _trials(trained, found))
    return intervals.calibrate(trials, trained.arch.channels)


def score(trained: Trained, found: Windows) -> dict[str, Metrics]:
    """For the model, the line and any linear fill: errors by kind of outage and by channel.

    `relative_error` is the median channel's RMSE over the line's, so that no one channel rules it.
    """
    scores: dict[str, Metrics] = defaultdict(lambda: {"outages": {}})
    for name, gap, damaged, truth in _trials(trained, found):
        levels = intervals.SCORED if trained.calibration else ()
        model, *band = filling.impute(trained, damaged, levels)
        filled = {"line": _line(trained, damaged.values), "model": model}
        if trained.arch.intervals:
            filled["linear"] = trained.scaler.undo(filling.estimates(trained, damaged, linear=True))
        rmse = {}
        for own, values in filled.items():
            errors = cells.Errors(trained)
            errors.add(trained.kinds.errors(values, truth))
            rmse[own] = errors.metrics()["rmse_by_channel"]
            ratios = [rmse[own][key] / value for key, value in rmse["line"].items() if value]
            relative = float(np.median(ratios)) if ratios else 1.0
            scores[own]["outages"][name] = {
                "steps": gap,
                "relative_error": relative,
                "rmse_by_channel": rmse[own],
            }
        if band:
            near = model - trained.kinds.errors(model, truth)  # an angle, on the estimate's turn
            truth = np.where(np.isin(np.arange(truth.shape[2]), trained.kinds.angles), near, truth)
            scores["model"]["outages"][name] |= cells.coverage(trained, truth, *band)
    for each in scores.values():
        each["relative_error"] = float(
            np.mean([x["relative_error"] for x in each["outages"].values()])
        )
    return dict(scores)
