"""The Time Series Transformer of Zerveas et al. (2021), as ordinary Flax Linen modules."""

from tst_jax.nn.transformer import (
    Block,
    Positions,
    PredictionHead,
    Projection,
    ReconstructionHead,
    TimeSeriesTransformer,
)
