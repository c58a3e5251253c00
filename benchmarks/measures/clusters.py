"""How well k-means recovers the classes of a training file, as the adjusted Rand index (ARI).

    python benchmarks/suite.py clusters [DATA_SET …]

It groups the embeddings of --task=pretraining, those of an untrained encoder, and the raw values.
"""

import numpy as np
from common import argument_parser, print_table, split_files
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score

import tst_jax
from tst_jax.io.read import read

SETS = ["Crop", "ECG5000", "FordA", "PenDigits", "SpokenArabicDigits"]
UNTRAINED = {"train.epochs": 1, "train.learning_rate": 0}


def row(name):
    series = read(split_files(name)[0]).series
    x, y = series.values, series.targets.astype(str)
    vectors = [tst_jax.train(keys, x, task="pretraining").embed(x) for keys in ({}, UNTRAINED)]
    raw = np.nan_to_num((x - np.nanmean(x, (0, 1))) / np.nanstd(x, (0, 1))).reshape(len(x), -1)
    groups = map(KMeans(len(set(y)), n_init=10, random_state=0).fit_predict, [*vectors, raw])
    return [name, *(f"{adjusted_rand_score(y, clusters):.3f}" for clusters in groups)]


def main(argv):
    parser = argument_parser(__file__, __doc__)
    parser.add_argument("sets", nargs="*", default=SETS)
    rows = [row(name) for name in parser.parse_args(argv).sets]
    print_table(["Data set", "Pre-trained", "Untrained", "Raw values"], rows)
