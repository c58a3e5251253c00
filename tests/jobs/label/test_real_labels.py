"""Groups, rare classes, side information, and lengths that training never saw."""

import json

import numpy as np
import pandas as pd
import pytest
from sklearn import metrics

import tst_jax
from tests import support
from tst_jax.io.read import read
from tst_jax.io.schema import Schema
from tst_jax.jobs.label.classification import by_class

X, Y = support.labelled()
GROUPS = np.arange(45) // 5


def plan_of(settings, *objects, **more):
    return support.plan_of(support.TINY | {"task": "classification"} | settings, *objects, **more)


def long_table():
    sample, step = np.nonzero(~np.isnan(X).all(axis=2))
    columns = {"id": sample, "step": step, "a": X[sample, step, 0], "label": Y[sample]}
    sites = np.array(["Oslo", "Rome"])[sample % 2]
    age = np.where(step == 0, 20 + sample, np.nan)
    return pd.DataFrame(columns | {"person": GROUPS[sample], "site": sites, "age": age})


def wide_table():
    steps = pd.DataFrame(X[..., 0]).add_prefix("t")
    sites = np.array(["Oslo", "Rome"])[np.arange(45) % 2]
    return steps.assign(label=Y, person=GROUPS, site=sites, age=20 + np.arange(45))


@pytest.mark.parametrize("form", ["argument", "npz", "long", "wide"])
def test_no_group_crosses_a_fold_or_a_split(form, tmp_path):
    np.savez(tmp_path / "a.npz", X=X, y=Y, groups=GROUPS)
    table = {"long": long_table, "wide": wide_table}.get(form)
    given = [table()] if table else [tmp_path / "a.npz"] if form == "npz" else [X, Y]
    more = {"groups": GROUPS} if form == "argument" else {}
    settings = {"data.group_column": "person"} if table else {}
    plan = plan_of(settings, *given, **more)
    assert "person" not in plan.model.names
    stage, of_example = plan.stages["train"], GROUPS[plan.parts.learnt.spans.sample]
    assert sorted(np.concatenate(stage.split.held)) == list(range(45))
    for kept, held in zip(stage.split.kept, stage.split.held, strict=True):
        assert len(held) and not set(of_example[kept]) & set(of_example[held])
    plan = plan_of(settings | {"validation.fraction": 0.2}, *given, **more)
    fit, held = (
        GROUPS[own.spans.sample]
        for own in (plan.stages["train"].examples.sources[0], plan.validation)
    )
    assert (len(set(held)), set(fit) & set(held)) == (2, set())


def test_the_users_validation_data_is_validated_on_and_never_trained_on():
    plan = plan_of({}, X[:30], Y[:30], validation=(X[30:], Y[30:]))
    assert [len(stage.examples) for stage in plan.stages.values()] == [30]
    assert plan.stages["train"].validation.sources[0].targets.tolist() == Y[30:].tolist()


@pytest.mark.parametrize("table", [long_table, wide_table])
def test_static_columns_become_level_channels_and_a_new_category_is_none_of_them(table, caplog):
    schema = Schema(task="classification", static_columns=("site", "age"), group_column="person")
    source = read(table(), schema)
    assert source.schema.static_columns == ("site=oslo", "site=rome", "age")
    np.testing.assert_array_equal(source.series.values[3, :8, 1:], [[0, 1, 23]] * 8)
    later = table().replace({"site": {"Rome": "Bern"}}).drop(columns=["person", "label"])
    again = read(later, source.schema_for_more()).series
    np.testing.assert_array_equal(
        again.values[..., [0, 1, 3]], source.series.values[..., [0, 1, 3]]
    )
    assert (np.nansum(again.values[..., 2]), "never saw (bern)" in caplog.text) == (0, True)


def test_a_static_column_that_varies_is_refused():
    with pytest.raises(tst_jax.InputError, match=r"column 'a'.*one value per series"):
        read(long_table(), Schema(task="classification", static_columns=("a",)))


@pytest.mark.parametrize("classes", [2, 4])
def test_the_scores_are_scikit_learns(classes):
    rng = np.random.default_rng(0)
    counts = rng.integers(1, 6, (200, classes))  # so that there are ties
    beliefs, truth = (
        counts / counts.sum(1, keepdims=True),
        rng.choice(classes, 200, p=[0.7, 0.3] if classes == 2 else None),
    )
    scores = by_class(beliefs, truth, range(classes))
    pair = (truth, beliefs[:, 1]) if classes == 2 else (np.eye(4)[truth], beliefs)
    expected = {
        "auroc": metrics.roc_auc_score(*pair),
        "average_precision": metrics.average_precision_score(*pair),
        "macro_f1": metrics.f1_score(truth, beliefs.argmax(1), average="macro"),
        "log_loss": metrics.log_loss(truth, beliefs),
    }
    assert {name: scores[name] for name in expected} == pytest.approx(expected)


@pytest.mark.slow
def test_balanced_weights_find_the_rare_class_and_the_majority_is_called_out(cli, tmp_path):
    rng, rare = np.random.default_rng(0), np.arange(400) % 20 == 0
    np.savez(tmp_path / "a.npz", X=rng.normal(size=(400, 4, 1)) + 0.5 * rare[:, None, None], y=rare)
    settings = support.TINY | {"task": "classification", "model.input": "linear", "train.folds": 2}
    flags = support.flags(settings | {"train.epochs": 4, "train.class_weight": "balanced"})
    _, out, _ = cli("train", f"--data={tmp_path}/a.npz", f"--workdir={tmp_path}/run", *flags)
    scores = json.loads((tmp_path / "run/metrics.json").read_text())["validation"]
    assert scores["by_class"]["True"]["recall"] > 0.4
    assert "not better than the commonest class" in out


@pytest.mark.slow
@pytest.mark.parametrize("task", ["classification", "regression"])
def test_the_calendar_tells_a_weekend_and_an_array_does_without_it(task, tmp_path, caplog):
    times = pd.date_range("2024-01-01", periods=4 * 140, freq="6h")
    noise = np.random.default_rng(0).normal(size=len(times))
    table = pd.DataFrame({"id": np.arange(len(times)) // 4, "time": times, "x": noise})
    table["label"] = (times.day_of_week > 4).astype(int)
    settings = support.TINY | {"task": task, "model.calendar": True, "pretrain.epochs": 1}
    settings |= {"train.folds": 2, "train.epochs": 40, "train.learning_rate": 0.02}
    tst_jax.train(settings, table[:448], workdir=tmp_path)
    model, new = tst_jax.load(tmp_path), table[448:]
    np.testing.assert_allclose(model.predict(new), new.label[::4], atol=0.3)
    assert "could not be drawn" not in (tmp_path / "report.html").read_text()

    x = noise[448:].reshape(-1, 4, 1)
    function, variables = model.pure_function("predict")
    answer = model.predict_proba(x) if model.classes else model.predict(x)[:, None]
    np.testing.assert_allclose(function(variables, x), answer, atol=1e-3)
    assert not plan_of(settings, x, np.arange(len(x)) % 2).model.network.cycles
    assert "has no timestamps" in caplog.text


@pytest.mark.slow
def test_a_frozen_encoder_still_learns_to_read_the_calendar():
    times = pd.date_range("2024-01-01", periods=4 * 112, freq="6h")
    table = pd.DataFrame({"id": np.arange(len(times)) // 4, "time": times})
    table["x"] = np.random.default_rng(0).normal(size=len(times))
    table["label"] = (times.day_of_week > 4).astype(int)
    settings = support.CLASSIFIER | {"model.calendar": True, "train.freeze_encoder": True}
    settings |= {"train.epochs": 40, "train.learning_rate": 0.05, "pretrain.objective": "masked"}
    assert (tst_jax.train(settings, table).predict(table) == table.label[::4]).mean() > 0.9


def spectra(count=96, shared=100):
    """One large, rough shape, with a small peak or dip at any place."""
    rng, y = np.random.default_rng(0), np.arange(count) % 2
    peaks = np.exp(-((np.arange(32) - rng.uniform(4, 28, (count, 1))) ** 2) / 4)
    x = shared * rng.normal(size=32) + (2 * y[:, None] - 1) * peaks
    return (x + 0.05 * rng.normal(size=x.shape))[..., None], y


@pytest.mark.parametrize(("shared", "scaling"), [(100, "step"), (0, "standard")])
@pytest.mark.parametrize("task", ["classification", "regression"])
def test_steps_are_scaled_on_their_own_where_folds_show_that_it_pays(task, shared, scaling):
    assert plan_of({"task": task}, *spectra(shared=shared)).config.data.scaling == scaling


@pytest.mark.parametrize(
    ("shape", "stem", "head"),
    [
        ((1000, 32, 1), "pyramid", "flat"),
        ((1000, 80, 1), "shapes", "cosine"),
        ((40, 32, 1), "shapes", "cosine"),
        ((40, 32, 2), "pyramid", "cosine"),
    ],
)
def test_how_a_classifier_reads_its_samples(shape, stem, head):
    x, y = np.random.default_rng(0).normal(size=shape), np.arange(shape[0]) % 2
    model = plan_of({}, x, y).config.model
    assert (model.input, model.head) == (stem, head)


@pytest.mark.slow
def test_a_model_scaled_by_step_predicts_imputes_and_is_a_parent(tmp_path):
    x, y = spectra()
    settings = support.CLASSIFIER | {"train.refit": False}
    tst_jax.train(settings, x[:64], y[:64], workdir=tmp_path)
    model, new = tst_jax.load(tmp_path), x[64:]
    assert (model.predict(new) == y[64:]).mean() > 0.9
    holed = np.where(np.arange(32)[:, None] == 9, np.nan, new)[:, :30]
    assert abs(model.impute(holed) - new[:, :30]).max() < 3  # the shape's own steps are about 100
    for action, answer in (("predict", model.predict_proba), ("impute", model.impute)):
        function, variables = model.pure_function(action)
        np.testing.assert_allclose(function(variables, holed), answer(holed), atol=2e-3)
    assert "could not be drawn" not in (tmp_path / "report.html").read_text()
    assert (
        support.plan_of(
            {"task": "imputation", "pretrain.init_from": tmp_path}, x
        ).config.data.scaling
        == "standard"
    )


def test_a_longer_sample_gets_the_mean_of_its_pieces_logits(classifier_run):
    model, long = tst_jax.load(classifier_run), np.concatenate([X[0], X[5, :6]])
    pieces = np.log(model.predict_proba([long[:12], long[6:]])).mean(axis=0)
    both = model.predict_proba([long, X[1]])
    np.testing.assert_allclose(both[0], np.exp(pieces) / np.exp(pieces).sum(), atol=1e-5)
    np.testing.assert_allclose(both[1], model.predict_proba(X[1:2])[0], atol=1e-5)
    assert model.embed([long], per_step=True).shape == (1, 18, 8)


def test_a_label_per_step_works_from_arrays():
    x = np.random.default_rng(0).normal(size=(3, 150, 2))
    y, settings = (
        x[..., 0] > 0,
        support.TINY | {"model.input": "linear", "train.epochs": 8, **support.ONE_NETWORK},
    )
    model = tst_jax.train(settings | {"data.window": 4}, x, y, task="classification")
    assert (model.predict(x) == y).mean() > 0.9
    np.testing.assert_array_equal(model.predict(x[1]), model.predict(x)[1])
    assert read(x[0], Schema(task="regression", window=4), x[0, :, 1]).series.labels_steps


def test_remaining_life_is_counted_to_each_end_and_test_labels_belong_to_the_last_step(tmp_path):
    rows = [
        (unit, cycle, cycle / life, 0.5)
        for unit, life in enumerate(range(20, 32), 1)
        for cycle in range(1, life + 1)
    ]
    np.savetxt(tmp_path / "engines.txt", rows, ["%d", "%d", "%.3f", "%.1f"])
    np.savetxt(tmp_path / "left.txt", np.arange(12) * 2, "%d")
    settings = {
        "task": "regression",
        "data.remaining_life": 10,
        "data.test_labels": tmp_path / "left.txt",
    }
    plan = plan_of(settings, tmp_path / "engines.txt", test=tmp_path / "engines.txt")
    assert plan.sources.train.targets[0, 8:20].tolist() == [10, *range(10, -1, -1)]
    assert plan.test.targets.tolist() == [0, 2, 4, 6, 8, *[10] * 7]
    assert plan.test.spans.stop.tolist() == list(range(20, 32))
    assert plan.config.validation.split == "group"


def test_a_test_table_is_scored_at_every_step_though_no_window_is_set():
    table = pd.DataFrame(
        {"time": pd.date_range("2024-01-01", periods=200, freq="h"), "light": np.arange(200) % 7.5}
    )
    table["label"] = np.where(table.light > 3, "in", "out")
    plan = plan_of({}, table, test=table[:50])
    assert plan.test.targets.tolist() == table.label[plan.config.data.window - 1 : 50].tolist()
