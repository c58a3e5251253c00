"""The one train step, the loop around it, and the devices and hosts that it runs on."""

from tst_jax.training.step import TrainState, create_state, make_train_step
