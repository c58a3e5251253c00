"""Each example's prediction by a member that did not train on it, and what is decided on those:
how sure a classifier should be, and how much weight ridge regressions get beside the networks.
"""

import numpy as np
from jaxtyping import Float, PyTree

from tst_jax.linear import blend
from tst_jax.nn import methods
from tst_jax.series.windows import Windows
from tst_jax.trained import regressions
from tst_jax.trained.held_out import Finished, HeldOut
from tst_jax.trained.model import NETWORK, TASK, WHOLE, Outputs, Trained


def finish(trained: Trained, held_out: HeldOut) -> Finished:
    config, windows, classes = trained.settings, held_out.windows, bool(trained.classes)
    if not (config.model.closed_form or (config.train.folds and windows)):
        return held_out.unchanged(trained)  # as in the paper
    variables, networks = trained.variables[TASK], None
    truth = (
        regressions.targets(trained, windows) if windows else np.zeros((0, trained.arch.outputs))
    )
    if trained.arch.network and windows:  # calibration becomes part of the networks' last layer
        networks = _out_of_fold(held_out, windows)
        (sharpness,) = blend.blend_weights(networks[None], truth, classes, np.ones(1))
        networks, variables = sharpness * networks, _scaled(variables, sharpness)
    predictions = {} if networks is None else {WHOLE: networks}
    if fitted := held_out.regressions():
        detectors, ridges, taught, scored = fitted
        windows, truth = windows and windows[scored], truth[scored]
        doubt = blend.DOUBT if config.model.features else np.inf  # format 2 did not shrink
        fit, predictions[WHOLE] = blend.fit(ridges, taught, None, truth, classes, doubt)
        if networks is not None:
            networks = networks[scored]
            predictions = {methods.CLOSED_FORM: predictions[WHOLE], NETWORK: networks}
            fit, predictions[WHOLE] = blend.fit(ridges, taught, networks, truth, classes, doubt)
        if fit["weights"].any() or networks is None:
            variables = variables | {methods.CLOSED_FORM: detectors | fit}
        else:
            predictions[WHOLE] = predictions[NETWORK]
    model = trained.replace(variables=trained.variables | {TASK: variables})
    return Finished(model, model.answering(windows, predictions) if windows else model, windows)


def _out_of_fold(held_out: HeldOut, windows: Windows) -> Outputs:
    if not held_out.on_folds:
        return held_out.validated.predicted(windows)
    members = zip(held_out.validated.members, held_out.split.held, strict=True)
    return np.concatenate([one.predicted(held_out.training[at]) for one, at in members if len(at)])


def _scaled(variables: PyTree, factors: Float[np.ndarray, " outputs"]) -> PyTree:
    def scaled(member: PyTree) -> PyTree:
        out = {name: factors.astype("f") * x for name, x in member["params"]["head"]["out"].items()}
        return member | {"params": member["params"] | {"head": {"out": out}}}

    return methods.ensemble(list(map(scaled, methods.members(variables))))
