"""A run on a corpus too large to hold: planned on a sample, and trained on all that is left."""

import numpy as np
import pandas as pd
import pytest

import tst_jax
from tests import support
from tests.run.stored import weights
from tst_jax.corpus.reader import Corpus
from tst_jax.series import store
from tst_jax.series.store import Sample

pytestmark = pytest.mark.usefixtures("small_corpora")
PLAIN = support.TINY | {"data.scaling": "none", "model.calendar": False, "data.stride": 1}


def numbered(series, steps, times="even", **columns):
    """Channel `row` numbers the rows, and `when` is their time."""
    unit, step = np.divmod(np.arange(series * steps), steps)
    when = step + 40 * unit if times else step
    when = (when + when**2 / steps * (unit % 3) + np.sin(step) * 0.4) if times == "uneven" else when
    frame = pd.DataFrame({"id": unit, "row": np.arange(len(unit)) + 0.25, "when": when + 0.25})
    frame = frame.assign(time=pd.to_datetime(when, unit="h")) if times else frame
    return frame.assign(**{name: make(unit, step) for name, make in columns.items()})


def cells(windows):
    values = windows.take()[0].reshape(-1, 2)
    return values[~np.isnan(values[:, 0])]


def streamed(stage, member=0, steps=300):
    members = stage.layout.members
    batch = stage.reader().batch(np.arange(steps * stage.batch_size) * members + member)
    assert (batch.number >= 0).mean() > 0.99
    values = batch.values[batch.valid][:, :2]
    return values[~np.isnan(values[:, 0])]


@pytest.mark.slow
@pytest.mark.parametrize("times", ["even", "uneven", None])
@pytest.mark.parametrize("task", ["imputation", "forecasting"])
def test_nothing_as_late_as_a_held_out_time_is_streamed(tmp_path, task, times):
    corpus = support.packed(numbered(6, 3000, times), tmp_path / "c.zarr", channels=("row", "when"))
    settings = PLAIN | {"task": task, "data.window": 12, "model.network": True}
    plan = support.plan_of(
        settings | ({"data.horizon": 4} if task == "forecasting" else {}), corpus
    )
    own, first_held = streamed(plan.stages["train"]), np.nanmin(plan.validation.take()[0][:, -1, 1])
    assert (0.8 if times == "uneven" else 0.98) * first_held < own[:, 1].max() < first_held
    assert len(np.setdiff1d(own[:, 0], plan.sources.train.values[..., 0])) > 3000
    assert streamed(plan.stages["refit"])[:, 1].max() > cells(plan.test)[:, 1].mean()  # catches up


def test_many_series_are_forecast_from_their_own_ends(tmp_path):
    corpus = support.packed(numbered(40, 500), tmp_path / "c.zarr")
    plan = support.plan_of(
        PLAIN | {"task": "forecasting", "data.window": 12, "data.horizon": 4}, corpus
    )
    assert plan.config.validation.split == "ends"
    held = plan.validation.take()[0][:, -4:, 0]
    assert 450 < (streamed(plan.stages["train"])[:, 0] % 500).max() < np.nanmin(held % 500)


CLASSES = {"label": lambda unit, _: np.array(["a", "b", "c"])[unit % 3]}
BY_STEP = {"label": lambda _, step: np.array(["a", "b"])[step // 50 % 2]}
SITES = {"site": lambda unit, _: unit % 7}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("frame", "schema", "split", "unit"),
    [
        (numbered(1500, 8, None, **CLASSES), {}, "stratified", lambda x: x[:, 0] // 8),
        (
            numbered(1500, 8, None, **CLASSES, **SITES),
            {"group_column": "site"},
            "group",
            lambda x: x[:, 0] // 8 % 7,
        ),
        (numbered(1500, 8, **CLASSES), {}, "time", None),
        (numbered(12, 1500, None, **BY_STEP), {}, "group", lambda x: x[:, 0] // 1500),
        (numbered(5, 3000, **BY_STEP), {}, "time", None),
    ],
)
def test_no_member_streams_its_fold_and_none_the_test_part(tmp_path, frame, schema, split, unit):
    corpus = support.packed(frame, tmp_path / "c.zarr", **schema)
    settings = PLAIN | {"task": "classification", "data.test_fraction": 0.15, "train.folds": 3}
    plan = support.plan_of(settings | {"validation.split": split}, corpus)
    stage, test = plan.stages["train"], cells(plan.test)
    for member, held in enumerate(stage.split.held):
        own, fold = streamed(stage, member, 150), cells(plan.held_out.training[held])
        assert len(np.unique(own[:, 0])) > 0.25 * len(frame)
        if unit:
            assert not np.isin(unit(own), [*unit(fold), *unit(test)]).any()
        else:
            assert own[:, 1].max() < test[:, 1].min()
            between = (own[:, 1] >= fold[:, 1].min()) & (own[:, 1] <= fold[:, 1].max())
            assert not np.isin(own[:, 0], fold[:, 0]).any()
            assert between.mean() < 0.02  # each class has its own stretch of time
    last = streamed(plan.stages["refit"], steps=150)
    assert not np.isin(last[:, 0], test[:, 0]).any()
    assert np.isin(last[:, 0], fold[:, 0]).any()


def test_a_sample_is_bounded_and_has_every_class_and_all_of_few_labels(tmp_path):
    x, y = np.zeros((4000, 8, 2)), np.full(4000, "common")
    y[1234] = "rare"
    corpus = Corpus(support.packed({"X": x, "y": y}, tmp_path / "a.zarr"))
    series = Sample.of(corpus, supervised=True).read()
    assert 0.9 < series.values.size / store.SAMPLE_CELLS < 1.1
    assert set(series.targets) == {"common", "rare"}
    y[np.arange(4000) % 40 > 0] = ""
    sample = Sample.of(Corpus(support.packed({"X": x, "y": y}, tmp_path / "b.zarr")), True)
    assert (sample.share(labelled=True), sample.share() < 0.2) == (1, True)


def test_planning_reads_as_much_of_a_corpus_ten_times_the_size(tmp_path, monkeypatch):
    read, rows = Corpus._read, []
    counted = lambda self, names, a, b: rows[-1].append((b - a).sum()) or read(self, names, a, b)  # noqa: E731
    monkeypatch.setattr(Corpus, "_read", counted)
    for steps in (2000, 20_000):
        rows.append([])
        corpus = support.packed(numbered(6, steps), tmp_path / f"{steps}.zarr")
        stage = support.plan_of({"task": "imputation", "data.window": 12}, corpus).stages["train"]
        assert stage.stream.size == pytest.approx(6 * steps * 0.76, rel=0.15)
    assert sum(rows[1]) == pytest.approx(sum(rows[0]), rel=0.05)


def test_an_unlabelled_corpus_is_streamed_in_the_labelled_files_order_of_channels(tmp_path):
    frame = numbered(1500, 8, None)
    corpus = support.packed(frame[["id", "when", "row"]], tmp_path / "c.zarr")
    few = numbered(30, 8, None, **CLASSES)
    settings = PLAIN | {"task": "classification", "pretrain.epochs": 2}
    plan = support.plan_of(settings, few, unlabelled=corpus)
    assert plan.stages["train"].stream is None
    own = streamed(plan.stages["pretrain"])
    assert (own[:, 0] % 8 == own[:, 1]).all()
    assert len(np.unique(own[:, 0])) > 0.95 * len(frame)


def test_what_a_sample_cannot_honour_is_refused(tmp_path):
    corpus = support.packed(numbered(5, 3000, **BY_STEP), tmp_path / "c.zarr")
    for key, value in {"label_fraction": 0.5, "max_steps": 500, "missing_value": "3"}.items():
        with pytest.raises(tst_jax.InputError, match=f"data.{key}"):
            support.plan_of({"task": "classification", f"data.{key}": value}, corpus)


@pytest.mark.slow
def test_a_corpus_that_fits_in_memory_gives_the_files_own_model(tmp_path, imputer_run):
    folder, packed = imputer_run.parent, {}
    for part in ("train", "test"):
        packed[f"data.{part}"] = str(tmp_path / f"{part}.zarr")
        support.pack([str(folder / f"{part}.csv")], packed[f"data.{part}"], support.Schema())
    model = tst_jax.train(support.IMPUTER | packed)
    support.assert_trees_close(model._fitted.state.variables, weights(imputer_run)["task"])
    pd.testing.assert_frame_equal(
        *(x.impute(support.sensors()) for x in (model, tst_jax.load(imputer_run)))
    )
