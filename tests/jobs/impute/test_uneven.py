"""Where rows are unevenly spaced, fills, intervals, scores and alarms go by the elapsed time."""

import numpy as np
import pandas as pd
import pytest

import tst_jax
from tst_jax.series.gaps import Edges

pytestmark = pytest.mark.slow

ROWS = 1500
ROW = np.arange(ROWS)
BLANK = ROW % 10 == 5
HOURS = 3600 * ROW  # in seconds, as all times are here
LATE = HOURS + 1200 * BLANK
PAUSES = np.random.default_rng(0).choice([60, 150, 400, 3000, 9000], ROWS)  # before each row
SECONDS = np.cumsum(PAUSES + np.random.default_rng(1).integers(30, size=ROWS))


def table(seconds=SECONDS, **channels):
    times = pd.Timestamp("2025-03-03") + pd.to_timedelta(seconds, "s")
    return pd.DataFrame({"time": times, **channels})


def tide(seconds=SECONDS):
    return 50 * np.sin(seconds / 90_000)


def wander(seed):
    """A random walk, whose variance grows with the elapsed time."""
    steps = np.random.default_rng(seed).normal(size=ROWS)
    return np.cumsum(steps * np.sqrt(np.diff(SECONDS, prepend=0))) / 100


def trained(frame):
    return tst_jax.train({}, frame, task="imputation", effort="quick")


def blanked(frame):
    return frame.assign(level=frame.level.mask(BLANK))


def over_interpolation(model, truth):
    """The RMSE in blanks of `level`, over that of pandas' straight line in time."""
    given = blanked(truth)
    line = given.set_index("time").level.interpolate("time").to_numpy()
    fill = model.impute(given).level
    return np.linalg.norm(fill - truth.level) / np.linalg.norm(line - truth.level)


@pytest.fixture(scope="module")
def walker():
    return trained(blanked(table(level=wander(2))))


def test_a_smooth_signal_is_filled_about_as_well_as_by_a_line_in_time():
    truth = table(level=tide())
    assert over_interpolation(trained(blanked(truth)), truth) < 1.5


def test_noise_is_not_followed_as_a_line_follows_it():
    truth = table(level=np.random.default_rng(3).normal(size=ROWS))
    assert over_interpolation(trained(blanked(truth)), truth) < 0.85


def test_a_fill_that_follows_from_its_row_is_not_timed_twice():
    level = wander(3)
    twin = 2 * level + np.random.default_rng(4).normal(0, 0.05, ROWS)
    on_time, late = (blanked(table(x, level=level, twin=twin)) for x in (HOURS, LATE))
    model = trained(on_time)
    errors = [np.linalg.norm(model.impute(given).level - level) for given in (on_time, late)]
    assert errors[1] < 1.05 * errors[0]


def test_a_model_of_even_rows_goes_by_the_times_of_late_ones():
    model = trained(table(HOURS, level=tide(HOURS)))
    assert over_interpolation(model, table(LATE, level=tide(LATE))) < 1.5


def test_a_meter_counts_in_time():
    truth = table(level=1000 + SECONDS / 60)
    given = blanked(truth)
    np.testing.assert_allclose(trained(given).impute(given).level, truth.level, rtol=1e-6)


def test_a_band_holds_and_is_wider_far_from_a_reading(walker):
    covered = []
    for seed in range(5, 11):  # for 900 blanks, so that chance moves the share by only 0.01
        truth = table(level=wander(seed))
        filled = walker.impute(blanked(truth), quantiles=[0.05, 0.95])
        low, high = filled["level_q0.05"], filled["level_q0.95"]
        covered.append(truth.level.between(low, high)[BLANK])
    assert 0.85 <= np.mean(covered) <= 0.95
    far = np.minimum(PAUSES, np.roll(PAUSES, -1)) >= 3000
    width = high - low
    assert width[BLANK & far].median() > 1.5 * width[BLANK & ~far].median()


def test_the_baseline_is_a_line_in_time(walker):
    # That line is exact on a ramp. Either end is read twice, so that it can be hidden too.
    seconds = np.r_[SECONDS[0] - 0.001, SECONDS[:300], SECONDS[299] + 0.001]
    scores = walker.evaluate(table(seconds, level=seconds / 1e5))
    line = scores["baseline"]["outages"]["single"]["rmse_by_channel"]["level"]
    assert line < 1e-6


def test_a_change_over_a_pause_is_no_alarm_but_as_much_in_a_moment_is(walker):
    level = wander(6)
    dense = np.flatnonzero((PAUSES < 200) & (np.roll(PAUSES, -1) < 200))
    spikes = dense[20::50]
    assert walker.detect(table(level=level)).alarm.mean() < 0.03
    level[spikes] += 3  # three standard deviations of the longest pause
    assert walker.detect(table(level=level)).alarm[spikes].all()


def test_a_line_stays_between_its_readings_when_the_clock_is_put_back():
    readings = np.array([1, np.nan, np.nan, 3])[None, :, None]
    clock = np.array([10, 14, 9, 11.0])[None, :, None]
    np.testing.assert_array_equal(Edges.of(readings, clock).line().ravel(), [1, 3, 1, 3])
