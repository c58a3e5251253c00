"""What a run has left in its workdir."""

from tst_jax.run import checkpoint


def weights(workdir):
    """Returns the saved model's variables: the task's, and any of pre-training."""
    arrays, _ = checkpoint.restore(workdir / "model")
    return arrays["variables"]
