"""Pre-training without labels: the encoder's vectors, and fine-tuning it."""

import numpy as np
import pandas as pd
import pytest
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score

import tst_jax
from tests import support

X, Y = support.labelled(90)


def test_an_encoders_vectors_group_like_with_like_and_it_imputes(encoder_run):
    model, (x, y) = tst_jax.load(encoder_run), support.labelled(seed=5)
    vectors = model.embed(x)
    np.testing.assert_allclose(np.linalg.norm(vectors, axis=1), 1, atol=1e-4)
    assert adjusted_rand_score(y, KMeans(3, n_init=5, random_state=0).fit_predict(vectors)) > 0.9
    assert np.isfinite(model.impute(x[:, :8])).all()


@pytest.mark.slow
def test_fine_tuning_takes_a_longer_length_and_channels_in_another_order():
    def frames(x, order):
        return [pd.DataFrame(own, columns=["a", "b"])[order] for own in x]

    def make(folder):
        tst_jax.train(support.ENCODER, frames(X[:45], ["a", "b"]), workdir=folder)

    parent, longer = support.made_once("named_encoder", make), np.repeat(X[:45, :8], 2, axis=1)
    settings = {
        "pretrain.init_from": parent,
        "train.epochs": 10,
        "train.learning_rate": 0.01,
        **support.ONE_NETWORK,
    }
    model = tst_jax.train(settings, frames(longer, ["b", "a"]), Y[:45], task="classification")
    assert model.channels == ("a", "b")
    assert (model.predict(longer) == Y[:45]).mean() > 0.9
