"""The Flax modules. `encoder.py` is the paper's model; `network.py` puts a head on it."""

from tst_jax.nn.architecture import Architecture
from tst_jax.nn.network import Network, with_statistics

__all__ = ["Architecture", "Network", "with_statistics"]
