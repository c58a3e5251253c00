"""Members that train side by side, each validated on its own fold."""

import json

import jax
import numpy as np
import pandas as pd
import pytest

import tst_jax
from tests import support
from tests.support import FOLDS, plan_of
from tst_jax.jobs.label import members
from tst_jax.run import run
from tst_jax.series import splits, windows
from tst_jax.series.windows import Spans
from tst_jax.training import loop
from tst_jax.training.loop import Trainer


@pytest.mark.parametrize(
    ("given", "folds"),
    [
        ({}, 4),
        ({"train.refit": False}, 4),
        ({"train.ensemble": 2}, 0),
        ({"train.epochs": 9}, 4),
        ({"validation.fraction": 0.2}, 0),
    ],
)
def test_folds_are_the_default_unless_another_protocol_is_asked_for(given, folds):
    assert (
        plan_of({"task": "classification"} | given, *support.labelled()).config.train.folds == folds
    )


@pytest.mark.parametrize("given", [{"train.ensemble": 2}, {"validation.fraction": 0.2}])
def test_two_protocols_at_once_are_refused(given):
    with pytest.raises(tst_jax.InputError, match=r"set train\.folds=0"):
        plan_of(FOLDS | given, *support.labelled())


def test_each_sample_is_held_out_once_and_classes_are_spread_evenly():
    series = support.series_of(np.zeros((13, 2, 1)), labels=list("a" * 8 + "b" * 4 + "c"))
    kept, held = splits.Splitter("stratified").folds(
        windows.samples(series, Spans.whole(series), 2), 4
    )
    assert sorted("".join(series.targets[own]) for own in held) == ["aab"] * 3 + ["aabc"]
    assert sorted(np.concatenate(held)) == list(range(13))
    assert all(sorted([*a, *b]) == list(range(13)) for a, b in zip(kept, held, strict=True))


def test_folds_by_time_keep_a_moment_together():
    series = support.series_of(np.zeros((12, 2, 1))).replace(
        times=np.tile(np.arange(4.0), 3)[:, None]
    )
    _, held = splits.Splitter("time").folds(windows.samples(series, Spans.whole(series), 2), 2)
    assert [own.tolist() for own in held] == [[0, 1, 4, 5, 8, 9], [2, 3, 6, 7, 10, 11]]


def test_overlapping_windows_share_no_step_across_a_fold():
    frame = support.sensors().assign(heat=np.arange(800.0))  # each value names its row
    plan = plan_of({"task": "regression", "data.target_column": "pressure"}, frame)
    stage, rows = plan.stages["train"], plan.parts.learnt.take()[0][..., 0]
    for kept, held in zip(stage.split.kept, stage.split.held, strict=True):
        assert not set(rows[kept].ravel()) & set(rows[held].ravel())
        assert len(kept) > 0.6 * len(rows)


def test_samples_that_slide_along_one_series_are_noticed_and_kept_apart():
    x = np.lib.stride_tricks.sliding_window_view(np.arange(300.0), 12)[::3, :, None]
    plan = plan_of({"task": "regression"}, x, x[:, -1, 0])
    stage = plan.stages["train"]
    for kept, held in zip(stage.split.kept, stage.split.held, strict=True):
        assert not set(x[kept].ravel()) & set(x[held].ravel())
        assert len(kept) + len(held) >= len(x) - 6
    for apart in (x[::5], np.zeros((9, 12, 1))):
        assert splits.overlap(support.series_of(apart)) == 0


def test_each_class_of_sliding_samples_is_cut_into_its_own_blocks():
    x = np.lib.stride_tricks.sliding_window_view(np.arange(250.0), 12)[::3, :, None]
    stage = plan_of({"task": "classification"}, x, np.arange(80) // 40).stages["train"]
    assert stage.split.held[1].tolist() == [*range(10, 20), *range(50, 60)]
    for kept, held in zip(stage.split.kept, stage.split.held, strict=True):
        assert not set(x[kept].ravel()) & set(x[held].ravel())


def test_a_classifiers_folds_keep_the_stations_of_one_day_together():
    day, station, hour = np.indices((12, 3, 4)).reshape(3, -1)
    table = pd.DataFrame(
        {
            "id": 3 * day + station,
            "time": pd.Timestamp("2024-01-01") + pd.to_timedelta(24 * day + hour, "h"),
            "dust": np.random.default_rng(0).normal(size=len(day)),
            "label": np.where((day + station) % 4, "clear", "smog"),
        }
    )
    held = plan_of({"task": "classification"}, table).stages["train"].split.held
    assert [own.tolist() for own in held] == np.arange(36).reshape(4, 9).tolist()


@pytest.mark.slow
def test_the_validation_score_is_of_samples_that_their_member_never_saw(tmp_path, monkeypatch):
    monkeypatch.setattr("tst_jax.report.render", lambda *_: "")
    x, _ = support.labelled()
    x = x + 300 * np.random.default_rng(0).normal(size=x.shape)
    y = np.random.default_rng(1).permutation(45) % 3  # can only be learnt by heart
    by_heart = {
        "validation.tolerance": 99,
        "validation.every": 4,
        "augment.rate": 0,
        "model.closed_form": False,
    }
    model = tst_jax.train(FOLDS | by_heart, x, y, workdir=tmp_path)
    scores = json.loads((tmp_path / "metrics.json").read_text())["validation"]
    assert scores["samples"] == 45
    assert scores["accuracy"] < 0.55 < 0.8 < (model.predict(x) == y).mean()
    assert model.predict_proba(x).max(axis=1).mean() < 0.6  # and it knows that it is guessing

    function, variables = model.pure_function("predict")
    assert len(loop.members_of(variables)) == 3
    np.testing.assert_allclose(jax.jit(function)(variables, x), model.predict_proba(x), atol=1e-5)
    history = pd.read_csv(tmp_path / "history.csv")
    assert history.groupby("stage")["epoch"].max().to_dict() == {"train": 40, "refit": 10}
    assert history.dropna()["epoch"].tolist() == list(range(4, 41, 4))


def test_a_stage_stops_once_nothing_more_is_learnt_and_one_program_serves_all(monkeypatch):
    traces, make = [], loop.make_train_step
    monkeypatch.setattr(
        loop, "make_train_step", lambda *args, **more: traces.append(1) or make(*args, **more)
    )
    losses = iter([3, 1, 2, 2, 2, 2])
    monkeypatch.setattr(Trainer, "_validation_loss", lambda *_: next(losses))
    plain = {"model.input": "linear", "train.clip_norm": 3.21}  # compiled for no other test
    plain |= {"train.patience": 16}
    result = run(plan_of(FOLDS | plain, *support.labelled()))
    assert (result.metrics["validation"]["epoch"], list(losses), len(traces)) == (8, [], 1)


@pytest.mark.slow
def test_a_regressor_gets_a_samples_peak_in_closed_form():
    x = np.random.default_rng(0).normal(size=(300, 12, 2))
    y = x[..., 0].max(axis=1)
    settings = FOLDS | {"task": "regression", "train.epochs": 1}
    model = tst_jax.train(settings, x[:250], y[:250])
    assert np.std(model.predict(x[250:]) - y[250:]) < 0.2 * y.std()
    function, variables = model.pure_function("predict")
    np.testing.assert_allclose(function(variables, x)[:, 0], model.predict(x), atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("rows", [1000, 300, 150])  # all; all that are held out; some of those
def test_a_soft_sensors_curve_is_fitted_in_closed_form_on_the_rows_that_fit(
    rows, monkeypatch, tmp_path
):
    features = 6 * 2 + 7680 + 2 * 256  # values, patterns, and peaks and last steps
    monkeypatch.setattr(members, "MOST_FEATURE_CELLS", rows * features)
    table = pd.DataFrame(np.random.default_rng(0).uniform(-1, 1, (800, 2)), columns=["a", "b"])
    table["label"] = table.a**2 + table.b
    settings = FOLDS | {"task": "regression", "train.epochs": 1, "data.layout": "long"}
    settings |= {"data.window": 6, "data.stride": 6, "data.test_fraction": 0.2}
    tst_jax.train(settings, table, workdir=tmp_path)
    metrics = json.loads((tmp_path / "metrics.json").read_text())
    for split in ("validation", "test"):
        assert metrics[split]["rmse"] < 0.05


def faint():
    """A small difference at one step, beside large ones elsewhere."""
    rng, y = np.random.default_rng(0), np.arange(90) % 2
    x = (rng.normal(size=(90, 20, 1)) * np.geomspace(0.001, 1, 20)[:, None]).astype(np.float32)
    x[:, 0, 0] += 0.01 * y
    return x, y, FOLDS | {"model.input": "linear", "train.epochs": 2}


@pytest.mark.slow
def test_the_users_validation_data_weighs_a_closed_form_fit_and_is_not_fitted(tmp_path):
    x, y, settings = faint()
    model = tst_jax.train(settings, x[:60], y[:60], validation=(x[60:], y[60:]), workdir=tmp_path)
    scores = json.loads((tmp_path / "metrics.json").read_text())["validation"]
    assert scores["network"]["accuracy"] < 0.8 < 0.95 < scores["accuracy"]
    given = model.predict_proba(x[60:])[np.arange(30), y[60:]]
    assert scores["log_loss"] == pytest.approx(-np.log(given).mean(), abs=1e-3)
    assert "could not be drawn" not in (tmp_path / "report.html").read_text()


@pytest.mark.slow
def test_a_closed_form_fit_is_saved_exported_and_scored_beside_the_networks(cli, tmp_path):
    x, y, settings = faint()
    tst_jax.train(settings, x[:60], y[:60], test=(x[60:], y[60:]), workdir=tmp_path / "run")
    metrics = json.loads((tmp_path / "run/metrics.json").read_text())
    for split in ("validation", "test"):
        assert metrics[split]["network"]["accuracy"] < 0.8 < 0.95 < metrics[split]["accuracy"]
    assert "could not be drawn" not in (tmp_path / "run/report.html").read_text()

    assert cli("export", tmp_path / "run", f"--out={tmp_path / 'model.jax'}")[0] == 0
    exported = jax.export.deserialize(bytearray((tmp_path / "model.jax").read_bytes()))
    expected = tst_jax.load(tmp_path / "run").predict_proba(x[60:])
    np.testing.assert_allclose(exported.call(x[60:]), expected, atol=1e-3)
