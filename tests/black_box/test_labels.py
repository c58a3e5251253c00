"""Labels as people write them, and whose each recording is."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import tst_jax
from tests.black_box.data import noise, room, takes, wave

KINDS = np.arange(48) % 2
WORDS, FEW = np.array(["idle", "drill"])[KINDS], np.arange(48) < 12


def predicted(user, table):
    return user.answer("predict", table, dtype=str).prediction.tolist()


@pytest.mark.parametrize("word", ["unknown", "Unlabelled", "UNLABELED", "-999"])
def test_a_word_for_no_label_is_no_class(user, word):
    table = takes(KINDS, np.where(FEW, WORDS, word))
    assert predicted(user.train("classification", table), table) == WORDS.tolist()


def test_unknown_is_a_class_if_the_user_says_so(user):
    words = np.array(["yes", "unknown"])[KINDS]
    table = takes(KINDS, words)
    assert predicted(user.train("classification", table, missing_value=""), table) == words.tolist()


def test_minus_one_beside_other_classes_is_asked_about_and_either_answer_works(user):
    table = takes(KINDS, np.where(FEW, KINDS, -1))
    assert "label -1" in user.refused("classification", table)
    user.train("classification", table, missing_value="label=-1")
    assert predicted(user, table) == KINDS.astype(str).tolist()
    kinds = np.arange(48) % 3
    table = takes(kinds, kinds - 1)
    user.train("classification", table, missing_value="")
    assert predicted(user, table) == (kinds - 1).astype(str).tolist()
    with pytest.raises(tst_jax.InputError, match="label -1"):
        tst_jax.train({}, noise(480).reshape(48, 10), kinds - 1, task="classification")


def test_two_signs_are_two_classes(user):
    signs = np.where(np.arange(48) % 6, -1, 1)
    table = takes(1 * (signs > 0), signs)
    assert predicted(user.train("classification", table), table) == signs.astype(str).tolist()


@pytest.mark.parametrize(
    "doses", [["2", "20", "2,000"], ["5", "500", "5.000"], ["Am", "AM", "C"], ["-9", "0", "9"]]
)
def test_classes_that_differ_stay_apart(user, doses):
    kinds = np.arange(48) % 3
    table = takes(kinds, np.array(doses)[kinds])
    assert predicted(user.train("classification", table), table) == np.take(doses, kinds).tolist()


def test_labels_that_differ_in_case_are_one_class_in_its_usual_spelling(user):
    table = takes(KINDS, np.where(FEW, np.char.title(WORDS), WORDS))
    table.loc[300, "label"] = "IDLE"
    assert predicted(user.train("classification", table), table) == WORDS.tolist()
    assert user.metrics["validation"]["accuracy"] == 1


@pytest.mark.parametrize(
    ("task", "labels", "slip"),
    [
        ("classification", WORDS, "dirll"),
        ("classification", WORDS, "idle"),
        ("regression", 10.0 + np.arange(48), 1.1),
    ],
)
def test_one_slip_of_a_label_is_named_and_does_not_change_the_task(user, task, labels, slip):
    table = takes(KINDS, labels)
    table.loc[21, "label"] = slip
    assert f"line 23, column 'label': '{slip}'" in user.refused(task, table)


def test_a_slip_in_a_folder_is_named_also_when_it_is_packed(user):
    table = takes(KINDS, WORDS)
    table.loc[21, "label"] = "dirll"
    Path("takes").mkdir()
    for name, own in table.groupby("id"):
        own.drop(columns="id").to_csv(f"takes/{name}.csv", index=False)
    assert "t001.csv, line 7, column 'label': 'dirll'" in user.refused("classification", "takes")
    assert "t001" in user.run("pack", "takes", "--out=x.zarr", "--task=classification", status=2)


def test_brief_episodes_in_a_few_series_are_labels_of_steps(user):
    table = takes(0 * KINDS, np.full(48, "sound"))
    fault = table.index % 101 == 14
    table = table.assign(label=np.where(fault, "knock", "sound"), x=table.x + 9 * fault)
    assert predicted(user.train("classification", table), table) == table.label.tolist()


def patients(column, names):
    """Each has five takes and one label. The signal tells who it is, and nothing of the label."""
    rng, who = np.random.default_rng(0), np.arange(150) // 5
    level, size, period = rng.normal(0, 3, 30), rng.uniform(1, 4, 30), rng.uniform(3, 14, 30)
    table = takes(0 * who, np.array(["well", "ill"])[who % 2], **{column: names[who]})
    x = np.concatenate([level[i] + size[i] * wave(16, period[i]) for i in who])
    return table.assign(x=(x + noise(len(x)) / 10).round(3))


NAMES = np.array([f"p{i}" for i in range(30)])


@pytest.mark.parametrize(
    ("column", "names"), [("patient", NAMES), ("Site name", NAMES), ("machine", np.arange(30))]
)
def test_the_owner_of_a_recording_is_its_group(user, column, names):
    table = patients(column, names)
    user.train("classification", table, id_column="id")
    assert f"Group: {column}" in user.said
    assert user.metrics["validation"]["accuracy"] < 0.7
    assert tst_jax.load(user.workdir).channels == ("x",)
    assert len(user.answer("predict", table.drop(columns=column))) == 150


def test_an_owner_that_tells_nothing_hides_no_other(user):
    table = patients("hospital", NAMES).assign(user="admin", patient=lambda x: x.id)
    assert user.train("classification", table).metrics["validation"]["accuracy"] < 0.7


def test_the_size_of_an_engine_is_an_input(user):
    sizes = np.resize([1200, 1600, 2000, 3000], 48)
    user.train("regression", takes(KINDS, sizes / 200 + noise(48) / 10, engine=sizes))
    assert user.metrics["validation"]["rmse"] < 0.5


def test_the_user_can_say_that_there_is_no_group(user):
    user.train("classification", patients("patient", NAMES), group_column="")
    assert user.metrics["validation"]["accuracy"] > 0.9


@pytest.mark.parametrize("form", ["rows", "files", "labels file", "corpus", "two ids"])
def test_the_owner_is_the_group_in_every_layout(user, form):
    table = data = patients("patient", NAMES)
    facts = table.groupby("id")[["patient", "label"]].first()
    if form == "rows":
        data = table.pivot(index="id", columns="step", values="x").add_prefix("x_")
        data = data.join(facts).reset_index()
    elif form == "two ids":
        data = table.assign(trial=table.index // 16 % 5).drop(columns="id")
    elif form == "corpus":
        table.to_csv("x.csv", index=False)
        user.run("pack", "x.csv", f"--out={(data := 'x.zarr')}", "--task=classification")
    else:
        (data := Path("takes")).mkdir()
        kept = ["x", "patient", "label"] if form == "files" else ["x"]
        for name, own in table.groupby("id"):
            own[kept].to_csv(data / f"{name}.csv", index=False)
        if form == "labels file":
            facts.to_csv(data / "labels.csv")
    assert user.train("classification", data).metrics["validation"]["accuracy"] < 0.7


@pytest.mark.parametrize("owners", [np.full(48, "m"), WORDS], ids=["one", "one a class"])
def test_owners_that_cannot_be_held_out_are_no_group(user, owners):
    table = takes(KINDS, WORDS, machine=np.char.add(owners, "er"))
    assert predicted(user.train("classification", table), table) == WORDS.tolist()
    assert (
        "just one machine each" in user.cli("inspect", "given.csv", "--task=classification")[2]
    ) == (owners is WORDS)


def test_a_wild_target_is_not_learnt_and_is_still_scored(user):
    table = room()
    slipped = table.assign(wall=table.wall.mask(table.index == 200, 2650))
    user.train("regression", slipped, target_column="wall")
    assert "wild targets: 2650" in user.said
    assert user.metrics["test"]["rmse"] < 0.3 and user.metrics["validation"]["rmse"] > 100


def test_a_large_target_that_the_inputs_explain_is_learnt(user):
    table = room()
    table.loc[200, ["air", "wall"]] = 90, 170
    user.train("regression", table, target_column="wall")
    assert user.answer("predict", table).prediction[200] == pytest.approx(170, rel=0.1)


def test_a_window_without_a_reading_gets_no_number(user):
    table = pd.concat([room(240, seed).assign(id=seed, height=2 + seed) for seed in (0, 2)])
    user.train("regression", table, target_column="wall", window=6, static_columns="height")
    later = room(100).assign(id=0, height=2)
    later.loc[40:49, "air"] = np.nan
    assert np.flatnonzero(user.answer("predict", later).prediction.isna()).tolist() == [
        *range(45, 50)
    ]
    assert np.isnan(tst_jax.load(user.workdir).predict(later)).sum() == 5
