"""The keys that are named for ids that could help each other, or that were not told apart."""

import logging
import re

import numpy as np
import pandas as pd
import pytest

from tst_jax.io.read import read
from tst_jax.io.schema import Schema

IMPUTE = Schema(task="imputation")
TIMES = pd.date_range("2024-01-01", periods=90, freq="h")
RNG = np.random.default_rng(0)
TURNS, NOISE = RNG.integers(3, size=90), RNG.normal(size=90)


@pytest.fixture
def advised(caplog):
    """The settings that reading a frame suggests."""

    def settings(frame, schema=IMPUTE):
        with caplog.at_level(logging.INFO, "tst_jax"):
            read(frame, schema)
        return dict(re.findall(r"--config\.data\.(\w+)=(\w+)", caplog.text))

    return settings


def stations(times, **more):
    return pd.DataFrame({"station": np.repeat(list("abc"), 30), "time": times, "no2": NOISE} | more)


@pytest.mark.parametrize(
    ("more", "channels"),
    [({}, ("a", "b", "c")), ({"o3": -NOISE}, ("a/no2", "a/o3", "b/no2", "b/o3", "c/no2", "c/o3"))],
)
def test_ids_that_share_their_times_can_be_channels(advised, more, channels):
    frame = stations(np.tile(TIMES[:30], 3), **more)
    frame.loc[40, "no2"] = np.nan
    settings = advised(frame)
    assert settings == {"variable_column": "station"}
    source = read(frame, IMPUTE.replace(**settings))
    assert source.series.channels == channels

    later = read(frame[::-1], source.schema_for_more())
    np.testing.assert_array_equal(later.series.values, source.series.values)
    filled = later.filled(np.nan_to_num(later.series.values, nan=7), {})
    pd.testing.assert_frame_equal(filled, frame[::-1].fillna(7))


def test_ids_that_follow_each_other_or_are_labelled_stay_apart(advised):
    assert advised(stations(TIMES)) == {}
    labelled = stations(np.tile(TIMES[:30], 3), label=np.repeat([0, 1, 0], 30))
    assert advised(labelled, Schema(task="classification")) == {}


@pytest.mark.parametrize(
    ("column", "state"), [("entity", NOISE), ("where", 5 * TURNS + NOISE)], ids=["name", "levels"]
)
def test_the_entities_of_an_event_log(advised, column, state):
    frame = pd.DataFrame({"time": TIMES, column: np.array(list("abc"))[TURNS], "state": state})
    settings = advised(frame)
    assert settings == {"id_column": column}
    assert sorted(read(frame, IMPUTE.replace(**settings)).series.ids) == list("abc")


def test_a_remark_is_no_entity(advised):
    sky = np.array(["sun", "rain", "fog"])[TURNS]
    assert advised(pd.DataFrame({"time": TIMES, "sky": sky, "heat": NOISE.cumsum()})) == {}
