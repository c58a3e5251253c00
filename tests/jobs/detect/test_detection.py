"""An imputer finds the faults that were put into its own training file."""

import jax
import numpy as np
import pandas as pd
import pytest

import tst_jax
from tests import support

ROWS, NAMES = 6000, ["a", "b", "c", "d"]
FAULTS = {  # the channel, its rows, and what it then reads
    "spike": ("a", slice(500, 501), lambda x: x + 5),
    "stuck": ("b", slice(1300, 1340), lambda x: 0 * x + x[0]),
    "offset": ("c", slice(2200, 2260), lambda x: x + 1.5),
    "drift": ("d", slice(3100, 3160), lambda x: x + np.linspace(0, 4, len(x))),
    "gain": ("a", slice(4000, 4040), lambda x: 3 * x),
}


def plant(rows=ROWS, seed=0):
    """Four gauges of one level, beside rain, a switch and a constant. A few cells are missing."""
    rng, level = np.random.default_rng(seed), np.zeros(rows)
    for step in range(1, rows):
        level[step] = 0.9 * level[step - 1] + 0.4 * rng.normal()
    table = pd.DataFrame(level[:, None] + 0.2 * rng.normal(size=(rows, 4)), columns=NAMES)
    table["rain"] = rng.exponential(size=rows) * (rng.random(rows) < 0.05)
    table["switch"], table["constant"] = np.cumsum(rng.random(rows) < 0.02) % 2, 7.0
    table = table.mask(rng.random(table.shape) < 0.02)
    return table.set_axis(pd.date_range("2024-01-01", periods=rows, freq="h", name="time"))


def dirty():
    table = plant()
    for name, rows, fault in FAULTS.values():
        table.loc[table.index[rows], name] = fault(table[name].ffill().to_numpy()[rows])
    return table


def healthy_rows():
    return ~np.isin(np.arange(ROWS), np.r_[tuple(rows for _, rows, _ in FAULTS.values())])


@pytest.fixture(scope="module")
def run():
    def make(folder):
        dirty().to_csv(path := folder / "dirty.csv")
        tst_jax.train({}, path, task="imputation", effort="quick", workdir=folder / "run")

    return support.made_once("detector", make) / "run"


@pytest.fixture(scope="module")
def model(run):
    return tst_jax.load(run)


@pytest.fixture(scope="module")
def found(model):
    return model.detect(dirty(), by_channel=True)


@pytest.mark.parametrize("kind", FAULTS)
def test_a_fault_alarms_and_its_own_channel_is_named(found, kind):
    name, rows, _ = FAULTS[kind]
    alarms = found[rows][found.alarm[rows] == 1]
    assert len(alarms) >= len(found[rows]) / 2
    assert (alarms.suspect == name).mean() > 0.9


def test_the_table_has_a_row_for_each_and_missing_cells_have_no_score(found):
    scores = [f"{name}_score" for name in dirty()]
    assert list(found) == ["id", "time", "score", "alarm", "suspect", *scores]
    assert list(found.time) == list(dirty().index)
    assert (found.score == found[scores].max(axis=1)).all()
    assert (found.alarm == (found.score > 2)).all()
    assert not found[scores].to_numpy()[dirty().isna()].any()


@pytest.mark.parametrize("causal", [False, True])
def test_normal_rows_alarm_about_as_often_as_was_asked(model, causal):
    shares = [model.detect(plant(seed=1), share, causal).alarm.mean() for share in (0.01, 0.1)]
    assert shares[0] < 0.025
    assert 0.03 < shares[1] < 0.2


def test_rain_a_switch_and_a_constant_do_not_flood(found):
    assert found.alarm[healthy_rows()].mean() < 0.025
    assert found.alarm[found.suspect.isin(["rain", "switch", "constant"])].sum() < 0.01 * ROWS


def test_a_state_that_was_never_seen_alarms_though_the_channels_agree(model):
    table = plant(1000, seed=2)
    table.iloc[400:600, :4] += np.minimum(np.arange(200) / 5, 8)[:, None]
    assert model.detect(table).alarm[450:600].mean() > 0.9
    table.iloc[100:140, 1] = 0.123
    usual, whole = (model.detect(table, whole_system=only).alarm for only in (False, True))
    assert whole[450:600].mean() > 0.9
    assert usual[120:140].mean() > 0.9 > 0.1 > whole[120:140].mean()


def test_a_long_outage_does_not_alarm_and_nor_does_its_end(model):
    table = plant(1000, seed=2)
    table.iloc[300:500], table.iloc[600:800, 0] = np.nan, np.nan
    found = model.detect(table)
    assert (found.score[300:500] == 0).all()
    assert found.suspect[300:500].isna().all()
    assert not found.alarm[np.r_[500:510, 800:810]].any()


def test_a_causal_score_does_not_change_as_rows_arrive(model):
    whole = model.detect(dirty(), causal=True, by_channel=True)
    for rows in (30, 501, 1320, 3080, 4020):
        early = model.detect(dirty()[:rows], causal=True, by_channel=True)
        pd.testing.assert_frame_equal(early, whole[:rows], check_exact=True)
    assert whole.alarm[[500, 1339, 2205]].all()


def test_two_wrong_readings_in_one_row_are_both_blamed_most(model):
    table = plant(1000, seed=3)
    table.iloc[700, :2] += [5, -4]
    found = model.detect(table, by_channel=True)
    scores = found.loc[700, [f"{name}_score" for name in NAMES]].to_numpy()
    assert scores[:2].min() > 1.5 > 0.5 > scores[2:].max()
    assert list(found.alarm[698:704]) == [0, 0, 1, 0, 0, 0]


def test_a_frames_row_numbers_are_kept(model, found):
    shuffled = dirty().reset_index().sample(frac=1, random_state=0)
    pd.testing.assert_series_equal(model.detect(shuffled).score.sort_index(), found.score)


@pytest.mark.slow
def test_a_model_that_reads_the_calendar_also_judges_rows_without_times():
    table = plant(2000)[NAMES]
    table["a"] += 3 * (table.index.hour == 12) + np.sin(np.pi * table.index.hour / 12)
    table["b"] += 2 * np.cos(np.pi * table.index.hour / 12)
    model = tst_jax.train({}, table, task="imputation", effort="quick")
    table.iloc[150, 2] += 5
    x, (function, variables) = table.to_numpy("f")[None, :256], model.pure_function("detect")
    found = model.detect(x)
    assert model.calendar(table.index).size
    assert found.alarm.mean() < 0.05 < found.alarm[150]
    np.testing.assert_allclose(jax.jit(function)(variables, x)[0], found.score, 1e-4, 1e-4)


def test_each_id_is_scored_as_if_it_were_alone(model):
    parts = {"x": dirty()[400:600], "y": dirty()[2150:2300]}
    both = model.detect(pd.concat(parts, names=["id"]).reset_index())
    for name, part in parts.items():
        np.testing.assert_allclose(both.score[both.id == name], model.detect(part).score, atol=1e-3)


@pytest.mark.parametrize("causal", [False, True])
def test_the_pure_function_gives_the_same_scores(model, causal):
    table, (function, variables) = dirty()[400:656], model.pure_function("detect", causal=causal)
    x, calendar = table.to_numpy("f")[None], model.calendar(table.index)[None]
    scores = jax.jit(function)(variables, x, calendar)[0]
    np.testing.assert_allclose(scores, model.detect(table, causal=causal).score, 1e-4, 1e-4)


@pytest.mark.slow
def test_an_exported_detector_gives_them_too(cli, run, model, tmp_path):
    flags = "--method=detect", "--causal", "--calendar" * bool(model.calendar(plant(3).index).size)
    assert cli("export", run, f"--out={tmp_path}/a.jax", *filter(None, flags))[0] == 0
    exported = jax.export.deserialize(bytearray((tmp_path / "a.jax").read_bytes()))
    table = dirty()[100 : 100 + exported.in_avals[0].shape[1]]
    given = table.to_numpy("f")[None], model.calendar(table.index)[None]
    scores = exported.call(*given[: len(exported.in_avals)])[0]
    np.testing.assert_allclose(scores, model.detect(table, causal=True).score, 1e-4, 1e-4)
    assert scores[400] > 2


def test_the_command_lists_events_with_what_was_expected(cli, run, found, tmp_path):
    outputs = {"out": "scores.csv", "events": "events.csv", "plot": "events.png"}
    flags = (f"--{flag}={tmp_path / name}" for flag, name in outputs.items())
    status, out, _ = cli("detect", run, run.parent / "dirty.csv", *flags)
    scores, events = (pd.read_csv(tmp_path / name) for name in ("scores.csv", "events.csv"))
    assert (status, list(scores.alarm)) == (0, list(found.alarm))
    assert events.score.is_monotonic_decreasing
    spike = events[events.peak == str(dirty().index[500])].squeeze()
    assert (spike.suspect, spike.reading) == ("a", pytest.approx(dirty().a.iloc[500]))
    assert spike.expected == pytest.approx(plant().a.iloc[500], abs=0.6)
    offset = events[events.start.between(*map(str, dirty().index[[2198, 2202]]))].squeeze()
    assert offset.channels == "c"
    assert offset.steps == pytest.approx(60, abs=5)
    assert pd.Timestamp(offset.end) - pd.Timestamp(offset.start) == pd.Timedelta(
        hours=offset.steps - 1
    )
    assert f"1. {events.start[0]}" in out
    assert (tmp_path / "events.png").read_bytes().startswith(b"\x89PNG")
    assert f"1. {events.start[0]}" in (run / "report.html").read_text()


def test_a_repair_removes_most_of_the_error_and_is_marked_apart(cli, run, found, tmp_path):
    path, truth = run.parent / "dirty.csv", plant()
    given = path.read_bytes()
    assert cli("impute", run, path, "--repair", "--mark", f"--out={tmp_path}/clean.csv")[0] == 0
    clean, read = pd.read_csv(tmp_path / "clean.csv"), pd.read_csv(path)
    for name, rows, _ in FAULTS.values():
        before, after = (
            np.nansum(abs(x[name].array - truth[name].array)[rows]) for x in (read, clean)
        )
        assert after < before / 2
    for name in truth:
        repaired = clean[f"{name}_repaired"] == 1
        assert (repaired == (found[f"{name}_score"] > 2)).all()
        assert (clean[f"{name}_filled"] == read[name].isna()).all()
        assert (clean[name] == read[name])[~repaired & read[name].notna()].all()
    assert path.read_bytes() == given


@pytest.mark.slow
@pytest.mark.parametrize(
    "words",
    [["detect", "--by-channel"], ["detect", "--whole-system"], ["impute", "--repair", "--mark"]],
)
def test_a_corpus_gets_the_answers_of_its_table(cli, run, tmp_path, small_corpora, words):
    corpus, (command, *flags) = support.packed(dirty().reset_index(), tmp_path / "c.zarr"), words
    for source, out in ((corpus, "parts"), (tmp_path / "c.parquet", "a.parquet")):
        assert cli(command, run, source, f"--out={tmp_path / out}", *flags)[0] == 0
    own, whole = (pd.read_parquet(tmp_path / name) for name in ("parts", "a.parquet"))
    assert len(list(tmp_path.glob("parts/*.parquet"))) > 1
    columns = whole.select_dtypes("number").columns.drop("id", errors="ignore")
    pd.testing.assert_frame_equal(own[columns], whole[columns], check_dtype=False, atol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{}, {"train.refit": False}])
def test_one_channel_alone(settings):
    x = 10 + np.sin(np.arange(1500) / 4) + 0.05 * np.random.default_rng(0).normal(size=1500)
    x[700] += 1
    model = tst_jax.train(settings, x[None, :, None], task="imputation", effort="quick")
    found = model.detect(x[None, :, None])
    assert (found.score.argmax(), found.alarm[700]) == (700, 1)
    assert found.alarm.mean() < 0.04
    assert model.impute(x[None, :, None], repair=True)[0, 700] == pytest.approx(x[700] - 1, abs=0.2)


def test_refusals(refused, run, regressor_run, tmp_path):
    path, out = run.parent / "dirty.csv", f"--out={tmp_path}/a.csv"
    for command in (["detect"], ["impute", "--repair"]):
        assert "is the input" in refused(*command, run, path, f"--out={path}", "--overwrite")
        assert "above 0 and up to 0.5" in refused(*command, run, path, out, "--false-alarms=5")
    assert "Add --repair" in refused("impute", run, path, out, "--false-alarms=0.1")
    assert "must be a table" in refused("detect", run, path, f"--out={tmp_path}/a.npy")
    assert "train with --task=imputation" in refused("detect", regressor_run, path, out)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("release", ["release_084f5a4", "release_5dc2bd5"])
def test_a_released_imputer_is_told_to_train_again(release):
    model = tst_jax.load(support.ROOT / "tests/fixtures" / release / "imputation")
    x = np.ones((1, 30, len(model.channels)))
    for action in (model.detect, lambda x: model.impute(x, repair=True)):
        with pytest.raises(tst_jax.InputError, match=r"in a new --workdir.*earlier release"):
            action(x)
