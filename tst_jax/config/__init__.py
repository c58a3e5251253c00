"""Config keys, recipes, sizing and validation."""

from tst_jax.config.values import changed, checked, default_config, flatten, from_section, settled
