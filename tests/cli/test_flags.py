"""How words become a command's arguments, and the help that describes them."""

import re
import shlex
from pathlib import Path

import pytest

import tst_jax
from tests.migrations import pin
from tst_jax.cli import Cluster, Problem
from tst_jax.cli.main import parse

COMMANDS = pin.interface()["commands"]


@pytest.mark.parametrize("command", COMMANDS)
def test_help_has_an_example_that_parses_and_every_flag(cli, monkeypatch, command):
    monkeypatch.setenv("COLUMNS", "200")
    status, out, err = cli(*command.split()[1:], "--help")
    assert (status, err) == (0, "")
    example = re.search(rf"For example:\n  ({command} .*)", out)[1]
    parse(shlex.split(example)[1:])
    flags = {flag for flag in COMMANDS[command] if flag.startswith("--")} - {"--help", "--version"}
    assert flags <= set(re.findall(r"--[\w-]+", out))
    assert not re.search("--no-|--empty-|overrides", out)


def test_the_version_and_no_words_at_all(cli):
    assert cli("--version") == (0, f"tst-jax {tst_jax.__version__}\n", "")
    assert cli() == cli("--help") == cli("-h")


@pytest.mark.parametrize(
    ("words", "name", "value"),
    [
        ("train --data a.csv --task=x --task=y", "problem", Problem(data="a.csv", task="y")),
        ("train --data=None --test '[1, 2]'", "problem", Problem(data="None", test="[1, 2]")),
        ("train --data '{\"a\": 1}' --test=-b", "problem", Problem(data='{"a": 1}', test="-b")),
        ("train --process-id 0", "cluster", Cluster(process_id=0)),
        ("train --config.a.b -9 --config.c=--d=e", "overrides", {"a.b": "-9", "c": "--d=e"}),
        ("explain m i --out o --target -1", "target", "-1"),
        ("impute m --out=o i --plot none", "plot", Path("none")),
        ("configs --keys", "keys", True),
        ("configs --keys false", "keys", "false"),
        ("study labels --workdir=w --shares 1,0.5,1", "shares", [0.5, 1]),
        ("study benchmark a --workdir=w '--methods=b, a,b'", "methods", ["b", "a"]),
        ("study sweep --workdir=w --vary a=1,2 --vary=b=[1]", "vary", ["a=1,2", "b=[1]"]),
    ],
)
def test_values_arrive_as_they_were_typed(words, name, value):
    assert parse(shlex.split(words)).keywords[name] == value


def test_positionals_may_look_like_lists_or_flags():
    assert parse(["pack", '["a"]', "[ab]*.csv", "--out=o"]).args == (['["a"]', "[ab]*.csv"],)
    assert parse(["evaluate", "--", "-m", "-i"]).args == ("-m", "-i")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("trian", 'Did you mean "train"'),
        ("train extra", "extra"),
        ("train --data --task=x", "--data"),
        ("train --config.seed", "--config.seed needs a value"),
        ("train --config.seed --task=x", "--config.seed needs a value"),
        ("train model.dropout=0", "--config.KEY=VALUE"),
        ("train --num-processes=1.5", "--num-processes"),
        ("train --epochs=5", "Did you mean --config.train.epochs?"),
        ("impute m i --output=o", "Unknown option: --output."),
        ("predict m", "INPUT"),
        ("predict m i", "--out"),
        ("predict m i --out=o --no-overwrite", "Unknown option: --no-overwrite"),
        ("impute m i --out=o --plot=mock://a/b.png", "not on this machine"),
        ("export m --out=o --method=fit", '"forecast"'),
        ("study labels --workdir=w --shares=[1,0.5]", "from 0 to 1"),
        ("study benchmark a --workdir=w --methods=a,,b", "See `tst-jax study benchmark --help`"),
    ],
)
def test_a_mistake_in_the_words_is_one_line(refused, words, message):
    (line,) = refused(*words.split()).splitlines()
    assert message in line
