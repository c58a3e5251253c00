"""A small network for each kind of output: prepare the series, encode it, and apply a head."""

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from tst_jax.core.gaps import Cells, Seen, Valid
from tst_jax.jobs.forecast import ridge as forecast
from tst_jax.jobs.impute import autoregression as fill
from tst_jax.linear import released
from tst_jax.nn import corrections, heads
from tst_jax.nn import released as released_heads
from tst_jax.nn.architecture import Architecture
from tst_jax.nn.dropout import Seeds, split_seeds
from tst_jax.nn.encoder import Encoder
from tst_jax.nn.heads import Output
from tst_jax.nn.inputs import Prepared, calendar_of, prepare, restore
from tst_jax.nn.layers import Tokens, on_all_devices, unit_length

LINEAR = "linear"  # where a linear fill or forecast is kept, among the network's statistics


def with_statistics(variables: PyTree) -> PyTree:
    """Gives all networks the same collections. With LayerNorm, `batch_stats` is empty."""
    return {"batch_stats": {}, **variables}


class Network(nn.Module):
    """Takes scaled series with NaN for missing cells. Passing dropout seeds means training."""

    arch: Architecture

    def setup(self) -> None:
        arch, zeros = self.arch, nn.initializers.zeros
        self.encoder = Encoder(arch)
        self.head = HEADS.get(type(self), heads.PerStep)(arch)
        # From zero, so that a pre-trained encoder starts as it was.
        self.dates = nn.Dense(arch.blocks.d_model, use_bias=False, kernel_init=zeros)
        self.fit: PyTree = None
        if arch.head == "corrected":
            self.fit = self.variable("batch_stats", LINEAR, forecast.unfitted, arch.problem).value
        elif arch.inputs.fill == "autoregression":
            self.fit = self.variable("batch_stats", LINEAR, fill.unfitted, arch.fill_problem).value
        elif arch.inputs.fill == "linear":
            self.fit = self.variable("batch_stats", LINEAR, released.unfitted, arch.channels).value

    def encode(self, given: Prepared, seeds: Seeds) -> tuple[Tokens, Valid]:
        arch = self.arch
        dates = self.dates(given.calendar[:, :: arch.stem.stride]) if arch.periods.dated else 0
        seeds = None if arch.runtime.frozen_encoder else seeds  # so its statistics stay too
        return self.encoder(given.inputs, given.valid, seeds, dates)

    def by_row(self, seeds: Seeds) -> Seeds:
        """Shared channels go through the encoder as samples of their own."""
        if seeds is None or not self.arch.inputs.shared_channels:
            return seeds
        return split_seeds(seeds, len(self.arch.problem.targets), salt="channel").ravel()

    def embed(self, x: Cells, valid: Valid) -> Float[Array, "batch time width"]:
        """The encoder's vector for each step, zero on padding. Shared channels' are joined."""
        arch, batch = self.arch, x.shape[0]
        given = prepare(arch, self.fit, x, valid)
        (z, tokens), steps = self.encode(given, None), given.valid.shape[1]
        z = z.reshape(batch, -1, tokens.shape[1], arch.blocks.d_model).swapaxes(1, 2)
        z = jnp.repeat(z.reshape(batch, tokens.shape[1], -1), arch.stem.stride, axis=1)
        return (z[:, :steps] * valid[:, :steps, None]).astype(jnp.float32)


class Predictor(Network):
    """Logits or targets for each sample."""

    def __call__(self, x: Cells, valid: Valid, hidden: Seen | None, seeds: Seeds = None) -> Output:
        z, tokens = self.encode(prepare(self.arch, self.fit, x, valid, hidden), seeds)
        return Output(self.head(z, tokens, seeds))


class Restorer(Network):
    """An estimate of every cell, as in the paper's pre-training."""

    def __call__(self, x: Cells, valid: Valid, hidden: Seen | None, seeds: Seeds = None) -> Output:
        given, seeds = prepare(self.arch, self.fit, x, valid, hidden), self.by_row(seeds)
        z, tokens = self.encode(given, seeds)
        return Output(restore(self.arch, given, self.head(z, tokens, given.filled, seeds)))


class Extrapolator(Restorer):
    """The same, with a head that continues the series."""


class Summariser(Network):
    """An estimate of every cell, and how like each sample is to each of the global batch."""

    def __call__(self, x: Cells, valid: Valid, hidden: Seen | None, seeds: Seeds = None) -> Output:
        given = prepare(self.arch, self.fit, x, valid, hidden)
        z, tokens = self.encode(given, seeds)
        cells = restore(self.arch, given, self.head(z, tokens, given.filled, seeds))
        vectors = unit_length((z.reshape(*tokens.shape, -1) * tokens[..., None]).sum(axis=1))
        others = on_all_devices(vectors, self.arch.runtime.axis_name)
        return Output(cells, likeness=vectors @ others.T)


class Imputer(Network):
    """Corrects the linear fill."""

    def __call__(self, x: Cells, valid: Valid, hidden: Seen | None, seeds: Seeds = None) -> Output:
        given = prepare(self.arch, self.fit, x, valid, hidden, training=seeds is not None)
        return self.head(self.encode(given, seeds)[0], given.linear, given.calendar, self.fit)


class ReleasedImputer(Network):
    """The same, with the head of `model.fill=linear`."""

    def __call__(self, x: Cells, valid: Valid, hidden: Seen | None, seeds: Seeds = None) -> Output:
        given = prepare(self.arch, self.fit, x, valid, hidden)
        return self.head(self.encode(given, seeds)[0], given.linear, self.fit)


class Forecaster(Network):
    """Corrects the linear forecast. The encoder reads each target's past alone."""

    def __call__(self, x: Cells, valid: Valid, hidden: Seen | None, seeds: Seeds = None) -> Output:
        arch, seeds = self.arch, self.by_row(seeds)
        past = forecast.read_past(arch.problem, self.fit["means"], x)
        z, _ = self.encode(prepare(arch, None, past.standard.swapaxes(1, 2), valid), seeds)
        return self.head(z, calendar_of(arch, x), past, self.fit, seeds)


class NoPredictor(Network):
    """Without a network, `methods.predict` adds the closed form to nothing."""

    def __call__(self, x: Cells, valid: Valid, hidden: Seen | None) -> Output:
        return Output(jnp.zeros((x.shape[0], self.arch.outputs)))


class LinearImputer(Network):
    def __call__(self, x: Cells, valid: Valid, hidden: Seen) -> Output:
        linear = prepare(self.arch, self.fit, x, valid, hidden).linear
        assert isinstance(linear, fill.Fill)  # no release saved an imputer without a network
        return Output(linear.values, linear.spread, start=linear.start)


class LinearForecaster(Network):
    def __call__(self, x: Cells, valid: Valid, hidden: Seen | None) -> Output:
        problem = self.arch.problem
        past = forecast.read_past(problem, self.fit["means"], x)
        value = past.centre + forecast.apply(problem, self.fit, past)
        spread = jnp.broadcast_to(past.size(problem), value.shape)
        return Output(value.swapaxes(1, 2), spread.swapaxes(1, 2))


HEADS: dict[type[Network], type[nn.Module]] = {
    Predictor: heads.PerSample,
    Extrapolator: heads.Ahead,
    Imputer: corrections.OfFill,
    ReleasedImputer: released_heads.OfFill,
    Forecaster: corrections.OfForecast,
}


def build(arch: Architecture) -> Network:
    if arch.outputs:
        return Predictor(arch) if arch.network else NoPredictor(arch)
    if arch.head == "corrected":
        return Forecaster(arch) if arch.network else LinearForecaster(arch)
    if arch.inputs.fill == "linear" and arch.intervals:
        return ReleasedImputer(arch)
    if arch.intervals:
        return Imputer(arch) if arch.network else LinearImputer(arch)
    if arch.head != "steps":
        return Extrapolator(arch)
    return Summariser(arch) if arch.summarises else Restorer(arch)
