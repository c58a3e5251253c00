"""Imputation: filling the gaps of a series."""

import numpy as np
from ml_collections import ConfigDict

from tst_jax.jobs.impute.channels import Kinds, Ranges, find_sums, parsed_kinds
from tst_jax.linear import LINEAR_FILLS
from tst_jax.scoring import Metric, outages
from tst_jax.series import seasons
from tst_jax.series.gaps import neighbours
from tst_jax.series.series import CHUNK_CELLS
from tst_jax.series.wild import parsed_bounds
from tst_jax.series.windows import Windows, surveyed
from tst_jax.sizing import Description, Values, network, notices
from tst_jax.tasks import cells
from tst_jax.trained import Finished, HeldOut, Trained, detection, filling, pretext
from tst_jax.training.feed import in_background

METHOD = "impute"
METRICS = (Metric("relative_error", "RMSE over interpolation's, median channel"), cells.MSE)
KEYS = (*cells.KEYS, *notices.MASKS, "data.kinds", "data.bounds")
FIXED = {**cells.FIXED, "data.horizon": None, "data.known_columns": ()}
examples, objective = cells.examples, pretext.restoring
answer, score = filling.in_gaps, outages.score

RECIPE = {
    "model.instance_norm": "centre",
    "model.dropout": 0.05,
    "train.learning_rate": 2e-3,
    "train.huber_delta": 1.0,
    "train.refit": False,
    "mask.kind": "mixed",
}
LINEAR_RECIPE = {
    "mask.kind": "outages",
    "model.dropout": 0.0,
    "model.calendar": True,
    "model.norm": "layer",
    "model.num_heads": 1,
    "model.num_blocks": 1,
    "train.learning_rate": 6e-3,
    "train.huber_delta": 2.0,
}
LONGEST_WINDOW, LONGEST_LINEAR_WINDOW = 48, 384
STEPS_PER_BATCH, MOST_TOKENS = 2304, 96
LONGEST_WHOLE_WINDOW = 256


def _fill(config: ConfigDict, data: Description) -> Values:
    """The linear fill is the start, unless the channels must stay apart."""
    apart = config.model.shared_channels and config.model.network is not False
    return {"model.fill": "interpolation" if apart else "autoregression"}


def _window(config: ConfigDict, data: Description) -> Values:
    """Many short series are read whole. Of others a part is read, which leaves room to test."""
    linear = config.model.fill in LINEAR_FILLS
    parts, longest = (4, LONGEST_LINEAR_WINDOW) if linear else (10, LONGEST_WINDOW)
    window = int(np.clip(data.typical_length // parts, min(data.typical_length, 8), longest))
    whole = data.many and data.longest <= LONGEST_WHOLE_WINDOW
    return {"data.window": data.parent_length or (data.longest if whole else window)}


def _correction(config: ConfigDict, data: Description) -> Values:
    """Correcting the linear fill takes a small network, and long windows in small batches."""
    if config.model.fill not in LINEAR_FILLS:
        return {}
    window = config.data.window
    batch = min(data.examples, 32, 2 * -(-STEPS_PER_BATCH // (2 * window)))
    stride = -(-window // MOST_TOKENS) if config.model.input in (None, "conv") else 1
    return LINEAR_RECIPE | {"train.batch_size": batch, "model.stride": stride}


def _encoder(config: ConfigDict, data: Description) -> Values:
    """Every step needs an answer, so each keeps its token."""
    return network.encoder(
        config, data, 48 if config.model.fill in LINEAR_FILLS else 64, strided=False
    )


def _schedule(config: ConfigDict, data: Description) -> Values:
    """A correction is soon learnt, and more training would only fit it to the noise."""
    if config.model.fill not in LINEAR_FILLS:
        return network.schedule(config, data, 8e12, 4000)
    rows = max(data.examples, data.series * data.typical_length)
    return network.schedule(config, data, 1e12, int(np.clip(rows // 5, 100, 320)))


def _validations(config: ConfigDict, data: Description) -> Values:
    """Held-out rows weigh a correction at the end, which does more than choosing its epoch."""
    if config.model.fill not in LINEAR_FILLS:
        return {}
    return network.rarely(config, data) if config.train.patience else {"validation.every": 0}


CUTTING = (_fill, _window, cells.catching_up)
RULES = (_correction, RECIPE, network.COMMON, _encoder, _schedule, _validations)


def prepare(trained: Trained, fit: Windows, everything: Windows) -> Trained:
    config = trained.settings
    trained = _surveyed(trained, everything).replace(baseline={"gaps": _usual_gaps(fit)})
    if config.model.fill not in LINEAR_FILLS or config.pretrain.init_from:
        return trained.with_head("steps")
    cycles = seasons.cycles(fit) if config.model.calendar else ()
    angles = trained.kinds.angles if config.model.fill == "autoregression" else ()
    return trained.with_head("steps", cycles=cycles, angles=angles)


def finish(trained: Trained, held_out: HeldOut) -> Finished:
    """A model that is only scored needs no detector."""
    if trained.arch.inputs.fill != "autoregression" or trained is held_out.validated:
        return cells.finish(trained, held_out)
    detector = in_background(detection.fit, trained, held_out)
    finished = cells.finish(trained, held_out)
    return finished._replace(model=finished.model.replace(detector=detector.result()))


def _surveyed(trained: Trained, windows: Windows) -> Trained:
    """With what the readings say of each channel. The angles of a parent's fill stay angles."""
    data, names = trained.settings.data, trained.channel_names
    readings, _ = (stretches := surveyed(windows.series, windows.covered)).take()
    ranges = Ranges.of(readings, parsed_bounds(data.bounds, names), trained.arch.season)
    named, unseen = parsed_kinds(data.kinds, names), seasons.unseen_hours(stretches)
    kinds = Kinds.of(readings, names, named | dict.fromkeys(trained.arch.inputs.angles, "angle"))
    return trained.replace(
        kinds=kinds,
        ranges=ranges.unlimited(kinds.angles, kinds.meters),
        sums=find_sums(readings.reshape(-1, len(names))),
        unseen_hours=[[] if i in named else own for i, own in enumerate(unseen)],
    )


def _usual_gaps(windows: Windows) -> list[int]:
    """The lengths of the gaps in which the missing cells lie, at eight quantiles."""
    count = min(len(windows), CHUNK_CELLS // 4) // windows.length + 1
    values, valid = windows.at_most(count).take()
    before, after = neighbours(values[..., :64])
    lengths = (after - before - 1)[np.isnan(values[..., :64]) & valid[..., None]]
    return np.quantile(lengths, np.arange(1, 9) / 9).astype(int).tolist() if len(lengths) else []
