"""Fills respect what each channel of an ordinary sensor table is."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import tst_jax
from tests import support
from tst_jax.series import seasons, windows
from tst_jax.series.wild import parsed_bounds
from tst_jax.series.windows import Spans

ROWS, LEVELS = 960, [0.05, 0.95]
STEP = np.arange(ROWS)
HOUR = STEP % 24
NIGHT = (HOUR < 6) | (HOUR > 18)
OUT = STEP % 59 >= 52  # seven hours at a time, at every time of day


def site():
    rng = np.random.default_rng(0)
    slow = lfilter([0.3], [1, -0.95], rng.normal(size=(10, ROWS)))
    sun = np.sin((HOUR - 5.5) * np.pi / 13).clip(0) * np.exp(slow[0] / 4)
    parts = {"pump": 50 + 9 * slow[1], "fan": 20 + 5 * rng.normal(size=ROWS)}
    columns = {
        "sun": 700 * sun,
        "inverter": (2600 * sun).clip(max=2000),
        "panel": np.where(NIGHT, np.nan, 90 * sun + 5),
        "damp": (92 + 12 * slow[2]).clip(max=100),
        "stream": np.exp(1.5 * slow[3]),
        "course": (7 * STEP + 180.5) % 360 - 180.0,
        "phase": (0.11 * STEP + slow[4] / 5) % (2 * np.pi),
        "gas": ((gas := np.cumsum(rng.uniform(0.5, 1.5, ROWS))) - gas[114] + 0.1) % 1000,
        "water": 4000 + np.cumsum(rng.uniform(0.5, 1.5, ROWS)),
        **parts,
        "load": sum(parts.values()),
        "room": 21 + slow[5],
        "valve": 50 + 10 * slow[6],
        "rain": np.where(slow[7] > 1, rng.exponential(size=ROWS), 0).round(1),
        "calls": rng.poisson(0.2, ROWS) * 1.0,
    }
    return pd.DataFrame(columns, pd.date_range("2023-05-01", periods=ROWS, freq="h", name="time"))


TRUTH = site()


def without(*names, rows=OUT, table=TRUTH):
    return table.assign(**{name: table[name].mask(rows) for name in names})


def with_codes(table):
    """Each stands just before an outage."""
    return table.assign(room=table.room.mask(STEP % 236 == 51, -120).mask(STEP == 110, 85))


@pytest.fixture(scope="module")
def model():
    settings = {"task": "imputation", "effort": "quick", "data.bounds": ["valve=20:80"]}
    settings |= {"data.window": 96, "data.test_fraction": 0}
    table = with_codes(without("sun", "fan"))
    run = support.made_once("site", lambda folder: tst_jax.train(settings, table, workdir=folder))
    return tst_jax.load(run)


def bands(filled, name):
    return filled[[name, f"{name}_q0.05", f"{name}_q0.95"]].to_numpy()


def test_a_limit_that_readings_pile_up_on_holds_for_fills_and_bands(model):
    filled = model.impute(without("inverter", "damp"), LEVELS)
    assert bands(filled, "inverter")[OUT].max() == 2000
    assert bands(filled, "damp")[OUT].max() == 100


def test_a_limit_gives_way_to_readings_beyond_it_and_a_mere_range_is_none(model):
    later = TRUTH.assign(damp=TRUTH.damp + 15, room=TRUTH.room + 5)
    filled = model.impute(without("damp", "room", table=later))
    assert filled.damp[OUT].max() > 105
    assert filled.room[OUT].max() > TRUTH.room.max()


def test_nights_are_dark(model):
    filled = model.impute(without("sun", "inverter"), LEVELS)
    assert not bands(filled, "sun")[OUT & NIGHT].any()
    assert filled.sun[OUT & (HOUR == 12)].min() > 200


def test_given_bounds_hold(model):
    assert TRUTH.valve.min() < 30
    near = TRUTH.assign(valve=(TRUTH.valve - 25).clip(20.5))
    assert bands(model.impute(without("valve", table=near), LEVELS), "valve").min() == 20


@pytest.mark.parametrize("entry", ["a", "a=1", "a=3:2", "a=low:", "=0:1"])
def test_bounds_that_are_none_are_refused(entry):
    with pytest.raises(tst_jax.InputError, match="CHANNEL=LOW:HIGH"):
        parsed_bounds([entry], ["a"])


def test_a_flow_that_is_always_positive_stays_so(model):
    assert bands(model.impute(without("stream"), LEVELS), "stream").min() > 0


@pytest.mark.parametrize(
    ("name", "start", "turn"), [("course", -180, 360), ("phase", 0, 2 * np.pi)]
)
def test_an_angle_goes_round_in_its_own_convention(model, name, start, turn):
    filled = model.impute(without(name))[name]
    assert abs(((filled - TRUTH[name]) / turn + 0.5) % 1 - 0.5).max() < 0.05
    assert filled.between(start, start + turn).all()


@pytest.mark.parametrize("early", [True, False])
def test_the_saved_model_fits_its_weights_if_late_rows_change_what_is_an_angle(early):
    other = TRUTH.room + 400 * early  # beyond any circle, or on a small part of one
    table = TRUTH[["room"]].assign(course=TRUTH.course.where((STEP < 800) == early, other))
    plan = support.plan_of({"task": "imputation", "data.test_fraction": 0.3}, table)
    assert plan.model.network == plan.held_out.validated.network
    assert plan.model.network.filler.angles == (1,) * early
    assert list(plan.model.state.kinds.angles) == [1]


def test_a_meter_runs_on_through_its_wrap(model):
    assert OUT[TRUTH.gas.diff() < 0].tolist() == [True]
    filled = model.impute(without("gas")).gas
    assert abs((filled - TRUTH.gas + 500) % 1000 - 500).max() < 2
    assert filled.between(0, 1000).all()


def test_a_meter_that_starts_again_counts_up_to_its_next_reading(model):
    restarted = TRUTH.assign(water=TRUTH.water - TRUTH.water.iloc[290] * (STEP >= 290))
    filled = model.impute(without("water", table=restarted)).water
    assert abs(filled - restarted.water).iloc[292:].max() < 2


def test_one_zero_after_an_outage_does_not_pull_a_meter_down(model, caplog):
    filled = model.impute(without("water", table=TRUTH.assign(water=TRUTH.water * (STEP != 295))))
    assert abs(filled.water - TRUTH.water)[OUT].max() < 2
    assert "a wild reading: water = 0 at 2023-05-13 07:00" in caplog.text


def test_error_codes_bend_no_fill_and_are_named(model, caplog):
    given = with_codes(without("room"))
    filled = model.impute(given).room
    assert abs(filled - TRUTH.room)[OUT].max() < 2
    assert filled[~OUT].equals(given.room[~OUT])
    assert "5 wild readings: room = -120 at 2023-05-03 03:00:00, room = 85" in caplog.text


def test_a_clean_table_has_no_wild_reading(model, caplog):
    model.impute(without("room"))
    assert "wild" not in caplog.text


@pytest.mark.parametrize("name", ["pump", "fan", "load"])
def test_the_missing_term_of_a_sum_is_found_by_subtraction(model, name):
    filled = bands(model.impute(without(name), LEVELS), name)
    np.testing.assert_allclose(filled.T, [TRUTH[name]] * 3, atol=1e-5)


def test_two_missing_terms_still_add_up(model):
    filled = model.impute(without("pump", "fan"))
    np.testing.assert_allclose(filled.pump + filled.fan, TRUTH.load, atol=1e-6)


@pytest.mark.parametrize("name", ["rain", "calls"])
def test_sparse_amounts_keep_their_total_and_have_a_dry_median(model, name):
    hidden = STEP % 4 == 1
    filled = model.impute(without(name, rows=hidden), [0.5])[hidden]
    assert filled[name].sum() == pytest.approx(TRUTH[name].sum() / 4, rel=0.3)
    assert filled[f"{name}_q0.5"].median() == 0


def test_hours_that_were_never_seen_stay_empty(model, caplog):
    longer_night, noon, days = (HOUR == 6) & (STEP < 48), STEP == 60, (STEP >= 96) & (STEP < 144)
    given = without("panel", rows=longer_night | noon | days)
    assert (model.impute(given).panel.isna() == (NIGHT | longer_night)).all()
    assert "panel (19:00 to 05:59)" in caplog.text
    assert model.impute(given, max_gap="1w").panel[NIGHT].isna().all()


def test_a_last_night_stays_empty_beside_a_longer_series(model):
    given = without("panel", rows=STEP == 30)
    short = given[:31]  # which ends an hour after a night
    filled = model.impute(pd.concat({"short": short, "long": given}, names=["id"]).reset_index())
    assert np.isnan(filled.panel[30]) and np.isnan(model.impute(short).panel.iloc[30])


def test_a_channel_whose_kind_is_named_is_filled_at_all_hours():
    settings = {"task": "imputation", "data.kinds": ["panel=plain"]}
    assert not any(support.plan_of(settings, TRUTH[["room", "panel"]]).model.state.unseen_hours)


def test_nothing_is_learnt_from_a_reading_just_out_of_bounds():
    settings = {"task": "imputation", "data.bounds": ["room=-40:60"]}
    plan = support.plan_of(settings, TRUTH[["room"]])
    scale = plan.job.scale(plan.model)
    assert np.isnan(scale(np.array([[[-41], [-40], [61.0]]]))).ravel().tolist() == [1, 0, 1]


def test_a_channel_that_is_read_now_and_then_has_no_unseen_hours():
    series = support.series_of(without("room", rows=HOUR % 6 > 0)[["room", "panel"]])
    hours = seasons.unseen_hours(windows.samples(series, Spans.whole(series), ROWS))
    assert hours == [[], [0, 1, 2, 3, 4, 5, 19, 20, 21, 22, 23]]


@pytest.mark.slow
def test_the_pure_function_keeps_every_kind_as_the_method_does(model):
    in_turn = np.stack([np.roll(OUT, 7 * (i - 12)) for i in range(TRUTH.shape[1])], axis=1)
    given = with_codes(TRUTH.mask(in_turn | (STEP // 5 == 28)[:, None]))[:300]
    function, variables = model.pure_function("impute", LEVELS)
    x, calendar = given.to_numpy("f")[None], model.calendar(given.index)[None]
    found, filled = jax.jit(function)(variables, x, calendar)[0], model.impute(given, LEVELS)
    for name, own in zip(given, found.swapaxes(0, 1), strict=True):
        tolerance = 0.01 * TRUTH[name].std()
        own = np.where(filled[[name]].isna(), np.nan, own)  # it fills unseen hours too
        np.testing.assert_allclose(own, bands(filled, name)[:, 1:], atol=tolerance, err_msg=name)

    def total(x):
        return function(variables, x, calendar).sum()

    assert np.isfinite(jax.jit(jax.grad(total))(x)).all()
