"""These tests use only the commands and the public names, so they hold however the code is cut."""

import json
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import pytest


@dataclass
class User:
    """Works in a folder of its own. Keywords are `data.*` keys, and `said` is the last output."""

    cli: object
    said: str = ""
    runs: int = 0

    def run(self, *words, status=0):
        found, out, err = self.cli(*words)
        self.said = out + err
        assert found == status, self.said
        return self.said

    def train(self, task, data, *flags, status=0, **keys):
        self.runs += 1
        flags = "--effort=quick", *flags, *(f"--config.data.{k}={x}" for k, x in keys.items())
        where = f"--data={saved(data)}", f"--workdir={self.workdir}"
        self.run("train", f"--task={task}", *where, *flags, status=status)
        return self

    def refused(self, task, data, *flags, **keys):
        return self.train(task, data, *flags, status=2, **keys).said.partition("Error: ")[2]

    def answer(self, command, data, *flags, **options):
        self.run(command, self.workdir, saved(data), "--out=answer.csv", "--overwrite", *flags)
        return pd.read_csv("answer.csv", **options)

    @property
    def workdir(self):
        return Path(f"run{self.runs}")

    @property
    def metrics(self):
        return json.loads((self.workdir / "metrics.json").read_text())


def saved(data):
    if isinstance(data, pd.DataFrame):
        data.to_csv("given.csv", index=False)
        return "given.csv"
    return data


@pytest.fixture
def user(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return User(cli)
