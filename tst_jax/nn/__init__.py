"""The Flax modules. `encoder.py` is the paper's model; `network.py` puts a head on it."""

from tst_jax.nn.architecture import Architecture
from tst_jax.nn.network import Network, build, with_statistics

__all__ = ["Architecture", "Network", "build", "with_statistics"]
