import numpy as np
import pytest

import tst_jax
from tst_jax.config import checked, default_config, flatten, named_configs
from tst_jax.config.keys import RECIPES
from tst_jax.run.plan import make_plan
from tst_jax.run.sources import read_sources
from tst_jax.run.workdir import load_config

# Length and channels, from the paper's appendix and the archives.
SHAPES = {
    "pm25": (24, 9),
    "pm10": (24, 9),
    "benzene": (240, 8),
    "appliances": (144, 24),
    "live_fuel": (365, 7),
    "ieeeppg": (1000, 5),
    "ethanol": (1751, 3),
    "face_detection": (62, 144),
    "handwriting": (152, 3),
    "heartbeat": (405, 61),
    "japanese_vowels": (29, 12),
    "insect_wingbeat": (30, 200),
    "pems_sf": (144, 963),
    "scp1": (896, 6),
    "scp2": (1152, 7),
    "spoken_arabic": (93, 13),
    "uwave": (315, 3),
    "natops": (51, 24),
    "ering": (65, 4),
    "pen_digits": (8, 2),
}
NOT_RUN = [
    "live_fuel", "ieeeppg", "ethanol", "face_detection", "heartbeat", "insect_wingbeat", "pems_sf",
    "scp1", "scp2", "spoken_arabic",
]  # fmt: skip


def test_the_named_configs():
    assert set(named_configs()) == {
        *SHAPES,
        "default",
        "etth1_impute",
        "etth1_forecast",
        "weather_forecast",
    }


@pytest.mark.parametrize("recipe", RECIPES)
@pytest.mark.parametrize("name", SHAPES)
def test_each_config_plans_a_run_on_data_of_its_shape(name, recipe):
    config = checked(load_config(f"{name}:{recipe}"), {"train.batch_size": 4})
    plan = make_plan(
        config,
        read_sources(
            config, np.random.default_rng(0).normal(size=(10, *SHAPES[name])), np.arange(10) % 2
        ),
    )
    assert (plan.model.network.length, plan.model.network.channels) == SHAPES[name]
    assert plan.model.network.outputs == (2 if config.task == "classification" else 1)
    assert recipe == "tuned" or ("pretrain" in plan.stages) == (recipe == "paper")


@pytest.mark.slow
@pytest.mark.parametrize("name", NOT_RUN)
def test_configs_without_results_train_on_data_of_their_shape(name):
    x, y = np.random.default_rng(0).normal(size=(4, *SHAPES[name])), np.arange(4) % 2
    x += 3 * y[:, None, None]
    short = {"train.epochs": 12, "validation.fraction": 0, "augment.rate": 0, "model.d_model": 16}
    short |= {"train.ensemble": 1}
    model = tst_jax.train(checked(load_config(name), short), x, y)
    scores = model.predict(x) if model.config.task == "regression" else model.predict_proba(x)[:, 1]
    assert scores[y == 1].min() > scores[y == 0].max()


def test_the_papers_hyperparameters():
    general, pm25 = load_config("default:paper"), load_config("pm25:paper")
    assert [
        general.model[key] for key in ("d_model", "d_ff", "num_heads", "num_blocks", "dropout")
    ] == [128, 256, 16, 3, 0.1]
    assert (general.train.optimizer, general.train.learning_rate, general.train.batch_size) == (
        "radam",
        1e-3,
        128,
    )
    assert (
        pm25.model.num_heads,
        pm25.pretrain.epochs,
        pm25.train.epochs,
        pm25.validation.split,
    ) == (8, 700, 200, "time")
    scratch = load_config("pm25:paper_scratch")
    assert (scratch.model.d_model, scratch.pretrain.epochs, scratch.train.epochs) == (64, 0, 100)


def test_a_given_value_wins_over_sizing():
    config = checked(
        {"task": "classification", "model.num_heads": 3, "model.stride": 1, "train.epochs": 7}
    )
    config = make_plan(
        config,
        read_sources(config, np.random.default_rng(0).normal(size=(10, 200, 2)), np.arange(10) % 2),
    ).config
    assert (
        config.model.num_heads,
        config.model.d_model % 3,
        config.model.stride,
        config.train.epochs,
    ) == (3, 0, 1, 7)


def test_text_is_parsed_by_the_keys_type():
    typed = {
        "train.epochs": "1e2",
        "train.refit": "False",
        "data.channels": "('a b', 'c')",
        "data.missing_value": -200,
        "data.decimal": ",",
    }
    flat = flatten(checked(default_config(), typed))
    assert [flat[key] for key in typed] == [100, False, ("a b", "c"), ("-200",), ","]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"train.epoch": 1}, "Did you mean 'train.epochs'"),
        ({"d_model": 1}, "Did you mean 'model.d_model'"),
        ({"train.epochs": "many"}, "must be a whole number"),
        ({"train.epochs": 1.5}, "must be a whole number"),
        ({"train.batch_size": 0}, "at least 1"),
        ({"model.dropout": 1}, "below 1"),
        ({"augment.rate": 1.5}, "at most 1"),
        ({"model.norm": "layers"}, "Did you mean 'layer'"),
        ({"seed": None}, "needs a value"),
    ],
)
def test_bad_values(change, message):
    with pytest.raises(tst_jax.InputError, match=message):
        checked(change)


def test_a_misspelt_key_in_a_config_file(tmp_path):
    path = tmp_path / "mine.py"
    path.write_text(
        "import tst_jax\ndef get_config():\n    c = tst_jax.default_config()\n    c.model.d_modle "
        "= 8\n    return c\n"
    )
    with pytest.raises(tst_jax.InputError, match=r'(?s)mine\.py.*Did you mean "d_model"'):
        load_config(str(path))


def test_bounds_are_a_list_with_an_entry_for_each_channel():
    config = checked({}, {"data.bounds": "power=0:3600,flow=0:"})
    assert config.data.bounds == ("power=0:3600", "flow=0:")
