"""The paper's data sets and its ablations, as the tables of the results page.

    python benchmarks/suite.py studies [WORKDIR]

It takes many hours, and goes on where it stopped.
"""

import subprocess

from common import COMMAND, argument_parser

REGRESSION = "pm25 pm10 benzene appliances"
CLASSIFICATION = "japanese_vowels handwriting uwave natops pen_digits ering"
BENCHMARKS = [
    f"pm25 {CLASSIFICATION} --methods=tuned",
    f"appliances {CLASSIFICATION} --methods=default",
    f"{REGRESSION} ieeeppg --methods=tuned,default --seeds=1",
    f"{REGRESSION} {CLASSIFICATION} --methods=rocket,xgboost --seeds=1",
    "japanese_vowels natops ering --methods=paper,paper_scratch --seeds=1",
    "pm25 pm10 appliances handwriting --methods=paper_scratch --seeds=1",
    "pm25 --methods=paper --seeds=1",
    "scp2 --methods=default",
    "ieeeppg scp1 scp2 spoken_arabic --methods=default,rocket,ridge --seeds=1",
    "Crop ECG5000 FordA --config.task=classification --methods=default,rocket,ridge --seeds=1",
    "FloodModeling1 --config.task=regression --methods=default,rocket,ridge --seeds=1",
    f"{REGRESSION} {CLASSIFICATION} --methods=ridge --seeds=1",
]
SMALL_MODEL = """
    --config=pm25 --config.model.d_model=32 --config.pretrain.epochs=20 --config.train.epochs=8
    --config.train.learning_rate=3e-3 --config.train.refit=false --config.train.ensemble=1
    --config.train.folds=0 --config.data.channels=None --config.pretrain.optimizer=adamw
    --config.pretrain.learning_rate=2e-3 --config.mask.rate=0.15 --config.mask.mean_length=3
    --config.pretrain.dropout=0.1
"""
ABLATIONS = [
    "--vary=pretrain.epochs=0 --vary=train.epochs=8,28",
    "--vary=mask.kind=geometric,bernoulli --vary=mask.shared=false,true",
    "--vary=train.freeze_encoder=false,true",
    "--vary=pretrain.epochs=0 --vary=model.norm=batch,layer",
    "--vary=pretrain.epochs=0 --vary=model.positions=learned,sinusoidal",
]


def study(kind, workdir, flags):
    subprocess.run([*COMMAND, "study", kind, f"--workdir={workdir}", *flags.split()], check=True)


def main(argv):
    parser = argument_parser(__file__, __doc__)
    parser.add_argument("workdir", nargs="?", default="runs/studies")
    workdir = parser.parse_args(argv).workdir
    for flags in BENCHMARKS:
        study("benchmark", f"{workdir}/benchmark", flags)
    for flags in ABLATIONS:
        study("sweep", f"{workdir}/ablations", f"{SMALL_MODEL} {flags}")
