"""Model.calendar gives what the model reads of a file's times."""

import numpy as np
import pandas as pd
import pytest

import tst_jax
from tests import support
from tst_jax.run.checkpoint import load_model
from tst_jax.series import seasons
from tst_jax.series.windows import Spans, Windows


@pytest.mark.parametrize(
    ("written_in", "timezone"), [(None, None), ("Asia/Tokyo", None), (None, "Europe/Rome")]
)
def test_it_is_the_calendar_of_the_file(imputer_run, tmp_path, written_in, timezone):
    trained = load_model(imputer_run)
    schema = trained.schema.replace(timezone=timezone)
    trained = trained.replace(schema=schema)
    times = pd.date_range("2024-10-26", periods=48, freq="h", tz=written_in or timezone)
    times = times if written_in else times.tz_localize(None)  # in Rome, an hour occurs twice
    support.sensors(48)[:48].assign(time=times).to_csv(tmp_path / "x.csv", index=False)
    series = support.series_of(tmp_path / "x.csv", schema=schema)
    expected = seasons.calendar(Windows(series, Spans.whole(series), 48), trained.network.cycles)
    assert expected.size
    np.testing.assert_array_equal(tst_jax.Model(trained).calendar(times), expected[0])


def test_a_model_without_one_and_times_that_are_none(classifier_run):
    model = tst_jax.load(classifier_run)
    assert model.calendar(pd.date_range("2024", periods=3)).shape == (3, 0)
    with pytest.raises(tst_jax.InputError, match="got values of type int64"):
        model.calendar(pd.RangeIndex(3))


def test_a_regressors_closed_form_reads_it_too(caplog):
    rng, times = np.random.default_rng(0), pd.date_range("2024", periods=500, freq="h")
    table = pd.DataFrame({"time": times, "flow": rng.normal(size=500)})
    table["load"] = table.flow + 3 * np.sin(times.hour * np.pi / 12)
    keys = {"data.target_column": "load", "model.calendar": True, "model.features": 256}
    model = tst_jax.train(keys | {"data.window": 4}, table[:400], task="regression", effort="quick")
    assert "No effect" not in caplog.text
    predicted = np.ravel(model.predict(table[400:]))
    assert np.std(predicted - table.load[400:]) < 0.3 * table.load.std()
    function, variables = model.pure_function("predict")
    x, calendar = table.flow.to_numpy()[None, 400:, None], model.calendar(times[400:])[None]
    np.testing.assert_allclose(function(variables, x, calendar).ravel(), predicted, atol=1e-2)
