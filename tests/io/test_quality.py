"""data.quality_columns."""

import numpy as np
import pandas as pd
import pytest

import tst_jax
from tests import support
from tests.io.written import as_bytes
from tst_jax import InputError
from tst_jax.io.read import read
from tst_jax.io.schema import Schema

NAN = np.nan
FLAGGED = Schema(task="imputation", quality_columns=("temp=temp_flag",))
TEXT = "step,temp,temp_flag,wind\n0,20,0,1\n1,{},4,2\n2,22,,3\n3,23,0,4\n"
FRAME = pd.DataFrame({"step": range(4), "temp": [20, 85, 22, 23.0], "temp_flag": [0, 4, NAN, 0]})


def test_a_flagged_reading_is_a_gap_and_its_flag_no_channel(tmp_path):
    (path := tmp_path / "x.csv").write_text(TEXT.format(85))
    source = read(path, FLAGGED)
    assert source.series.channels == ("temp", "wind")
    np.testing.assert_array_equal(source.series.values[0].T, [[20, NAN, 22, 23], [1, 2, 3, 4]])
    written = as_bytes(source.filled_file(np.nan_to_num(source.series.values, nan=21), path))
    assert written.decode() == TEXT.format(21)


def test_flags_of_a_value_per_row():
    frame = pd.concat([FRAME.assign(parameter="a"), FRAME.assign(parameter="b", temp_flag=0)])
    series = read(frame, FLAGGED).series
    np.testing.assert_array_equal(series.values[0, 1], [NAN, 85])


def test_a_flagged_target_is_no_label():
    schema = FLAGGED.replace(task="regression", target_column=("temp",), window=2)
    targets = read(FRAME.assign(wind=1.5), schema).series.targets
    np.testing.assert_array_equal(targets.ravel(), [20, NAN, 22, 23])


@pytest.mark.parametrize(
    ("given", "entry", "said"),
    [
        (FRAME, "temp", "Write CHANNEL=COLUMN"),
        (FRAME, "temp=tmp_flag", "no column 'tmp_flag'"),
        (FRAME, "temp=temp", "both a channel and a column of flags"),
        (FRAME.assign(temp_flag="good"), "temp=temp_flag", "'good' is no flag"),
        (FRAME.to_numpy(), "1=2", "has no columns for data.quality_columns"),
    ],
)
def test_refusals(given, entry, said):
    with pytest.raises(InputError, match=said):
        read(given, FLAGGED.replace(quality_columns=(entry,)))


def test_flags_that_seem_to_mean_the_opposite(caplog):
    read(FRAME.assign(temp_flag=[1, 1, 0, 1]), FLAGGED)
    assert "makes 75% of the readings of 'temp' missing" in caplog.text


def test_a_saved_model_goes_on_applying_them(tmp_path, caplog):
    frame = support.sensors(120)[:120].drop(columns="rain")
    bad = np.arange(len(frame)) % 17 == 5
    frame = frame.assign(heat=frame.heat.mask(bad, 500), heat_flag=bad)
    settings = {"data.quality_columns": "heat=heat_flag"}
    tst_jax.train(settings, frame, task="imputation", effort="quick", workdir=tmp_path / "run")
    model = tst_jax.load(tmp_path / "run")
    assert model.impute(frame).heat.max() < 40
    assert "are not applied" not in caplog.text
    assert model.impute(frame.drop(columns="heat_flag")).heat[bad].min() == 500
    assert "no column 'heat_flag', so the flags of heat are not applied" in caplog.text
