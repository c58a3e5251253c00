"""Models without a network."""

import json

import jax
import numpy as np
import pytest

import tst_jax
from tests import support
from tst_jax import jobs

X, Y = support.labelled()
TABLE = support.sensors()
CASES = {
    "classification": ({}, X, Y),
    "regression": ({}, X, np.nanmean(X[..., 0], axis=1)),
    "imputation": ({"data.window": 24}, TABLE),
    "forecasting": ({"data.window": 24, "data.horizon": 6}, TABLE),
}


@pytest.mark.parametrize("task", CASES)
def test_the_closed_forms_are_scored_saved_loaded_and_jitted(task, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr("tst_jax.training.loop.Trainer.start", None)  # any training now fails
    settings, *data = CASES[task]
    tst_jax.train(settings, *data, task=task, effort="quick", workdir=tmp_path)
    model, metrics = tst_jax.load(tmp_path), json.loads((tmp_path / "metrics.json").read_text())
    metric, scores = jobs.find(task).metrics[0], metrics["test"] or metrics["validation"]
    assert (scores[metric.key] > metrics["baseline"][metric.key]) == metric.higher_is_better
    assert "could not be" not in caplog.text and "<img" in (tmp_path / "report.html").read_text()

    x = X if len(data) == 2 else TABLE[list(model.channels)].to_numpy()[None, :24]
    method = jobs.find(task).verb.NAME
    function, variables = model.pure_function(method)
    expected = getattr(model, "predict_proba" if model.classes else method)(x)
    np.testing.assert_allclose(
        jax.jit(function)(variables, x).squeeze(), expected.squeeze(), atol=0.01
    )
    assert not variables.get("params")
    if method != "predict":
        held = scores.get("coverage") or scores["outages"]["short"]["coverage"]
        assert 0.8 < held < 0.99
    with pytest.raises(tst_jax.InputError, match=r"model.network=true.*no encoder"):
        model.embed(x)
    with pytest.raises(tst_jax.InputError, match="no encoder to start from"):
        support.plan_of({"task": task, "pretrain.init_from": tmp_path}, *data)


def test_a_handful_of_samples_is_enough():
    model = tst_jax.train({"effort": "quick"}, X[:3], Y[:3], task="classification")
    assert (model.predict(X[:3]) == Y[:3]).all()


def test_many_samples_are_answered_as_a_few_are():
    model = tst_jax.train({"effort": "quick"}, X, Y, task="classification")
    many = model.predict_proba(np.tile(X, (400, 1, 1)))  # enough to be spread over the devices
    np.testing.assert_allclose(many[-len(X) :], model.predict_proba(X), atol=1e-4)


def test_pre_training_has_no_closed_form():
    with pytest.raises(tst_jax.InputError, match="needs a network"):
        support.plan_of({"task": "pretraining", "effort": "quick"}, X)
