"""The last horizon of real series, beside statsforecast's AutoETS and AutoTheta, and Chronos-2.

A set is a single series, trained alone, or a whole collection. The error is MASE, so for a single
series a ratio of errors is one of MAEs. statsforecast is no dependency and pins other versions, so
TST_RIVALS_PYTHON names the interpreter of an environment that has it and chronos-forecasting.
"""

import json
import os
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

# Each file's season, horizon and pandas frequency.
FILES = {
    "tourism_monthly.tsf": (12, 24, "MS"),
    "tourism_quarterly.tsf": (4, 8, "QS"),
    "tourism_yearly.tsf": (1, 4, "YS"),
    "airline.csv": (12, 12, "MS"),
    "shampoo.csv": (12, 6, "MS"),
    "water_use.csv": (1, 6, "YS"),
    "us_gasoline.csv": (52, 13, "W"),
    "m1_monthly.tsf": (12, 18, "MS"),
    "m1_quarterly.tsf": (4, 8, "QS"),
    "m1_yearly.tsf": (1, 6, "YS"),
    "us_births.tsf": (7, 30, "D"),
}
DRAWS = {"tourism_monthly": 14, "tourism": 13, "m1": 20}


@dataclass
class Choice:
    """A file, or one of its series."""

    path: Path
    row: int | None = None

    def exists(self):
        return self.path.exists()

    def series(self):
        if self.path.suffix == ".csv":
            values = pd.read_csv(self.path).iloc[:, 1].to_numpy(float)
            return [values[::-1] if "gasoline" in self.path.name else values]  # newest first
        lines = self.path.read_text("latin-1").partition("@data")[2].strip().splitlines()
        every = [np.array(line.rpartition(":")[2].split(","), float) for line in lines]
        return every if self.row is None else [every[self.row]]


def sets(folder):
    found = {}
    for name in FILES:
        whole, stem = Choice(folder / "tables" / name), Path(name).stem
        half = "confirm" if stem.startswith(("m1", "us_births")) else "tune"
        found[stem] = half, [whole]
        draws = DRAWS.get(stem) or DRAWS.get(stem.partition("_")[0], 0)
        if draws and whole.exists():
            rows = np.random.default_rng(0).choice(len(whole.series()), draws, replace=False)
            found |= {
                f"{stem}-{row + 1}": (half, [Choice(whole.path, row)]) for row in sorted(rows)
            }
    return found


def split(choice):
    season, horizon, _ = FILES[choice.path.name]
    series = choice.series()
    pasts, truth = [own[:-horizon] for own in series], np.array([own[-horizon:] for own in series])
    return pasts, truth, np.array([[abs(own[season:] - own[:-season]).mean()] for own in pasts])


def scores(choice, forecast, low, high):
    _, truth, units = split(choice)
    return {
        "case": "collection" if len(truth) > 1 else "single",
        "error": np.mean(abs(forecast - truth) / units),
        "floor": 0,
        "in 90% interval": np.mean((low <= truth) & (truth <= high)),
    }


def ours(files, run):
    (choice,), given, out = files, run.folder / "past.csv", run.folder / "next.csv"
    (_, horizon, frequency), pasts = FILES[choice.path.name], split(choice)[0]
    tables = (
        pd.DataFrame(
            {"id": f"s{i}", "date": pd.date_range("1940", periods=len(y), freq=frequency), "y": y}
        )
        for i, y in enumerate(pasts)
    )
    pd.concat(tables).to_csv(given, index=False)
    cost = run.train("--task=forecasting", f"--data={given}", f"--config.data.horizon={horizon}")
    run.command("forecast", run.folder / "run", given, "--quantiles=0.05,0.95", f"--out={out}")
    columns = pd.read_csv(out)[["y", "y_q0.05", "y_q0.95"]].to_numpy().T
    return [scores(choice, *columns.reshape(3, len(pasts), horizon)) | cost]


def rivals(files, run):
    """AutoTheta is a rival only for collections."""
    (choice,), rows = files, []
    (season, horizon, _), pasts = FILES[choice.path.name], split(choice)[0]
    for method in ("Chronos-2", "AutoETS", "AutoTheta")[: 1 + len(pasts)]:
        answers, cost = ask_rival(run, method, season, pasts, horizon)
        rows.append({"method": method} | scores(choice, *answers) | cost)
    return rows


def ask_rival(run, method, season, pasts, horizon):
    """Returns its forecasts with the two ends of their 90% bands, and what they cost."""
    problem = run.folder / "problem.json"
    out = run.folder / "out.npy"
    problem.write_text(json.dumps([method, season, horizon, [past.tolist() for past in pasts]]))
    python = os.environ.get("TST_RIVALS_PYTHON", sys.executable)
    cost = run.command(problem, out, program=[python, "-P", __file__])
    return np.load(out), cost


def chronos(horizon, pasts):
    from chronos import Chronos2Pipeline

    pipeline = Chronos2Pipeline.from_pretrained("amazon/chronos-2")
    series = [np.array(past, "f") for past in pasts]
    quantiles, _ = pipeline.predict_quantiles(series, horizon, [0.5, 0.05, 0.95])
    return np.concatenate(quantiles).transpose(2, 0, 1)


def statsforecast(method, season, horizon, pasts):
    from statsforecast import models

    model = getattr(models, method)(season_length=season)
    answers = [model.forecast(np.array(past), horizon, level=[90]) for past in pasts]
    return [[answer[name] for answer in answers] for name in ("mean", "lo-90", "hi-90")]


if __name__ == "__main__":
    problem = json.loads(Path(sys.argv[1]).read_text())
    np.save(sys.argv[2], statsforecast(*problem) if "Auto" in problem[0] else chronos(*problem[2:]))
