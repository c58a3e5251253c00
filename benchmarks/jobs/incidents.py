"""Labelled incidents: 1 less the average precision per step, beside smoothed classical scores.

Every method learns from normal rows: a server's first part, or a series before its first incident.
No point adjustment is made. A classical score is the mean of its logarithm over 9 steps.
"""

import time

import numpy as np
import pandas as pd
from sklearn.metrics import average_precision_score
from sklearn.neighbors import NearestNeighbors

SETS = {
    "tune": "omi-1 omi-2 omi-3 omi-4 omi-5 machine-1-6 machine-2-2 ambient_temperature nyc_taxi",
    "confirm": "omi-6 omi-7 omi-9 omi-11 machine-2-7 machine-3-3 ec2_request_latency "
    "machine_temperature",
}
SMOOTHED, NEIGHBOURS, LAGS = 9, 5, 3
CASES = {"": [], "causal": ["--causal"], "whole system": ["--whole-system"]}


def sets(folder):
    def path(name):
        stem = name + "_system_failure" * (name != "nyc_taxi")
        return folder / "incidents" / (f"{name}.npz" if "-" in name else f"{stem}.csv")

    return {name: (half, [path(name)]) for half in SETS for name in SETS[half].split()}


def load(path):
    """The normal rows; the rows to score; and for the last of those, labels and any causes."""
    if path.suffix == ".npz":
        server = np.load(path)
        names = [f"channel {i} value" for i in range(server["normal"].shape[1])]
        normal, later = (pd.DataFrame(server[part], columns=names) for part in ("normal", "later"))
        return normal, later, server["incident"], pd.DataFrame(server["cause"], columns=names)
    table = pd.read_csv(path, index_col=0, parse_dates=True)
    table = table[~table.index.duplicated()].sort_index()
    incident = table.pop("incident").to_numpy() > 0
    return table[: incident.argmax()], table, incident[incident.argmax() :], None


def ours(files, run):
    normal, later, incident, cause = load(*files)
    train, given, out = (run.folder / f"{name}.csv" for name in ("normal", "later", "scores"))
    for table, path in ((normal, train), (later, given)):
        table.to_csv(path, index_label=table.index.name or "step")
    cost, rows = run.train("--task=imputation", f"--data={train}"), []
    for case, flags in CASES.items():
        run.command("detect", run.folder / "run", given, f"--out={out}", "--overwrite", *flags)
        found = pd.read_csv(out).tail(len(incident))
        row = {"case": case, "error": 1 - average_precision_score(incident, found.score)}
        row |= {
            "normal alarms": found.alarm[~incident].mean(),
            "recall": found.alarm[incident].mean(),
        }
        if cause is not None:
            named = found.suspect.to_numpy()[:, None] == cause.columns.to_numpy()
            known = cause.any(axis=1).to_numpy()
            row["suspect is a cause"] = (named & cause.to_numpy()).any(axis=1)[known].mean()
            row["by chance"] = cause[known].to_numpy().mean()
        rows.append(row | {"floor": 0} | cost)
    return rows


def mahalanobis(normal, later):
    covariance = np.atleast_2d(np.cov(normal.T)) + 1e-3 * np.eye(normal.shape[1])
    centred = later - normal.mean(axis=0)
    return np.sqrt((centred @ np.linalg.inv(covariance) * centred).sum(axis=1))


def of_innovations(normal, later):
    def past(x):
        return np.hstack([np.vstack([x[[0] * lag], x[:-lag]]) for lag in range(1, LAGS + 1)])

    x = past(normal)
    weights = np.linalg.solve(x.T @ x + np.eye(x.shape[1]), x.T @ normal)
    return mahalanobis(normal - x @ weights, later - past(later) @ weights)


def to_neighbours(normal, later):
    return NearestNeighbors(n_neighbors=NEIGHBOURS).fit(normal).kneighbors(later)[0].mean(axis=1)


def rivals(files, run):
    normal, later, incident, _ = load(*files)
    varies, started = normal.std() > 0, time.perf_counter()
    normal, later = (
        ((table - normal.mean()) / normal.std()).loc[:, varies].to_numpy(float)
        for table in (normal, later)
    )
    scores = {
        "largest value": abs(later).max(axis=1),
        "neighbours": to_neighbours(normal, later),
        "Mahalanobis": mahalanobis(normal, later),
        "innovations": of_innovations(normal, later),
    }
    logs = np.log(pd.DataFrame(scores) + 1e-6)
    logs["last three"] = logs.iloc[:, 1:].sum(axis=1)
    seconds = (time.perf_counter() - started) / logs.shape[1]
    return [
        {"method": method, "case": case, "seconds": seconds}
        | {"error": 1 - average_precision_score(incident, score.tail(len(incident)))}
        for case in CASES
        for method, score in logs.rolling(SMOOTHED, 1, center=case != "causal").mean().items()
    ]
