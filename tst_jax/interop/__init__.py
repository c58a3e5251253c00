"""Other tools' forms of a model: sktime's `estimators`, and the `official` PyTorch checkpoints.

This file makes a `jax.export` artifact, which needs nothing but JAX to run.
"""

import dataclasses
import functools

import jax

from tst_jax.core.answers import Answer
from tst_jax.errors import InputError
from tst_jax.training import devices

PLATFORMS = ("cpu", "cuda", "tpu")


@devices.single_precision()
def export(answer: Answer, calendar: bool = False) -> tuple[bytes, list[str]]:
    """Serialises a verb's pure function, with the weights inside, for one window and any batch.

    Args:
        answer: From `jobs.ask`.
        calendar: Whether the artifact takes the calendar as a second argument.

    Returns:
        The artifact, and some sentences on how to call it.
    """
    network = answer.model.network.with_encoder(backend="portable")
    answer = dataclasses.replace(answer, model=answer.model.with_state(network=network))
    steps, ahead = answer.steps
    features = 2 * len(network.cycles)
    if calendar and not features:
        raise InputError("This model does not read a calendar. Leave out --calendar.")
    shapes = [f"(batch, {steps}, {network.channels})"]
    notes = [f"It runs `{answer.NAME}` on float32 arrays of shape {shapes[0]}."]
    if calendar:
        shapes.append(f"(batch, {steps + ahead}, {features})")
        notes.append(f"Its second argument is the calendar, of shape {shapes[1]}.")
    elif features:
        notes.append(
            "The model does better with the times of its steps: --calendar lets it take them."
        )
    notes.append("JAX promises to load it for six months. Keep the model, to export it again.")
    classes = getattr(answer.model.state, "classes", ())
    if answer.NAME == "predict" and classes:
        notes.append(f"It gives the probabilities of the classes {list(classes)}.")
    scope = jax.export.SymbolicScope()  # so that both have the same batch
    inputs = [
        jax.ShapeDtypeStruct(jax.export.symbolic_shape(shape, scope=scope), "float32")
        for shape in shapes
    ]
    with_weights = jax.jit(functools.partial(answer.pure_function(), answer.variables))
    return bytes(jax.export.export(with_weights, platforms=PLATFORMS)(*inputs).serialize()), notes
