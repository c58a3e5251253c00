"""Pre-training without labels, and classifiers that learn from unlabelled samples."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score
from tst_jax.objectives import Batch, Classification, Context, Contrast, Masking
from tst_jax.trained import unlabelled

import tst_jax
from tests import support
from tst_jax.nn import Output
from tst_jax.run.progress import Progress

X, Y = support.labelled(90)


def plan_of(y, settings=(), **more):
    return support.plan_of(support.TINY | {"task": "classification"} | dict(settings), X, y, **more)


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


def test_samples_without_a_label_count_as_unlabelled_data_once_there_are_many():
    some, most = (np.where(np.arange(90) < count, Y, None) for count in (85, 15))
    assert (plan_of(some).self_taught, plan_of(some).config.pretrain.epochs) == ([], 0)
    plan = plan_of(most, unlabelled=X[:7])
    assert [sorted(own.spans.sample) for own in plan.self_taught] == [
        [*range(15, 90)],
        [*range(7)],
    ]
    assert plan.stages["pretrain"].objective.name == "contrastive loss"
    assert plan_of(most, {"pretrain.epochs": 0}).self_taught == []


def test_a_members_guesses_owe_nothing_to_the_labels_that_it_is_validated_on(encoder_run):
    def guesses(labels):
        plan = plan_of(labels, {"pretrain.init_from": encoder_run, "validation.split": "random"})
        stage = Progress(plan).stage("train")
        return [stage.examples.targets[at] for at in stage.split.kept], plan.held_out.split.held[0]

    labels = np.where(np.arange(90) < 12, Y, None)
    before, held = guesses(labels)
    labels[held] = np.where(Y[held] == Y[0], Y[1], Y[0])
    after, _ = guesses(labels)
    np.testing.assert_allclose(before[0], after[0], atol=1e-4)
    np.testing.assert_allclose(before[0].sum(axis=1), 1, atol=1e-4)
    assert abs(before[1] - after[1]).max() > 0.5


def test_each_guess_stays_with_its_sample_across_blocks_and_files(monkeypatch):
    monkeypatch.setattr(unlabelled, "BLOCK", 25)
    classes = np.arange(90) % 3
    x, some = waves(classes, 0, noise=0.2), np.where(np.arange(90) < 12, classes, None)
    plan = support.plan_of({"task": "classification"}, x, some, unlabelled=x[39:60])
    examples = Progress(plan).stage("train").examples
    assert len(examples.sources) > 20
    truth = np.concatenate([own.spans.sample % 3 for own in examples.sources])
    np.testing.assert_array_equal(examples.targets.argmax(axis=1), truth)


def test_a_guess_teaches_each_class_in_proportion():
    objective, logits = Classification(weights=(1.0, 3.0)), np.log([[0.2, 0.8]])

    def loss(targets):
        batch = Batch(np.zeros((1, 1, 1)), np.ones((1, 1), bool), np.array([targets]), None)
        return objective.loss(Output(logits), batch, None)[0]

    assert loss([0.0, 1.0]) == loss(1) == pytest.approx(-3 * np.log(0.8))
    assert loss([0.5, 0.5]) == pytest.approx(-np.log(0.2) - np.log(0.8))


def waves(classes, seed, noise=1.1):
    """Faint waves in noise, with a frequency for each class."""
    rng, steps = np.random.default_rng(seed), np.linspace(0, 2 * np.pi, 64)
    phases = rng.uniform(0, 2 * np.pi, (len(classes), 1))
    x = np.sin((2 + 2 * np.asarray(classes))[:, None] * steps + phases)
    return (x + noise * rng.normal(size=x.shape))[..., None]


def quick_error(more):
    labels, truth, settings = np.arange(6) % 3, np.arange(150) % 3, {"model.features": 1920}
    settings |= {"task": "classification", "effort": "quick"}
    models = [tst_jax.train(settings, waves(labels, i), labels, unlabelled=more) for i in range(3)]
    return np.mean([model.predict(waves(truth, 9)) != truth for model in models])


@pytest.mark.parametrize(
    ("more", "most"),
    [
        pytest.param(waves(np.arange(150) % 3, 5), 0.5, id="alike"),
        pytest.param(waves(np.repeat(range(3), [150, 15, 15]), 5), 1.15, id="imbalanced"),
        pytest.param(waves(np.arange(200) % 4, 5), 1.15, id="a class without labels"),
        pytest.param(waves(np.arange(150) % 3, 5).cumsum(axis=1), 1, id="foreign"),
    ],
)
def test_unlabelled_data_helps_or_does_no_harm(more, most):
    control = quick_error(None)
    assert control > 0.05
    assert quick_error(more) <= most * control


def test_strangers_are_counted_in_a_warning_and_only_pre_trained_on(caplog):
    labels = np.arange(12) % 3
    x, walks = waves(labels, 0), waves(np.zeros(20), 1).cumsum(axis=1)
    plan = support.plan_of({"task": "classification"}, x, labels, unlabelled=walks)
    assert "20 of 20 unlabelled samples are unlike the labelled ones" in caplog.text
    assert (plan.config.train.self_training, plan.self_taught) == (False, [])
    assert len(plan.stages["pretrain"].examples) == 32


def test_a_file_of_another_kind_is_left_out_though_each_sample_is_near_enough(caplog):
    labels, noise = np.arange(6) % 3, np.random.default_rng(0).normal(size=(60, 64, 1))
    settings = {"task": "classification", "effort": "quick"}
    plan = support.plan_of(
        settings, waves(labels, 0), labels, unlabelled=0.3 * noise.cumsum(axis=1)
    )
    assert plan.self_taught == []
    assert "60 of 60 unlabelled samples are unlike" in caplog.text
    assert "No effect" not in caplog.text


@pytest.mark.parametrize(("steps", "length"), [(80, 80), (400, 64)])
@pytest.mark.parametrize("apart", [False, True])
def test_a_far_longer_unlabelled_sample_is_cut_and_does_not_stretch_the_model(
    steps, length, apart, caplog
):
    labels = np.arange(6) % 3
    x, more = list(waves(labels, 0)), [*waves(labels, 1), np.resize(waves([0], 2), (steps, 1))]
    given = (x, labels) if apart else (x + more, [*labels, *[None] * 7])
    settings = {"task": "classification", "effort": "quick"}
    plan = support.plan_of(settings, *given, unlabelled=more if apart else None)
    assert plan.model.arch.max_length == length
    assert ("1 unlabelled samples are cut to their first 64" in caplog.text) == (steps > length)


def test_two_labels_of_two_classes_get_folds_and_closed_forms():
    some = [0, 1, 3, 4]
    config = support.plan_of({"task": "classification"}, X[some], Y[some]).config
    assert (config.train.folds, config.model.closed_form) == (4, True)


def test_contrast_draws_a_view_to_its_twin_and_its_neighbour_and_ignores_padding():
    values = np.array([0, 0.1, 5, 9, 0], "f")[:, None, None] * np.ones((1, 4, 1), "f")
    batch = Batch(values, np.ones((5, 4), bool), np.zeros(5), np.array([0, 1, 2, 3, -1]))
    context = Context(jax.random.split(jax.random.key(0), 5), 0.5, None, None)
    targets = np.asarray(Contrast(Masking()).pose(batch, context).targets[0])
    assert targets[[0, 4, 9]].tolist() == [-1, -1, -1]
    assert (targets[5], targets.clip(0).sum()) == pytest.approx((0.3, 1))
    assert targets[1] > 10 * targets[2] > 0


@pytest.mark.slow
def test_imbalanced_unlabelled_data_with_an_unknown_class_does_no_harm(tmp_path):
    x, y = support.labelled(300, seed=3)
    many = x[(y == Y[0]) | (np.arange(300) < 15)]  # 100 of one class, and 5 of the others
    strangers = 2000 - x[y == Y[0]][:40] + [0, 300]
    settings = {"pretrain.epochs": 3, "pretrain.objective": "contrastive", "train.folds": 2}
    settings |= support.TINY | {"train.self_training": True, "train.epochs": 6}
    model = tst_jax.train(
        settings,
        X[:12],
        Y[:12],
        task="classification",
        unlabelled=np.concatenate([many, strangers]),
        test=(X, Y),
        workdir=tmp_path,
    )
    assert json.loads((tmp_path / "metrics.json").read_text())["test"]["network"]["accuracy"] > 0.95
    assert np.isfinite(model.impute(X[:, :8])).all()
