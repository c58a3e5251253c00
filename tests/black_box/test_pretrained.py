"""A pre-trained model without training, and as a member. Its tiny weights are random."""

import pickle
import shutil

import jax
import numpy as np
import pandas as pd
import pytest

import tst_jax
from tests import support
from tests.black_box.data import lagging, noise, room, timed, wave
from tst_jax import pretrained

FLOAT32 = {"model.dtype": "float32"}
CHANNELS = ["air", "wall"]


def shops():
    price = noise(66).round(1)
    tables = [timed("D", shop=name, sales=50 + 9 * price, price=price) for name in ("b", "007")]
    return pd.concat(table.assign(sales=table.sales[:60]) for table in tables)


def with_gaps(table):
    return table.assign(air=table.air.mask((table.index % 50 > 39) | (table.index == 7)))


def test_a_table_is_forecast_with_its_ids_plans_limits_and_times(user, tiny_chronos):
    shops().to_csv("sales.csv", index=False)
    settings = {"data.horizon": 6, "data.known_columns": "price", "data.bounds": "sales=:70"}
    settings |= {"data.id_column": "shop"}
    words = "forecast", tiny_chronos, "sales.csv", *support.flags(settings)
    user.run(*words, "--out=next.csv", "--quantiles=0.01,0.99", "--plot=next.png")
    found = pd.read_csv("next.csv", dtype={"shop": str})
    assert list(found) == ["shop", "time", "sales", "sales_q0.01", "sales_q0.99"]
    assert found.shop.tolist() == ["b"] * 6 + ["007"] * 6
    assert found.time[[0, 5]].tolist() == ["2023-08-04", "2023-08-09"]
    assert found["sales_q0.99"].max() == 70 and (found["sales_q0.01"] < found.sales).all()
    model = tst_jax.load(tiny_chronos, settings)
    np.testing.assert_allclose(model.forecast(shops()).ravel(), found.sales, 1e-4)
    dearer = shops().assign(price=lambda table: table.price + table.sales.isna())
    assert not np.allclose(model.forecast(dearer).ravel(), found.sales, 1e-4)
    assert "Test MASE" in user.run("evaluate", *words[1:])


def test_it_reads_nothing_of_the_horizon_but_the_known_inputs(tiny_chronos):
    settings = {"data.horizon": 4, "data.channels": "y,a,b", "data.known_columns": "b"}
    model = tst_jax.load(tiny_chronos, settings | {"data.target_column": "y"})
    function, variables = model.pure_function("forecast")
    x = noise((1, 24, 3))
    x[0, 5, 0] = np.nan
    gradient = jax.jit(jax.grad(lambda x: function(variables, x).sum()))(x)[0]
    assert np.isfinite(gradient).all() and gradient[:5].all()
    assert (gradient[20:] != 0).tolist() == [[False, False, True]] * 4


def test_gaps_are_filled_and_readings_stay(user, tiny_chronos):
    given = with_gaps(room(150)).assign(unread=np.nan)
    given.to_csv("given.csv", index=False)
    user.run("impute", tiny_chronos, "given.csv", "--out=filled.csv", "--quantiles=0.05,0.95")
    filled = pd.read_csv("filled.csv")
    gaps = given.air.isna()
    assert filled.air[~gaps].equals(given.air[~gaps]) and filled.unread.isna().all()
    assert ((filled["air_q0.05"] < filled.air) & (filled.air < filled["air_q0.95"]))[gaps].all()
    np.testing.assert_allclose(tst_jax.load(tiny_chronos).impute(given).air, filled.air, atol=1e-3)


def test_the_middle_of_a_gap_beyond_its_context_has_a_band(tiny_chronos):
    x = noise((1, 300, 1))
    x[0, 50:250] = np.nan
    low, high = tst_jax.load(tiny_chronos).impute(x, [0.05, 0.95])[0, 50:250, 0].T
    assert (high - low).min() > 0.1 and (high - low)[100] > 2


def test_a_series_that_was_never_negative_stays_so_beside_one_that_was(tiny_chronos):
    x = np.stack([noise((40, 1)) ** 4, noise((40, 1))])
    low = tst_jax.load(tiny_chronos, {"data.horizon": 3}).forecast(x, [0.01])
    assert (low[0] == 0).all() and (low[1] < 0).all()


@pytest.mark.parametrize(("horizon", "like"), [(24, 0), (12, 10)])
def test_the_step_that_a_skipped_hour_adds_is_like_the_one_a_season_before(horizon, like, user):
    times = pd.date_range(end="2024-03-30 20:00", periods=240, freq="h", tz="Europe/Berlin")
    table = pd.DataFrame({"time": times, "y": 9 + wave(240) + noise(240) / 9})
    user.train("forecasting", table, horizon=horizon, timezone="Europe/Berlin")
    found = user.answer("forecast", table).y
    assert len(found) == horizon and found.iloc[-1] == found[like]


@pytest.mark.slow
@pytest.mark.parametrize("verb", ["forecast", "impute"])
def test_the_pure_function_a_pickle_and_sktime_agree_with_the_method(verb, tiny_chronos):
    table = with_gaps(room(135))[CHANNELS]
    x = table.to_numpy()[None]
    model = tst_jax.load(tiny_chronos, {"data.horizon": 5} | FLOAT32)
    function, variables = model.pure_function(verb, [0.2, 0.8])
    expected = getattr(pickle.loads(pickle.dumps(model)), verb)(x, [0.2, 0.8])
    np.testing.assert_allclose(jax.jit(function)(variables, x), expected, atol=2e-3)
    arguments = {"pretrained": str(tiny_chronos), "config": FLOAT32 | {"data": {"bounds": ()}}}
    if verb == "forecast":
        found = tst_jax.TSTForecaster(**arguments).fit(table, fh=range(1, 6)).predict()
    else:
        found = tst_jax.TSTImputer(**arguments).fit_transform(table)
    np.testing.assert_allclose(found, getattr(model, verb)(x)[0], atol=2e-3)


def test_what_it_cannot_do_is_refused(user, tiny_chronos):
    room(50).to_csv("a.csv", index=False)

    def refusal(command, *flags):
        return user.run(command, tiny_chronos, "a.csv", "--out=out.csv", *flags, status=2)

    assert "can forecast and impute, but not detect" in refusal("detect")
    assert "train.epochs is for training" in refusal("forecast", "--config.train.epochs=3")
    assert "at most 2,048 steps" in refusal("forecast", "--config.data.horizon=5000")
    flag = f"--config.model.pretrained={tiny_chronos}"
    assert "forecaster or imputer" in user.refused("regression", room(), flag, target_column="air")


def test_without_the_weights_a_thorough_run_stops_at_once_and_names_the_remedy(user, monkeypatch):
    def offline(*args, **kwargs):
        raise ConnectionError("no route")

    monkeypatch.setattr("huggingface_hub.hf_hub_download", offline)
    message = user.refused("imputation", room(), "--effort=thorough")
    assert "no route" in message and "--config.model.pretrained=none" in message
    assert not user.workdir.exists()
    assert "--effort=thorough adds one" in user.train("forecasting", room(), horizon=6).said
    assert "pre-trained" not in user.train("forecasting", room(60), horizon=6).said


@pytest.mark.slow
@pytest.mark.parametrize(("task", "verb"), [("forecasting", "forecast"), ("imputation", "impute")])
def test_a_useless_member_gets_little_weight_and_is_saved_whole(task, verb, user, tiny_chronos):
    table = with_gaps(room(1500))
    folder = shutil.copytree(tiny_chronos, "weights")
    user.train(task, table, f"--config.model.pretrained={folder}", *support.flags(FLOAT32))
    others = user.metrics["baseline"]["ridge" if verb == "forecast" else "linear"]
    score = "mae" if verb == "forecast" else "relative_error"
    assert user.metrics["test"][score] < 1.05 * others[score]
    shutil.rmtree(folder)
    model = tst_jax.load(user.workdir)
    x = table[CHANNELS].to_numpy()[None, -400:-20]
    function, variables = model.pure_function(verb, [0.2, 0.8])
    expected = getattr(model, verb)(x, [0.2, 0.8])
    np.testing.assert_allclose(jax.jit(function)(variables, x), expected, atol=0.02)
    weights = pretrained.load(tiny_chronos, "float32").variables
    support.assert_trees_close(variables["foundation"], weights)


@pytest.mark.slow
@pytest.mark.parametrize("blocks", [1, 2])
def test_fine_tuning_improves_the_member_and_changes_only_its_last_blocks(
    blocks, user, tiny_chronos
):
    table = timed(y=5 * wave(600, 8) + lagging(noise(600)))
    flag = f"--config.model.pretrained={tiny_chronos}"
    before = user.train("forecasting", table, flag, horizon=8).metrics["test"]["pretrained"]
    settings = {"finetune.blocks": blocks, "finetune.learning_rate": 0.02} | FLOAT32
    user.train("forecasting", table, flag, *support.flags(settings), horizon=8)
    assert user.metrics["test"]["pretrained"]["mae"] < 0.5 * before["mae"]
    tuned = tst_jax.load(user.workdir).pure_function("forecast")[1]["foundation"]["params"]
    published = pretrained.load(tiny_chronos, "float32").variables["params"]
    same = jax.tree.map(np.array_equal, tuned, published)
    frozen = {name for name in same if jax.tree.all(same[name])}
    assert frozen == ({"block_0", "input_patch_embedding", "shared"} if blocks == 1 else set())
