"""The linear fill, intervals and kinds of channel."""

import json
from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
import pytest

import tst_jax
from tests import support
from tst_jax.core import blend
from tst_jax.jobs.impute import filling, scores
from tst_jax.jobs.impute.channels import Kinds, parsed_kinds
from tst_jax.jobs.impute.network import Estimate
from tst_jax.series.scaling import Scaler

NAN = np.nan
BAND = 0.05, 0.95
PINNED = support.ROOT / "tests/fixtures/release_084f5a4"


def plant(rows=1500, seed=0):
    """`copy` follows `flow`, and `late` does too from the last fifth on."""
    rng = np.random.default_rng(seed)
    flow = np.convolve(rng.normal(size=rows + 19), np.ones(20), "valid")
    return pd.DataFrame(
        {
            "flow": flow,
            "copy": 2 * flow + rng.normal(size=rows) * 0.3,
            "late": np.where(np.arange(rows) >= 0.8 * rows, -flow, NAN),
            "wind": np.cumsum(rng.normal(size=rows) * 15) % 360,
            "energy": np.cumsum(rng.random(rows)),
            "gear": np.repeat(rng.choice([1, 2, 5], rows // 10), 10),
        }
    )


@pytest.fixture(scope="module")
def plant_run():
    settings = support.TINY | {"task": "imputation", "data.window": 48, "train.epochs": 4}
    settings["data.stride"] = 2
    return support.made_once(
        "plant", lambda folder: tst_jax.train(settings, plant(), workdir=folder)
    )


@pytest.mark.slow
def test_an_outage_longer_than_the_window_is_filled_from_the_other_channels(plant_run):
    table = plant()
    damaged = table.assign(copy=table["copy"].mask(table.index.isin(range(300, 500))))
    errors = (tst_jax.load(plant_run).impute(damaged) - table)["copy"][300:500]
    assert errors.std() < 0.25 * table["copy"].std()


@pytest.mark.slow
def test_the_saved_model_has_learnt_from_the_last_rows_and_the_scored_one_has_not(plant_run):
    table, metrics = plant(), json.loads((plant_run / "metrics.json").read_text())
    damaged = table.assign(late=table.late.mask(table.index.isin(range(1330, 1430))))
    error = (tst_jax.load(plant_run).impute(damaged) - table).late[1330:1430].std()
    assert 2 * error < metrics["test"]["outages"]["long"]["rmse_by_channel"]["late"]
    assert list(metrics["test"]["outages"]) == ["short", "medium", "long", "whole rows"]
    cheap, line = (
        own["outages"]["medium"] for own in (metrics["baseline"]["linear"], metrics["baseline"])
    )
    assert 1.5 * cheap["rmse_by_channel"]["copy"] < line["rmse_by_channel"]["copy"]


@pytest.mark.slow
def test_each_kind_is_detected_and_kept_by_the_method_and_the_pure_function(plant_run):
    model, x = tst_jax.load(plant_run), plant()[:48].to_numpy(copy=True)
    x[9, 3], x[11, 3], x[10, 3], x[20:30, 4:] = 350, 10, NAN, NAN
    function, variables = model.pure_function("impute")
    filled = model.impute(x)
    np.testing.assert_allclose(jax.jit(function)(variables, x[None])[0], filled, atol=3e-4)
    assert min(filled[10, 3], 360 - filled[10, 3]) < 5
    assert (np.diff(filled[:, 4]) > 0).all()
    assert set(filled[:, 5]) <= {1, 2, 5}
    bands = model.impute(x, quantiles=[0.01, 0.99])[20:30]
    assert x[19, 4] <= bands[:, 4].min() <= bands[:, 4].max() <= x[30, 4]
    assert set(bands[:, 5].ravel()) <= {1, 2, 5}


@pytest.mark.slow
@pytest.mark.parametrize("cells", [6 * 7, 6 * 50])
def test_chunks_of_any_size_give_the_same_fill(plant_run, monkeypatch, cells):
    model = tst_jax.load(plant_run)
    x = plant()[:260].to_numpy(copy=True)
    x[np.random.default_rng(0).random(x.shape) < 0.1] = NAN
    samples = [x[:170], x[170:200], x[200:]]
    whole = model.impute(samples, BAND)
    monkeypatch.setattr("tst_jax.series.CHUNK_CELLS", cells)
    for in_chunks, expected in zip(model.impute(samples, BAND), whole, strict=True):
        np.testing.assert_allclose(in_chunks, expected, atol=3e-4)


def test_a_key_overrides_a_kind_and_a_state_holds_only_while_the_data_agrees():
    readings, names = plant().to_numpy()[None], list(plant())
    kinds = Kinds.of(readings, names, parsed_kinds(["WIND=plain", "flow=angle"], names))
    assert (kinds.angles, kinds.meters, kinds.values) == ([0], [4], [[1, 2, 5]])
    estimates, given = np.full((2, 1, 6), 3.4), np.array([[[2.0] * 6], [[2.5] * 6]])
    assert kinds.bounded(estimates, given)[:, 0, 5].tolist() == [2, 3.4]
    with pytest.raises(tst_jax.InputError, match="Write CHANNEL=angle"):
        parsed_kinds(["wind=circle"], names)


def test_held_out_rows_tell_the_scored_model_nothing_of_a_channels_kind():
    x = np.random.default_rng(0).integers(0, 3, (400, 1)).astype(float)
    x[-20:] = 7
    plan = support.plan_of(support.IMPUTER, x)
    assert plan.held_out.validated.state.kinds.values == [[0, 1, 2]]
    assert plan.model.state.kinds.values == [[0, 1, 2, 7]]


@pytest.mark.slow
def test_quantiles_are_ordered_equal_readings_and_widen_into_a_gap(plant_run):
    model, x = tst_jax.load(plant_run), plant(seed=1).to_numpy(copy=True)
    x[np.arange(1500) % 50 >= 30, :3] = NAN
    bands = model.impute(x, quantiles=[0.05, 0.5, 0.95])
    assert (np.diff(bands) >= 0).all()
    np.testing.assert_array_equal(bands[~np.isnan(x)].T, [x[~np.isnan(x)]] * 3)
    widths = np.ptp(bands[:, 0], axis=1).reshape(-1, 50).mean(axis=0)
    assert widths[40] > 1.3 * widths[30]


def cells_of(errors, far):
    """The channel and the class of distance of each error."""
    return [np.broadcast_to(x, errors.shape).ravel() for x in (np.arange(errors.shape[2]), far)]


def test_calibration_recovers_each_channels_shape_and_each_distances_size(monkeypatch):
    monkeypatch.setattr(scores, "POOLED", 0)
    rng = np.random.default_rng(0)
    distances = np.array([1, 20])[None, :, None]
    errors = np.stack([rng.normal(size=(20_000, 2)), rng.exponential(size=(20_000, 2))], axis=2)
    errors *= np.sqrt(distances)
    far = filling.distance_classes(distances)
    calibration = scores.calibrate(errors.ravel(), *cells_of(errors, far), channels=2)
    low, high = (calibration.widths[far] * blend.quantile(calibration.errors, q) for q in BAND)
    expected = np.array([[-1.645, 0.051], [1.645, 2.996]])[:, None] * np.sqrt([[1], [20]])
    np.testing.assert_allclose([low[0], high[0]], expected, rtol=0.06)


def test_a_blend_weight_follows_much_evidence_and_not_a_little():
    def weights(steps, states=()):
        correction, noise = np.random.default_rng(0).normal(size=(2, 4, steps, 3))
        truth = correction * [1, 0, 0.5] + noise
        estimate = Estimate(correction, 1 + 0 * noise, 0 * noise, noise[..., :0])
        trial = scores.Trial("short", 1, truth * NAN, truth, estimate)
        model = SimpleNamespace(
            channel_scaler=Scaler(np.zeros(3), np.ones(3)),
            state=SimpleNamespace(kinds=SimpleNamespace(states=states)),
            network=SimpleNamespace(channels=3),
        )
        return scores.shares(model, [(trial, estimate.linear, estimate.value)])

    np.testing.assert_allclose(weights(4000), [1, 0, 0.5], atol=0.04)
    assert np.ptp(weights(1)) < 0.6
    np.testing.assert_allclose(weights(4000, states=[0]), [0, 0, 0.5], atol=0.04)


def test_quantiles_become_columns_beside_the_usual_ones(cli, imputer_run, sensors_csv, tmp_path):
    out, plot = tmp_path / "filled.csv", f"--plot={tmp_path}/bands.png"
    assert (
        cli("impute", imputer_run, sensors_csv, f"--out={out}", "--quantiles=0.05,0.95", plot)[0]
        == 0
    )
    given, filled = pd.read_csv(sensors_csv), pd.read_csv(out)
    added = [f"{name}_q{level}" for name in ("heat", "pressure", "rain") for level in (0.05, 0.95)]
    assert list(filled) == [*given, *added]
    assert (filled["heat_q0.05"] == given.heat).tolist() == given.heat.notna().tolist()
    frame = tst_jax.load(imputer_run).impute(given, quantiles=[0.05, 0.95])
    pd.testing.assert_frame_equal(frame[added], filled[added], check_dtype=False)


@pytest.mark.parametrize(
    ("old", "levels", "words"),
    [(True, "0.1", "saved before they existed"), (False, "5,95", "from 0.01 to 0.99")],
)
def test_quantiles_that_cannot_be_given_are_refused(
    refused, imputer_run, sensors_csv, tmp_path, old, levels, words
):
    inputs = (PINNED / "imputation", PINNED / "sensors.csv") if old else (imputer_run, sensors_csv)
    assert words in refused("impute", *inputs, f"--out={tmp_path}/a.csv", f"--quantiles={levels}")


@pytest.mark.slow
def test_an_export_has_the_linear_fill_and_the_kinds(cli, plant_run, tmp_path):
    x = plant()[:96].to_numpy("f", copy=True).reshape(2, 48, 6)
    x[:, 10:30, 1:] = NAN
    assert cli("export", plant_run, f"--out={tmp_path}/model.jax")[0] == 0
    artifact = jax.export.deserialize(bytearray((tmp_path / "model.jax").read_bytes()))
    np.testing.assert_allclose(artifact.call(x), tst_jax.load(plant_run).impute(x), atol=3e-4)


@pytest.mark.slow
@pytest.mark.parametrize("task", ["forecasting", "pretraining", "imputation"])
def test_other_runs_start_from_an_imputer_that_has_a_calendar(task, imputer_run, sensors_csv):
    settings = {"pretrain.init_from": imputer_run, "train.epochs": 1, "data.window": 50}
    settings |= {"validation.fraction": 0, "data.test_fraction": 0, "train.learning_rate": 0}
    model = tst_jax.train(settings, sensors_csv, task=task)
    support.assert_trees_close(
        *(
            own.pure_function("embed")[1]["params"]["encoder"]["block_0"]
            for own in (model, tst_jax.load(imputer_run))
        )
    )
    assert np.isfinite(model.embed(sensors_csv)).all()
