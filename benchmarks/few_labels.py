"""Five labels a class, with and without the rest of the training file as unlabelled data.

    TST_DATA_DIR=… python benchmarks/few_labels.py [DATA_SET …] [--draws=0,1,2] [--methods=A,B]

Scores are test accuracies. For `clusters`, they are the ARI of k-means on the training file: on the
embeddings of --task=pretraining, on those of an untrained encoder, and on the raw values. Rows that
are in the results file are not run again.
"""

import argparse
import logging
import time
from pathlib import Path

import numpy as np
import pandas as pd
from common import print_table
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score

import tst_jax
from tst_jax.formats import archives
from tst_jax.formats.read import read
from tst_jax.report import plots

SETS = ["PenDigits", "Crop", "ECG5000", "FordA", "SpokenArabicDigits"]
NAMES = {"labels": "Labels alone", "both": "With unlabelled data", "rocket": "ROCKET"}
CLUSTERS = {"pretrained": "ARI, pre-trained", "untrained": "Untrained", "raw": "Raw values"}
RESULTS = Path(__file__).parent / "results/few_labels.csv"
LABELS = 5


def accuracy(method, draw, train, test):
    rng, y = np.random.default_rng(draw), train.targets.astype(str)
    few = np.concatenate([rng.permutation(np.flatnonzero(y == c))[:LABELS] for c in np.unique(y)])
    x, unseen = train.values, test.values
    if method == "rocket":
        from sktime.classification.kernel_based import RocketClassifier

        length = max(x.shape[1], unseen.shape[1], 11)
        x, unseen = (
            np.pad(np.nan_to_num(own), ((0, 0), (0, length - own.shape[1]), (0, 0))).swapaxes(1, 2)
            for own in (x[few], unseen)
        )
        predicted = RocketClassifier(random_state=draw).fit(x, y[few]).predict(unseen)
    else:
        rest = np.delete(x, few, axis=0) if method == "both" else None
        config = {"seed": draw, "model.max_length": max(x.shape[1], unseen.shape[1])}
        model = tst_jax.train(config, x[few], y[few], task="classification", unlabelled=rest)
        predicted = model.predict(unseen)
    return np.mean(predicted == test.targets.astype(str))


def clusters(method, draw, train, _):
    x = train.values
    if method == "raw":
        vectors = np.nan_to_num((x - np.nanmean(x, (0, 1))) / np.nanstd(x, (0, 1))).reshape(
            len(x), -1
        )
    else:
        still = {"train.epochs": 1, "train.learning_rate": 0} if method == "untrained" else {}
        vectors = tst_jax.train({"seed": draw} | still, x, task="pretraining").embed(x)
    y = train.targets.astype(str)
    return adjusted_rand_score(
        y, KMeans(len(set(y)), n_init=10, random_state=0).fit_predict(vectors)
    )


def show(rows):
    scores = rows.groupby(["data", "method"]).score.agg(["mean", "std"])
    sets, methods = (
        list(rows.data.unique()),
        [own for own in NAMES | CLUSTERS if own in set(rows.method)],
    )

    def cell(name, method):
        mean, std = scores.reindex([(name, method)]).iloc[0]
        return f"{mean:.3f}" + (f" ± {std:.3f}" if std == std else "")

    header = ["Data set", *((NAMES | CLUSTERS)[own] for own in methods)]
    print_table(header, [[name, *(cell(name, own) for own in methods)] for name in sorted(sets)])
    errors = (1 - scores["mean"].unstack()).reindex(columns=list(NAMES))
    print(
        f"\nError ratio, geometric mean: {np.exp(np.log(errors.both / errors.labels).mean()):.3f}"
    )
    print(f"Longest run: {rows.seconds.max():.0f} s")
    figure, (axis,) = plots.panels(1, 1, (8, 3))
    errors = 100 * errors.rename(columns=NAMES).rename_axis(index=None, columns=None)
    errors.plot.bar(
        ax=axis, rot=0, color=[plots.BLUE, plots.ORANGE, plots.GREY], ylabel="test error, %"
    )
    return plots.to_bytes(figure)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", default=SETS)
    parser.add_argument("--draws", default="0,1,2")
    parser.add_argument("--methods", default=",".join(NAMES | CLUSTERS))
    parser.add_argument("--results", type=Path, default=RESULTS)
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    if not args.results.exists():
        args.results.write_text("data,method,draw,score,seconds\n")
    for name in args.sets:
        splits = [read(path).series for path in archives.locate(name)]
        for method in args.methods.split(","):
            for draw in map(int, args.draws.split(",")[: 1 if method in CLUSTERS else None]):
                if f"\n{name},{method},{draw}," not in args.results.read_text():
                    started = time.perf_counter()
                    score = (clusters if method in CLUSTERS else accuracy)(method, draw, *splits)
                    seconds = time.perf_counter() - started
                    with args.results.open("a") as file:
                        print(
                            f"{name},{method},{draw},{score:.4f},{seconds:.0f}",
                            file=file,
                        )
    args.results.with_suffix(".png").write_bytes(show(pd.read_csv(args.results)))


if __name__ == "__main__":
    main()
