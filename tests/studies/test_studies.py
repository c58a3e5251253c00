"""The study commands, on a tiny model."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

import tst_jax
from tests import support
from tst_jax.config import checked, flatten
from tst_jax.run.plan import make_plan
from tst_jax.run.sources import read_sources
from tst_jax.studies import Study, designs

SETTINGS = (
    support.TINY
    | support.ONE_NETWORK
    | {
        "model.input": "linear",
        "augment.warp": 0,
        "augment.scale": 0,
        "train.epochs": 3,
        "train.refit": False,
    }
)


@pytest.fixture
def study(classifier_run, tmp_path):
    """The words of a study command, on the classifier's files."""
    data = classifier_run.parent

    def words(kind, *more, test=True):
        files = [f"--data={data}/train.npz", *([f"--test={data}/test.npz"] if test else [])]
        common = ["--task=classification", f"--workdir={tmp_path}", *support.flags(SETTINGS)]
        return "study", kind, *files, *common, *more

    return words


def table(folder):
    return pd.read_csv(folder / "results.csv")


def configs(folder):
    return [tst_jax.load(run).config for run in sorted((folder / "runs").iterdir())]


@pytest.mark.slow
def test_a_sweep_is_ordinary_runs_and_repeats_none(cli, study, tmp_path, monkeypatch):
    command = study("sweep", "--vary=train.epochs=1,3", "--seeds=2")
    status, out, _ = cli(*command)
    first = table(tmp_path)
    assert (status, first["variant"].tolist()) == (0, [1, 3, 1, 3])
    assert first["seed"].tolist() == [0, 0, 1, 1]
    assert out.startswith((tmp_path / "table.md").read_text())
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
    (run,) = tmp_path.glob("runs/train_epochs_1_seed1_*")
    config = tst_jax.load(run).config
    alone = tst_jax.train(config).evaluate(config.data.test)["test"]["accuracy"]
    assert first["test"][2] == pytest.approx(alone, abs=1e-6)

    monkeypatch.setattr("tst_jax.training.loop.Trainer.run", None)  # any training now fails
    (tmp_path / "results.csv").unlink()
    assert cli(*command)[1] == out
    shutil.rmtree(tmp_path / "runs")
    assert cli(*command)[1] == out
    assert cli(*study("sweep", "--vary=mask.shared=false", "--seeds=1"))[0] == 0  # the same run
    assert table(tmp_path)["checksum"].tolist() == [*first["checksum"], first["checksum"][1]]


def test_an_interrupted_study_goes_on(cli, study, tmp_path, monkeypatch):
    command, epochs = study("sweep", "--vary=train.epochs=2,3", "--seeds=1"), []

    def observe(_, trainer):
        epochs.append((trainer.stage.epochs, trainer.position.epoch))
        if len(epochs) == 4:
            raise KeyboardInterrupt

    monkeypatch.setattr("tst_jax.cli.progress.Progress.training", observe)
    assert cli(*command, "--config.checkpoint.every_seconds=0")[0] == 130
    assert len(table(tmp_path)) == 1
    assert cli(*command)[0] == 0
    assert epochs == [(2, 1), (2, 2), (3, 1), (3, 2), (3, 2), (3, 3)]


@pytest.mark.slow
def test_tuning_tests_only_the_best_trial_and_resumes(cli, study, tmp_path):
    command = study(
        "tune", "--vary=train.epochs=2..8", "--config.train.epochs=1", "--config.train.refit=true"
    )
    assert cli(*command, "--trials=2")[0] == 0
    early = table(tmp_path)
    status, out, _ = cli(*command, "--trials=4")
    rows = table(tmp_path).set_index("group")
    trials = rows[rows.index.str.startswith("trial")]
    assert (status, len(trials), trials["test"].count()) == (0, 4, 0)
    assert rows["checksum"][:3].tolist() == early["checksum"].tolist()
    assert rows["variant"]["best of 4"] == trials["variant"][trials["validation"].idxmax()]
    best = out.split()[-1].removesuffix(".")
    assert "refit" in (tmp_path / best / "history.csv").read_text()
    for run in tmp_path.glob("runs/trial*"):
        assert json.loads((run / "metrics.json").read_text())["test"] == {}


def test_tuning_goes_on_past_settings_that_cannot_run(cli, study, tmp_path):
    status, _, err = cli(*study("tune", "--vary=model.num_heads=3,5", "--trials=2"))
    assert (status, table(tmp_path)["variant"].tolist()) == (0, ["unchanged"] * 2)
    assert "Trial 2 (model.num_heads=" in err


@pytest.mark.slow
def test_the_label_study_pretrains_once_and_holds_out_test_data(cli, study, tmp_path):
    assert (
        cli(
            *study(
                "labels",
                "--shares=0.5,1",
                "--seeds=1",
                "--config.pretrain.epochs=3",
                "--config.pretrain.objective=masked",
                "--config.train.self_training=false",
                test=False,
            )
        )[0]
        == 0
    )
    rows = table(tmp_path).set_index(["group", "variant"])
    assert rows["epochs"].to_dict() == {
        ("100%", "from scratch"): "0+3",
        ("100%", "pre-trained"): "3+3",
        ("50%", "from scratch"): "0+6",
        ("50%", "pre-trained"): "0+6",
    }
    assert rows["test"].count() == 4
    (parent,) = tmp_path.glob("runs/100_pre_trained*")
    starts = [config["pretrain.init_from"] for config in configs(tmp_path)]
    assert starts == [None, None, None, str(parent)]


def test_with_no_epochs_set_a_study_pretrains_as_a_run_that_always_does(tmp_path, classifier_run):
    base = checked({"data.train": classifier_run.parent / "train.npz", "task": "classification"})
    folder = Study(tmp_path, "unlabelled", base)
    without, spare = (folder.plan(run.config) for run in designs.unlabelled(folder, [0, 1], [0.5]))
    changes = {"data.label_fraction": 0.5, "data.test_fraction": 0.2, "pretrain.always": True}
    usual = folder.plan(checked(base, changes))
    assert flatten(spare.config) == flatten(usual.config) | {"pretrain.always": False}
    assert spare.config.train.self_training
    assert "pretrain" not in without.stages
    runs = designs.labels(folder, [0.5, 1])
    assert [bool(run.config.train.self_training) for run in runs] == [False, False, False, True]
    assert runs[1].config.pretrain.objective == "contrastive"


def test_the_unlabelled_study_pretrains_for_equal_steps(study, tmp_path, classifier_run):
    files = {"data.train": classifier_run.parent / "train.npz", "task": "classification"}
    folder = Study(tmp_path, "unlabelled", checked(SETTINGS | files | {"pretrain.epochs": 4}))
    plans = [folder.plan(run.config) for run in designs.unlabelled(folder, [0, 0.5, 1], [0.3])]
    assert [len(plan.stages["train"].examples) for plan in plans] == [9, 9, 9]
    assert "pretrain" not in plans[0].stages
    stages = [plan.stages["pretrain"] for plan in plans[1:]]
    assert [(len(stage.examples), stage.epochs) for stage in stages] == [(15, 8), (30, 4)]


@pytest.mark.slow
def test_a_benchmark_on_a_named_data_set(cli, tmp_path, classifier_run):
    pytest.importorskip("xgboost")
    (tmp_path / "Mine").mkdir()
    for split in ("train", "test"):
        target = tmp_path / f"Mine/Mine_{split.upper()}.npz"
        shutil.copy(classifier_run.parent / f"{split}.npz", target)
    settings = SETTINGS | {"data.root": tmp_path, "task": "classification"}
    status, out, _ = cli(
        *("study", "benchmark", "Mine", "--methods=tuned,default,xgboost", "--seeds=1"),
        *(f"--workdir={tmp_path}", *support.flags(settings)),
    )
    rows = table(tmp_path).set_index("variant")
    assert (status, len(configs(tmp_path))) == (0, 1)  # tuned and default are one run here
    assert rows["test"]["xgboost"] > 0.8
    assert "Average rank" in out


def tuned_and_default(name):
    return [run.config for run in designs.benchmark(None, [name], ["tuned", "default"], {})]


def test_default_keeps_a_configs_data_and_split_only():
    tuned, default = tuned_and_default("pm25")
    assert (default.data, default.validation) == (tuned.data, tuned.validation)
    assert (default.pretrain.epochs, default.validation.split) == (None, "time")


def test_default_chooses_its_epoch_in_its_own_way():
    tuned, default = tuned_and_default("pm10")
    assert (default.data, default.validation.split) == (tuned.data, "time")
    assert (default.train.epochs, default.validation.tolerance) == (None, None)


@pytest.mark.parametrize(("rival", "package"), [("rocket", "numba"), ("xgboost", "xgboost")])
def test_rivals_are_scored_in_the_targets_units(rival, package, tmp_path, monkeypatch):
    pytest.importorskip(package)
    monkeypatch.setattr(designs, "ROCKET_KERNELS", 200)
    phase = np.random.default_rng(0).uniform(0, 3, 260)
    x, y = np.sin(np.arange(8) + phase[:, None])[..., None], 1000 * phase
    x[::7, 3] = np.nan
    np.savez(tmp_path / "test.npz", X=x[200:], y=y[200:])
    config = checked({"task": "regression"})
    plan = make_plan(config, read_sources(config, x[:200], y[:200], tmp_path / "test.npz"))
    assert 1 < designs.score_rival(rival, plan)["rmse"] < 0.2 * y.std()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["sweep", "--vary=model.nrom=layer"], "Did you mean 'model.norm'"),
        (["sweep", "--vary=model.norm"], "write KEY=A,B"),
        (["sweep", "--vary=model.num_heads=1,3"], "must divide"),
        (["sweep", "--vary=seed=1,2"], "Use --seeds"),
        (["sweep", "--vary=model.norm=layer", "--vary=model.norm=batch"], "twice"),
        (["sweep", "--vary=model.norm=layer", "--seeds=0"], "1 or more"),
        (["tune", "--vary=validation.fraction=0.1,0.2"], "cannot be tuned"),
        (["tune", "--vary=model.dropout=0.5..0.1"], "LOW..HIGH"),
        (["tune", "--config.validation.fraction=0"], "needs validation data"),
        (["labels", "--shares=10,50"], "from 0 to 1"),
        (["labels", "--shares=0,1"], "at least"),
        (["labels", "--config.task=imputation"], "is about labels"),
    ],
)
def test_mistakes_are_refused_before_anything_is_written(refused, study, tmp_path, words, message):
    assert message in refused(*study(*words))
    assert not list(tmp_path.iterdir())


def test_a_folder_is_kept_for_its_own_study(cli, refused, study, tmp_path):
    (tmp_path / "table.md").write_text("mine")
    command = study("sweep", "--vary=train.epochs=1", "--seeds=1")
    assert "which no study left there" in refused(*command)
    (tmp_path / "table.md").unlink()
    assert cli(*command)[0] == 0
    assert "other settings or data" in refused(*command, "--config.model.dropout=0.3")
    assert "another kind of study" in refused(*study("labels"))


def test_rows_from_earlier_defaults_are_set_aside_and_not_mixed_in(
    cli, study, tmp_path, monkeypatch
):
    command = study("sweep", "--vary=train.epochs=1", "--seeds=1")
    cli(*command)
    before = table(tmp_path)
    monkeypatch.setattr("tst_jax.studies.RECIPE_VERSION", 99)
    status, _, err = cli(*command)
    assert (status, "The defaults have changed" in err) == (0, True)
    pd.testing.assert_frame_equal(table(next(tmp_path.glob("earlier-*"))), before)
    assert len({*before["checksum"], *table(tmp_path)["checksum"]}) == 2


def test_other_groups_are_other_data(cli, refused, tmp_path):
    x, y = support.labelled()
    flags = f"--data={tmp_path}/a.npz", "--task=classification", f"--workdir={tmp_path}/study"
    command = "study", "sweep", "--vary=effort=quick", "--seeds=1", *flags
    np.savez(tmp_path / "a.npz", X=x, y=y, groups=np.arange(45) // 5)
    assert cli(*command)[0] == 0
    np.savez(tmp_path / "a.npz", X=x, y=y, groups=np.arange(45) % 5)
    assert "other settings or data" in refused(*command)


@pytest.mark.slow
def test_tuning_searches_the_model_that_it_delivers(cli, classifier_run, tmp_path):
    settings = {k: v for k, v in SETTINGS.items() if k not in (*support.ONE_NETWORK, "train.refit")}
    flags = f"--data={classifier_run.parent}/train.npz", "--task=classification", "--trials=1"
    assert cli("study", "tune", *flags, f"--workdir={tmp_path}", *support.flags(settings))[0] == 0
    best, trial = configs(tmp_path)
    assert (trial.train.folds, trial.model.closed_form) == (4, True)
    assert checked(trial, {"train.refit": True}) == best
    assert table(tmp_path)["validation"].nunique() == 1
