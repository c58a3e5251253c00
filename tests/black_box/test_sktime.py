"""The estimators keep sktime's ids and levels."""

import numpy as np
import pandas as pd
import pytest
from sktime.datatypes import convert_to
from sktime.transformations.compose import FeatureUnion
from sktime.transformations.series.summarize import SummaryTransformer

from tests.black_box.data import noise, wave
from tst_jax import TSTEmbedder, TSTForecaster

IDS = [52, 17, 40, 11, 99, 23]
PANEL = pd.DataFrame(
    {"x": np.repeat(IDS, 10) / 20 + noise(60)},
    pd.MultiIndex.from_product([IDS, range(10)], names=["id", "step"]),
)


def embedder():
    return TSTEmbedder(epochs=1, d_model=8, num_blocks=1, batch_size=8)


@pytest.mark.slow
def test_each_vector_stands_beside_its_id():
    vectors = (fitted := embedder().fit(PANEL)).transform(PANEL)
    assert vectors.index.tolist() == IDS
    for name in IDS:
        alone = fitted.model_.embed(PANEL.loc[name].to_numpy()[None])[0]
        np.testing.assert_allclose(vectors.loc[name], alone, atol=1e-5)
    nested = convert_to(PANEL, "nested_univ")
    pd.testing.assert_frame_equal(fitted.transform(nested).loc[IDS], vectors, check_names=False)


@pytest.mark.slow
def test_vectors_join_other_features_by_id():
    union = FeatureUnion([("summary", SummaryTransformer()), ("vectors", embedder())])
    features = union.fit_transform(PANEL)
    assert sorted(features.index) == sorted(IDS) and features.notna().all(axis=None)


def test_intervals_whose_levels_nearly_meet_are_nested():
    y = pd.Series(50 + 5 * wave(48, 12) + noise(48))
    forecaster = TSTForecaster(config={"effort": "quick"}).fit(y, fh=[1, 2])
    bands = forecaster.predict_interval(coverage=[0.8, 0.98, 0.995]).to_numpy()
    assert bands.shape == (2, 6)
    assert (np.diff(bands[:, [4, 2, 0, 1, 3, 5]]) >= 0).all()
    assert (bands[:, 2] < bands[:, 0]).all()
