"""The weights of cells: worked answers for known functions, and a burst that is the class."""

import numpy as np
import pandas as pd
import pytest

import tst_jax
from tests import support
from tst_jax import jobs
from tst_jax.jobs.label import answers, members
from tst_jax.run import checkpoint


def bursts(count, seed):
    """The class is the period of 12 steps in the last of three channels."""
    rng = np.random.default_rng(seed)
    x, y = rng.normal(size=(count, 64, 3)), np.arange(count) % 2
    steps = rng.integers(52, size=(count, 1)) + np.arange(12)
    wave = 4 * np.sin(2 * np.pi * np.arange(12) / np.where(y, 3, 6)[:, None])
    x[np.arange(count)[:, None], steps, 2] += wave
    return x, y, steps


@pytest.fixture(scope="module")
def burst_run():
    def make(folder):
        x, y, _ = bursts(120, seed=0)
        tst_jax.train({}, x, y, task="classification", effort="quick", workdir=folder / "run")

    return support.made_once("bursts", make) / "run"


def test_the_weightiest_cell_is_in_the_burst_and_the_top_cells_matter(burst_run):
    model, (x, y, steps) = tst_jax.load(burst_run), bursts(20, seed=1)
    weights = model.explain(x).reshape(len(x), -1)
    step, channel = np.divmod(weights.argmax(axis=1), 3)
    assert ((step[:, None] == steps).any(axis=1) & (channel == 2)).mean() >= 0.9

    def fall(ranking):
        top = (-ranking).argsort().argsort().reshape(x.shape) < 12
        falls = model.predict_proba(x) - model.predict_proba(np.where(top, np.nan, x))
        return falls[np.arange(len(x)), y].mean()

    assert fall(weights) > max(0.3, 5 * fall(np.random.default_rng(0).random(weights.shape)))


def test_the_report_ranks_the_channels(burst_run):
    assert 'alt="What it relies on"' in (burst_run / "report.html").read_text()
    prediction = jobs.ask(checkpoint.load_model(burst_run), "predict").read(bursts(40, seed=1)[0])
    bars = answers.reliance(prediction.model, prediction.windows).axes[0]
    assert bars.get_yticklabels()[-1].get_text() == "2"


def test_a_linear_functions_weights_are_its_terms(regressor_run, monkeypatch):
    """Its windows are so short that each cell is a stretch, and a cell is in several of them."""
    model, slopes = tst_jax.load(regressor_run), np.arange(8.0).reshape(4, 2) - 3
    fitted = checkpoint.load_model(regressor_run)

    def linear(_, windows):
        cells = np.nan_to_num(windows.take()[0] - fitted.statistics.mean)
        totals = (cells * slopes).sum(axis=(1, 2))[:, None]
        return {members.WHOLE: fitted.state.target_scaler.apply(totals)}

    monkeypatch.setattr(members, "predictions", linear)
    x = support.sensors(10)[["pressure", "rain"]].to_numpy().reshape(2, 10, 2)
    terms = np.nan_to_num(x - fitted.statistics.mean)
    np.testing.assert_allclose(model.explain(x[:, :4]), terms[:, :4] * slopes, 1e-4, 1e-5)
    by_step = [slopes[max(step - 6, 0) :].sum(axis=0) for step in range(10)]
    np.testing.assert_allclose(model.explain(x), terms * by_step, 1e-4, 1e-5)


def test_padding_and_missing_cells_have_no_weight_and_samples_do_not_mix(
    classifier_run, monkeypatch
):
    model, (x, _) = tst_jax.load(classifier_run), support.labelled(6)
    x[5] = np.nan
    weights = model.explain(x)
    assert weights.shape == x.shape
    assert ((weights == 0) == np.isnan(x)).all()
    assert (weights[:5].sum(axis=(1, 2)) > 0).all()
    monkeypatch.setattr(answers, "BATCH_COPIES", 7)
    np.testing.assert_allclose(model.explain([x[4, :8]])[0], weights[4, :8], atol=1e-4)


def test_a_sample_that_is_longer_than_the_model_reads_at_once(classifier_run):
    x = np.concatenate(support.labelled(45)[0][::15])[None]
    assert ((tst_jax.load(classifier_run).explain(x) == 0) == np.isnan(x)).all()


def test_stretches_cover_each_step_once():
    tents = answers._tents(np.array([8, 2]), 4, 8)
    assert tents[0, 1].tolist() == [0, 0.25, 0.75, 0.75, 0.25, 0, 0, 0]
    assert tents[1, :, :2].tolist() == [[1, 0], [0, 1], [0, 0], [0, 0]]
    assert (tents.sum(axis=1) == 1).all()


def test_each_target_has_its_own_weights_and_their_signs():
    x = np.random.default_rng(0).normal(size=(200, 6, 2))
    y = np.stack([x[:, :, 0].sum(axis=1), -10 * x[:, 4, 1]], axis=1)
    model = tst_jax.train({}, x, y, task="regression", effort="quick")
    np.testing.assert_allclose(model.explain(x[:3]), x[:3] * [1, 0], atol=0.3)
    expected = np.zeros_like(x[:3])
    expected[:, 4, 1] = y[:3, 1]
    np.testing.assert_allclose(model.explain(x[:3], "target_1"), expected, atol=1.5)
    with pytest.raises(tst_jax.InputError, match="one of: target_0, target_1"):
        model.explain(x, target=2)


def test_the_command_writes_an_array_or_a_table(cli, refused, burst_run, imputer_run, tmp_path):
    np.save(path := tmp_path / "x.npy", x := bursts(3, seed=1)[0])
    plot = f"--plot={tmp_path}/why.png"
    status, out, _ = cli("explain", burst_run, path, f"--out={tmp_path}/why.npy", plot)
    assert (status, out.splitlines()[1].split()[-1]) == (0, "2")
    assert (tmp_path / "why.png").read_bytes().startswith(b"\x89PNG")
    weights = np.load(tmp_path / "why.npy")
    np.testing.assert_array_equal(weights, tst_jax.load(burst_run).explain(x))
    cli("explain", burst_run, path, out := f"--out={tmp_path}/why.csv")
    table = pd.read_csv(tmp_path / "why.csv")
    assert list(table) == ["id", "step", "0_weight", "1_weight", "2_weight"]
    np.testing.assert_allclose(table.iloc[:, 2:], weights.reshape(-1, 3), 1e-6)

    again = path, out, "--overwrite"
    assert "Leave the target out" in refused("explain", burst_run, *again, "--target=1")
    assert "--task=classification or regression" in refused("explain", imputer_run, *again)
    assert "is the input" in refused("explain", burst_run, path, f"--out={path}", "--overwrite")


def test_a_table_with_a_target_in_each_row_keeps_its_rows(cli, regressor_run, tmp_path):
    table = support.sensors(20).sample(frac=1, random_state=0)
    table.to_csv(tmp_path / "x.csv", index=False)
    outputs = f"--out={tmp_path}/why.csv", f"--plot={tmp_path}/why.svg"
    assert cli("explain", regressor_run, tmp_path / "x.csv", *outputs)[0] == 0
    why = pd.read_csv(tmp_path / "why.csv", parse_dates=["time"])
    assert list(why.time) == list(table.time)
    assert list(why.pressure_weight == 0) == list(table.pressure.isna())
    assert why.pressure_weight.corr(table.pressure.reset_index(drop=True)) > 0.5
