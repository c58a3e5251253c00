"""Detection: finding wrong readings with an imputer's linear fill.

It has no training of its own. The job here is the imputer's, which fits a detector as it finishes.
`evidence.py` has the tests, `detector.py` turns them into scores, and `answers.py` into events.
"""

import dataclasses
from collections.abc import Iterator

from tst_jax.core.job import Finished, HeldOut, Picture, Shown
from tst_jax.io.source import Source
from tst_jax.jobs import impute
from tst_jax.jobs.detect import detector
from tst_jax.jobs.detect.answers import Detection
from tst_jax.jobs.impute.filling import Imputer
from tst_jax.jobs.impute.network import VectorAutoregression
from tst_jax.series.windows import Spans, Windows
from tst_jax.training.devices import in_background

REPORTED_CELLS = 2**21


def finish(model: Imputer, held_out: HeldOut) -> Finished:
    """Finishes the imputer, and adds its detector. A model that is only scored needs none."""
    if not isinstance(model.network.filler, VectorAutoregression) or model is held_out.validated:
        return impute.JOB.finish(model, held_out)
    detectors = in_background(detector.fit, model, held_out)
    finished = impute.JOB.finish(model, held_out)
    state = detector.DetectorState(**vars(finished.model.state), detectors=detectors.result())
    return finished._replace(model=finished.model.replace(state=state))


def pictures(model: Imputer, shown: Shown) -> Iterator[Picture]:
    """Yields the imputer's, and then the worst events near the beginning of the training data."""
    yield from impute.JOB.pictures(model, shown)
    if Detection.adopt(model):
        series = shown.source.series
        rows = REPORTED_CELLS // series.num_channels
        length = int(min(series.lengths.max(), rows))
        spans = Spans.whole(series)[: rows // length]
        part = Windows(series, spans, length).as_series()
        part = part.replace(ids=series.sample_ids[spans.sample], channels=series.channels)
        # A pre-trained member would fill the whole part, for the few expected values shown.
        trained = model.with_state(foundation_weights=None)
        detection = Detection(trained, source=Source(part, shown.source.schema))
        note = "This is what tst-jax detect finds in the training data. "
        note += "\n".join(detection.lines())
        yield Picture("Readings that look wrong", note, detection.picture)


JOB = dataclasses.replace(impute.JOB, finish=finish, pictures=pictures)
