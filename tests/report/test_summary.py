import pytest

from tst_jax import jobs
from tst_jax.core.job import Metric
from tst_jax.report.summary import headline


@pytest.mark.parametrize(
    ("error", "squared", "words"),
    [
        (1.26, False, "37% smaller than"),
        (0.5, True, "50% smaller than"),  # a quarter of the MSE is half of the error
        (2.4, False, "20% larger than"),
        (2.001, False, "as large as"),
        (1e-4, False, "99% smaller than"),
    ],
)
def test_errors_are_compared_with_the_strongest_rival_outside_the_model(error, squared, words):
    baseline = {"name": "the last value", "x": 5}
    baseline |= {"ridge": {"name": "a ridge", "x": 2}, "linear": {"name": "its own fill", "x": 1}}
    sentence = headline(Metric("x", "error", squared=squared), {"x": error}, baseline)
    assert sentence == f"Its errors are {words} those of a ridge."


def test_a_rival_without_errors_gives_no_ratio():
    sentence = headline(Metric("x", "RMSE"), {"x": 0.5}, {"name": "the mean", "x": 0})
    assert sentence == "Its RMSE is 0.5, where the mean has 0."


def test_a_classifier_has_a_sentence_of_its_own():
    baseline = {"name": "the commonest class", "accuracy": 0.25}
    assert headline(jobs.metrics()["accuracy"], {"accuracy": 0.9}, baseline) == (
        "It gets 90.0% of the samples right, where always naming the commonest class gets 25.0%."
    )
