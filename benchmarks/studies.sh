#!/usr/bin/env bash
# The studies in docs/methods/results.md. It takes many hours, and goes on where it stopped.
set -euo pipefail
out=${1:-runs/studies}

regression=(pm25 pm10 benzene appliances)
classification=(japanese_vowels handwriting uwave natops pen_digits ering)
benchmark() { tst-jax study benchmark --workdir="$out/benchmark" "$@"; }

benchmark pm25 "${classification[@]}" --methods=tuned
benchmark appliances "${classification[@]}" --methods=default
benchmark "${regression[@]}" ieeeppg --methods=tuned,default --seeds=1
benchmark "${regression[@]}" "${classification[@]}" --methods=rocket,xgboost --seeds=1
benchmark japanese_vowels natops ering --methods=paper,paper_scratch --seeds=1
benchmark pm25 pm10 appliances handwriting --methods=paper_scratch --seeds=1
benchmark pm25 --methods=paper --seeds=1
benchmark scp2 --methods=default
benchmark ieeeppg scp1 scp2 spoken_arabic --methods=default,rocket,ridge --seeds=1
benchmark Crop ECG5000 FordA --config.task=classification --methods=default,rocket,ridge --seeds=1
benchmark FloodModeling1 --config.task=regression --methods=default,rocket,ridge --seeds=1
benchmark "${regression[@]}" "${classification[@]}" --methods=ridge --seeds=1

tst-jax study benchmark pm25 pm10 --methods=tuned --config.effort=thorough --workdir="$out/thorough"

small=(
  --config=pm25 --config.model.d_model=32 --config.pretrain.epochs=20 --config.train.epochs=8
  --config.train.learning_rate=3e-3 --config.train.refit=false --config.train.ensemble=1
  --config.train.folds=0 --config.data.channels=None --config.pretrain.optimizer=adamw
  --config.pretrain.learning_rate=2e-3 --config.mask.rate=0.15 --config.mask.mean_length=3
  --config.pretrain.dropout=0.1
)
sweep() { tst-jax study sweep --workdir="$out/ablations" "${small[@]}" "$@"; }

sweep --vary=pretrain.epochs=0 --vary=train.epochs=8,28
sweep --vary=mask.kind=geometric,bernoulli --vary=mask.shared=false,true
sweep --vary=train.freeze_encoder=false,true
sweep --vary=pretrain.epochs=0 --vary=model.norm=batch,layer
sweep --vary=pretrain.epochs=0 --vary=model.positions=learned,sinusoidal
