"""The commands that convert models: export and import-torch."""

import argparse

from tst_jax import files, tasks
from tst_jax.cli import outputs
from tst_jax.errors import InputError
from tst_jax.interop import official
from tst_jax.interop.export import export as serialised
from tst_jax.model import saved
from tst_jax.model.jittable import calendar_shape, input_length


def export(args: argparse.Namespace) -> None:
    outputs.check_paths(args)
    trained = saved.load(args.model)
    method = args.method or tasks.find(trained.task).METHOD
    files.write(args.out, serialised(trained, method, args.quantiles, args.calendar, args.causal))
    length = input_length(trained, method)
    print(
        f"{args.out} runs `{method}` on float32 arrays of shape (batch, {length}, "
        f"{trained.arch.channels})."
    )
    steps, features = calendar_shape(trained, method, length)
    if args.calendar:
        print(f"Its second argument is the calendar, of shape (batch, {steps}, {features}).")
    elif features:
        print("The model does better with the times of its steps: --calendar lets it take them.")
    print("JAX promises to load it for six months. Keep the model, to export it again.")
    if method == "predict" and trained.classes:
        print(f"It gives the probabilities of the classes {trained.classes}.")


def import_torch(args: argparse.Namespace) -> None:
    if args.out.exists():
        raise InputError(f"{args.out} already exists. Name a new folder.")
    given = {"task": args.task, "num_heads": args.num_heads, "activation": args.activation}
    trained = official.import_checkpoint(args.checkpoint, args.data, args.configuration, given)
    saved.save(trained, args.out)
    print(f"Saved a model for {trained.task} in {args.out}.")
