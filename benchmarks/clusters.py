"""How well k-means recovers the classes of a training file, as the adjusted Rand index (ARI).

    TST_DATA_DIR=… python benchmarks/clusters.py [DATA_SET …]

It groups the embeddings of --task=pretraining, those of an untrained encoder, and the raw values.
"""

import logging
import sys

import numpy as np
from common import print_table
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score

import tst_jax
from tst_jax.io import archives
from tst_jax.io.read import read

SETS = ["Crop", "ECG5000", "FordA", "PenDigits", "SpokenArabicDigits"]
UNTRAINED = {"train.epochs": 1, "train.learning_rate": 0}


def row(name):
    series = read(archives.locate(name)[0]).series
    x, y = series.values, series.targets.astype(str)
    vectors = [tst_jax.train(keys, x, task="pretraining").embed(x) for keys in ({}, UNTRAINED)]
    raw = np.nan_to_num((x - np.nanmean(x, (0, 1))) / np.nanstd(x, (0, 1))).reshape(len(x), -1)
    groups = map(KMeans(len(set(y)), n_init=10, random_state=0).fit_predict, [*vectors, raw])
    return [name, *(f"{adjusted_rand_score(y, found):.3f}" for found in groups)]


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    rows = list(map(row, sys.argv[1:] or SETS))
    print_table(["Data set", "Pre-trained", "Untrained", "Raw values"], rows)
