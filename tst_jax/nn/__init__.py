"""The Flax modules. `encoder.py` is the paper's model; `network.py` puts a head on it."""

from tst_jax.nn.architecture import Architecture
from tst_jax.nn.network import Network

__all__ = ["Architecture", "Network"]
