import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.validation import check_is_fitted
from sktime.base import load
from sktime.classification.model_selection import TSCGridSearchCV
from sktime.datatypes import convert_to
from sktime.pipeline import make_pipeline
from sktime.utils.estimator_checks import check_estimator

import tst_jax
from tests import support

X, Y = support.labelled()
X = X[:, :8].swapaxes(1, 2)  # sktime's order
SMALL = tst_jax.TSTClassifier.get_test_params()[0] | {"epochs": 8, "learning_rate": 0.02}


# These try every kind of index at every horizon, and a network would compile anew for most.
INDEX_CHECKS = [
    "test_predict_time_index",
    "test_predict_time_index_with_X",
    "test_predict_interval",
]


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in tst_jax.__all__ if name.startswith("TST")])
def test_sktimes_own_checks(name):
    estimator = getattr(tst_jax, name).create_test_instance()  # the second differs in little
    outcomes = check_estimator(estimator, True, tests_to_exclude=INDEX_CHECKS, verbose=False)
    assert set(outcomes.values()) == {"PASSED"}


@pytest.mark.slow
def test_sktimes_checks_of_a_forecasts_index():
    estimator = tst_jax.TSTForecaster(config={"effort": "quick", "data.window": 2})
    outcomes = check_estimator(estimator, True, tests_to_run=INDEX_CHECKS, verbose=False)
    assert set(outcomes.values()) == {"PASSED"}


def test_a_classifier_in_grid_search_saved_and_loaded():
    search = TSCGridSearchCV(tst_jax.TSTClassifier(**SMALL), {"epochs": [1, 8]}, cv=2).fit(X, Y)
    assert search.best_score_ > 0.9
    best = search.best_estimator_
    np.testing.assert_array_equal(
        load(best.save()).predict_proba(X), clone(best).fit(X, Y).predict_proba(X)
    )


def test_a_classifier_in_scikit_learns_cross_validation():
    by_class = np.argsort(Y)  # plain folds would each miss a class
    assert (
        cross_val_score(tst_jax.TSTClassifier(**SMALL), X[by_class], Y[by_class], cv=2).min() > 0.9
    )


def test_a_classifier_in_scikit_learns_search_and_pipeline():
    pipeline = Pipeline([("same", FunctionTransformer()), ("tst", tst_jax.TSTClassifier(**SMALL))])
    assert GridSearchCV(pipeline, {"tst__epochs": [8]}, cv=2).fit(X, Y).score(X, Y) > 0.9
    search = GridSearchCV(
        tst_jax.TSTClassifier(**SMALL), {"epochs": [1, 8]}, cv=2, error_score="raise"
    )
    assert search.fit(X, Y).best_score_ > 0.9


@pytest.mark.slow
def test_a_forecaster_takes_a_panel_with_known_inputs_and_gives_intervals():
    index = pd.MultiIndex.from_product([["a", "b"], pd.period_range("2020-01-01", periods=150)])
    x = pd.DataFrame({"price": np.random.default_rng(0).normal(size=300)}, index)
    y, past = (10 + 3 * x).set_axis(["sales"], axis=1), np.arange(300) % 150 < 148
    forecaster = tst_jax.TSTForecaster(**SMALL | {"epochs": 1}).fit(y[past], x[past], fh=[1, 2])
    pd.testing.assert_frame_equal(forecaster.predict(X=x[~past]), y[~past], atol=1)
    low, high = forecaster.predict_interval(X=x[~past], coverage=0.9).to_numpy().T
    np.testing.assert_allclose(forecaster.predict_quantiles(X=x[~past], alpha=[0.05]), low[:, None])
    assert (low < high).all()


@pytest.mark.slow
def test_a_regressor_pre_trains_on_unlabelled_data():
    y = np.nanmean(X[:, 0], axis=1)
    regressor = tst_jax.TSTRegressor(**SMALL, unlabelled=X[:20], pretrain_epochs=1).fit(X, y)
    assert regressor.score(X, y) > 0.8
    assert not np.isnan(regressor.model_.impute(X.swapaxes(1, 2))).any()


@pytest.mark.slow
def test_transformers_in_pipelines():
    filled = tst_jax.TSTImputer(**SMALL).fit_transform(X)
    np.testing.assert_array_equal(np.where(np.isnan(X), np.nan, filled), X)
    assert np.isfinite(filled).all()
    assert (
        make_pipeline(tst_jax.TSTEmbedder(**SMALL), KNeighborsClassifier())
        .fit(X[:30], Y[:30])
        .score(X[30:], Y[30:])
        > 0.9
    )


@pytest.mark.slow
def test_a_forecaster_follows_updates():
    y = pd.Series(
        10 + np.sin(np.arange(300) * np.pi / 4), pd.period_range("2000-01", periods=300, freq="M")
    )
    forecaster = (
        tst_jax.TSTForecaster(**SMALL)
        .fit(y[:290], fh=[1, 3])
        .update(y[290:293], update_params=False)
    )
    pd.testing.assert_series_equal(
        forecaster.predict(), y.iloc[[293, 295]], atol=0.2, check_freq=False
    )


@pytest.mark.slow
def test_columns_go_by_name_and_labels_by_id():
    frame = convert_to(X, "pd-multiindex").set_axis(["a", "b"], axis=1)
    labels = pd.Series(Y).sample(frac=1, random_state=0)
    classifier = tst_jax.TSTClassifier(**SMALL).fit(frame, labels)
    assert classifier.score(frame, labels) == (classifier.predict(frame) == Y).mean() > 0.9
    np.testing.assert_array_equal(
        classifier.predict_proba(frame[["b", "a"]]), classifier.predict_proba(frame)
    )
    with pytest.raises(tst_jax.InputError, match="no column 'b'"):
        classifier.predict(frame.rename(columns={"b": "c"}))
    with pytest.raises(tst_jax.InputError, match=r"\(samples, channels, time\)"):
        classifier.predict(X.swapaxes(1, 2))

    imputer = tst_jax.TSTImputer(**SMALL).fit(frame)
    swapped = imputer.transform(frame[["b", "a"]])
    pd.testing.assert_frame_equal(swapped, imputer.transform(frame)[["b", "a"]])


@pytest.fixture
def seeds(monkeypatch):
    """Of each fit, which trains nothing."""
    found = []
    monkeypatch.setattr(
        "tst_jax.interop.estimators.train", lambda config, *_, **__: found.append(config.seed)
    )
    return found


@pytest.mark.parametrize("generator", [np.random.RandomState, np.random.default_rng])
def test_a_generator_as_random_state_gives_each_fit_a_seed(generator, seeds):
    for _ in range(2):
        tst_jax.TSTClassifier(random_state=generator(5)).fit(X, Y).fit(X, Y)
    assert seeds[:2] == seeds[2:]
    assert seeds[0] != seeds[1]


def test_a_pipeline_fitted_on_one_class_predicts_it():
    pipeline = Pipeline([("tst", tst_jax.TSTClassifier())])
    with pytest.raises(NotFittedError):
        check_is_fitted(pipeline)
    check_is_fitted(pipeline.fit(X[:3], np.array(["a"] * 3)))
    assert list(pipeline.predict(X[:2])) == ["a", "a"]


def test_a_classifier_warns_of_labels_that_look_alike(seeds, caplog):
    tst_jax.TSTClassifier().fit(X[:2], np.array(["Walk", "walk"]))
    assert "'Walk' and 'walk'" in caplog.text


QUICK = {"config": {"effort": "quick"}}


@pytest.mark.parametrize("form", ["pd-multiindex", "nested_univ"])
def test_an_imputer_keeps_the_ids(form):
    index = pd.MultiIndex.from_product([[102, 7, 100], range(5, 45)], names=["patient", "visit"])
    panel = pd.DataFrame({"pulse": np.repeat([60, 80, 100], 40) + np.sin(np.arange(120))}, index)
    given = convert_to(panel.mask((np.arange(120) % 9 == 4)[:, None]), form)
    filled = tst_jax.TSTImputer(**QUICK).fit_transform(given)
    pd.testing.assert_index_equal(filled.index, given.index)
    errors = convert_to(filled, "pd-multiindex").pulse - panel.pulse.rename_axis([None, None])
    assert np.abs(errors.to_numpy()).max() < 3


def test_a_classifier_warns_of_another_step_and_is_unsure_of_an_empty_sample(caplog):
    frames = [pd.DataFrame(x.T, pd.date_range("2024", periods=8, freq="s")) for x in X]
    classifier = tst_jax.TSTClassifier(**QUICK).fit(frames, Y)
    slower = frames[0].set_axis(pd.date_range("2024", periods=8, freq="min"))
    np.testing.assert_allclose(classifier.predict_proba([slower, slower * np.nan])[1], 1 / 3)
    assert "a step of 1 minute" in caplog.text and "no reading in sample 1," in caplog.text


def wave(index, steps):
    return pd.Series(10 * np.sin(np.asarray(steps) * np.pi / 6), index)


MONTHS = pd.period_range("2010-01", periods=100, freq="M")


def test_each_series_of_a_panel_is_forecast_from_its_own_end():
    whole = wave(MONTHS, range(100))
    panel = pd.concat({"long": whole[:96], "short": whole[:90]}).to_frame("y")
    found = tst_jax.TSTForecaster(**QUICK).fit(panel, fh=[1, 2]).predict()
    expected = pd.concat({"long": whole[96:98], "short": whole[90:92]}).to_frame("y")
    pd.testing.assert_frame_equal(found, expected, atol=0.5)


@pytest.mark.parametrize("index", [MONTHS, MONTHS.to_timestamp(), pd.RangeIndex(100)])
def test_steps_that_the_index_skips_are_gaps(index):
    whole = wave(index, range(100))
    forecaster = tst_jax.TSTForecaster(**QUICK).fit(whole[:88].drop(index[80:85]), fh=[1, 2])
    options = {"atol": 0.7, "check_freq": False, "check_index_type": False}
    pd.testing.assert_series_equal(forecaster.predict(), whole[88:90], **options)
    forecaster.update(whole[92:95], update_params=False)
    pd.testing.assert_series_equal(forecaster.predict(), whole[95:97], **options)


def test_a_horizon_may_be_given_as_lengths_of_time():
    whole = wave(pd.date_range("2024", periods=100, freq="2h"), range(100))
    forecaster = tst_jax.TSTForecaster(**QUICK).fit(whole[:96], fh=pd.to_timedelta(["2h", "6h"]))
    expected = whole.iloc[[96, 98]]
    pd.testing.assert_series_equal(forecaster.predict(), expected, atol=0.5, check_freq=False)
    with pytest.raises(tst_jax.InputError, match="not one of the steps"):
        tst_jax.TSTForecaster(**QUICK).fit(whole, fh=pd.to_timedelta(["3h"]))
