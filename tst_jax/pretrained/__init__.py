"""Published encoders that forecast without training, and the loading of their weights."""

from tst_jax.pretrained.chronos2 import Chronos2
from tst_jax.pretrained.foundation import Foundation
from tst_jax.pretrained.weights import is_published, load
