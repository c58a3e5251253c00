"""The tasks, and every config key with its type, its meaning and its value in each recipe.

A value of None is left to sizing, or to the reader's detection.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal


@dataclass(frozen=True)
class Entry:
    """A task's job, and what readers must know of it without loading that."""

    module: str  # which has its `JOB`
    labels: Literal["classes", "numbers"] | None = None
    continuous: bool = False  # a table or a matrix is one long series, and not a sample per row
    fills: bool = False  # steps without values at a sample's end are gaps, and not padding

    @property
    def forecasts(self) -> bool:
        return self.continuous and not self.fills


TASKS = {
    "classification": Entry("tst_jax.jobs.label.classification", labels="classes"),
    "regression": Entry("tst_jax.jobs.label.regression", labels="numbers"),
    # That module takes the job of `jobs.impute`, and adds a detector of wrong readings.
    "imputation": Entry("tst_jax.jobs.detect", continuous=True, fills=True),
    "forecasting": Entry("tst_jax.jobs.forecast", continuous=True),
    "pretraining": Entry("tst_jax.jobs.embed"),
}
WITHOUT_ANSWERS = "pretraining"  # the task that needs nothing but samples


def ending_in(word: str) -> str | None:
    """Returns the last key whose name ends in this word, for a hint."""
    return next((key for key in reversed(KEYS) if key.split(".")[-1] == word), None)


def task_for(labels: str | None) -> str:
    """Returns the first task that learns labels of this kind, or none."""
    return next(name for name, entry in TASKS.items() if entry.labels == labels)


RECIPES = ("tuned", "paper", "paper_scratch")  # the last two differ in named configs only
RECIPE_VERSION = 8  # raised whenever defaults change, so that a study does not mix old and new
# An effort is values for keys that are left unset. Those that depend on the data come from sizing.
EFFORTS = {name: {"model.network": name != "quick"} for name in ("quick", "normal", "thorough")}
CHRONOS_2 = "hf://amazon/chronos-2"
OPTIMIZERS = ("adamw", "radam", "muon")
# Values that are still accepted, and those that they now stand for.
RETIRED = {("model.fill", "linear"): "autoregression", ("model.features", 0): 7680}
_AS_TUNED: Any = object()


@dataclass(frozen=True)
class Key:
    """What a config key takes and means, and its value in the tuned recipe and in the paper's."""

    kind: Any  # a type, [type] for a list, or a collection of the allowed words
    meaning: str
    tuned: Any = None
    paper: Any = _AS_TUNED
    at_least: float = -math.inf
    below: float = math.inf
    at_most: float = math.inf

    def default(self, recipe: str) -> Any:
        """Returns its value in a recipe."""
        return self.tuned if recipe == "tuned" or self.paper is _AS_TUNED else self.paper

    @property
    def accepts(self) -> str:
        """Its kind, as the reference shows it."""
        if isinstance(self.kind, type):
            return self.kind.__name__
        if isinstance(self.kind, list):
            return f"list of {self.kind[0].__name__}"
        return " or ".join(f"`{word}`" for word in self.kind)

    @property
    def defaults(self) -> str:
        """Its values in the recipes, as the reference shows them."""
        tuned, paper = (
            {None: "unset", (): "none"}.get(value, str(value))
            for value in map(self.default, ("tuned", "paper"))
        )
        return tuned if tuned == paper else f"{tuned}, paper {paper}"


Text = partial(Key, str)
Names = partial(Key, [str])
Switch = partial(Key, bool)
Whole = partial(Key, int, at_least=0)
Positive = partial(Key, int, at_least=1)
Amount = partial(Key, float, at_least=0)
Share = partial(Key, float, at_least=0, below=1)

# fmt: off
KEYS = {
    "task": Key(TASKS, "What to learn. Unset, it follows from the labels of a `.ts` or `.arff` file."),
    "effort": Key(EFFORTS, "`quick` fits the closed forms alone, in seconds; `normal` trains networks too; `thorough` trains more of them, for longer, and adds a pre-trained model to a forecaster or imputer. The same as `--effort`.", "normal"),
    "seed": Whole("The only source of randomness.", 0),

    "data.name": Text("A named data set, such as `JapaneseVowels`."),
    "data.root": Text("Where named data sets are looked up. Unset: `TST_DATA_DIR`, else the cache."),
    "data.train": Text("The training file or folder; the same as `--data`."),
    "data.test": Text("The test file or folder; the same as `--test`."),
    "data.validation": Text("Your own validation data, which is never trained on; the same as `--validation`."),
    "data.labels": Text("A file of labels that stands apart from the samples: one per sample in order, or a table with their ids."),
    "data.test_labels": Text("The same, for the test file."),
    "data.unlabelled": Text("A further file of samples to learn from without labels."),
    "data.layout": Key(("long", "rows"), "Whether a table's row is a time step (`long`) or a sample (`rows`)."),
    "data.channels": Names("The columns to use. Unset: every column of measurements. For a file without names, their numbers, or a name for each."),
    "data.id_column": Text("The column that says which series a row belongs to, or several with commas between. Empty: there is none."),
    "data.variable_column": Text("The column that names the channel of each row's value, such as its variable or station. With several values per row, the channels are called `NAME/COLUMN`. Empty: there is none."),
    "data.time_column": Names("The column, or columns, that hold the time. Empty: there is none."),
    "data.target_column": Names("The column of labels, the columns of regression targets, or the channels to forecast. -1 is the last column."),
    "data.remaining_life": Positive("For series that run to failure: labels each step with the steps left, up to this many."),
    "data.group_column": Text("The column of subjects, machines or sites. None is split between training and validation. Unset: for labelled recordings, one that is named so and is constant in each. Empty: there is none."),
    "data.known_columns": Names("In forecasting, inputs whose future is known, such as prices or holidays.", ()),
    "data.static_columns": Names("Columns with one number or category per series, as further inputs.", ()),
    "data.kinds": Names("How channels are imputed, as `CHANNEL=KIND`: `angle`, `meter` (cumulative), `state` or `plain`. Others are judged by their values.", ()),
    "data.bounds": Names("Hard limits that fills, forecasts and their quantiles keep to, as `CHANNEL=LOW:HIGH`. Either side may be empty, as in `flow=0:`. No reading within a given limit counts as wild.", ()),
    "data.quality_columns": Names("Columns of quality flags, as `CHANNEL=COLUMN`. A reading whose flag is not 0 counts as missing, and the flags are no channel.", ()),
    "data.missing_value": Names("Further numbers or words that mean missing, such as `-1`. `COLUMN=99` holds for one column. Where it gives no number, codes such as -999 are detected. Empty: no number or label is a code."),
    "data.detection_limit": Key(("limit", "half"), "What a cell such as `<0.5` counts as: that limit, or half of it. It is never filled."),
    "data.decimal": Key((".", ","), "The decimal mark, for files that leave it open, as `1,234` does."),
    "data.day_first": Switch("Whether `01/02/2024` is 1 February, for files that leave it open."),
    "data.timezone": Text("The zone of times without an offset, such as `Europe/Rome`."),
    "data.step": Text("Puts the readings on steps of this length, such as `1h`: numbers by their mean, and states by their last value. Unset: the step that the times keep to, or one that suits their pace. Empty: each row is a step."),
    "data.duplicates": Key(("refuse", "keep", "mean"), "Rows with the same id and time: refused, kept as successive steps, or averaged.", "refuse"),
    "data.encoding": Text("The code page of text that is not Unicode, such as `cp1251`."),
    "data.sheet": Text("The sheet to read, in a workbook with several."),
    "data.window": Positive("Steps of a long series that the model looks at."),
    "data.horizon": Positive("Steps forecast after the window."),
    "data.stride": Positive("An epoch, and validation, take one example in this many. Unset: enough for about 20 epochs of sliding windows, or 10 of very many samples."),
    "data.max_steps": Positive("Use only the first this many steps of each sample. Of long series, only the training file is cut."),
    "data.test_fraction": Share("Share held out for testing when there is no test file. Unset: 0.15 of a long series, up to a third of a short one that is forecast, and no whole samples."),
    "data.label_fraction": Key(float, "Share of the training and validation labels that is used. The other samples count as unlabelled.", 1.0, at_least=0.0001, at_most=1),
    "data.scaling": Key(("standard", "minmax", "size", "step", "none"), "How channels are scaled, from the training part's statistics. `size` divides without centring, which keeps small series precise among large ones. `step` standardises each step of labelled samples on its own; unset, it is tried where they share one large shape.", None, "standard"),
    "data.scale_targets": Switch("Whether regression targets are standardised for training.", True, False),
    "data.root_targets": Switch("A regressor learns its targets' square roots, and still answers in their own units. Unset: on folds, for skewed amounts, unless a quick trial does clearly worse with roots.", None, False),

    "validation.split": Key(("stratified", "random", "time", "group", "ends"), "How whole samples are held out. Unset: by group where there are groups, else by time where samples overlap or share their times, or have timestamps and no classes; else stratified for classes, else random. Long series are split by time, or, to forecast many, at their own `ends`."),
    "validation.fraction": Share("Share of the training data that is held out to choose the best epoch. Above 0, it takes the place of folds.", None, 0.2),
    "validation.every": Whole("Epochs between validations; with 0 the last epoch is kept. Unset: 1, or a tenth of the stage with `train.folds`; but 0 for an imputer, and for a classifier on folds.", None, 1),
    "validation.tolerance": Amount("The best epoch is the last whose validation loss is within this share of the lowest. Unset: 0, or more where a few labelled samples make that loss noisy.", None, 0.0),

    "model.pretrained": Text("A pre-trained model that joins a forecaster's or imputer's blend: `hf://amazon/chronos-2`, or a folder with its files. `none` leaves it out. Unset: that one if the effort is `thorough`.", None, "none"),
    "model.network": Switch("Whether the model has a network beside its closed forms. Unset: yes, unless the effort is `quick`, or a forecaster has too little data for one."),
    "model.d_model": Key(int, "Width of the encoder.", None, 128, at_least=2),
    "model.num_heads": Positive("Attention heads; must divide `d_model`.", None, 16),
    "model.num_blocks": Positive("Encoder blocks.", None, 3),
    "model.d_ff": Positive("Width of the feed-forward layers.", None, 256),
    "model.dropout": Share("Dropout rate.", None, 0.1),
    "model.activation": Key(("gelu", "relu"), "The activation function.", None, "gelu"),
    "model.norm": Key(("batch", "layer"), "BatchNorm or LayerNorm.", None, "batch"),
    "model.positions": Key(("learned", "sinusoidal"), "The positional encoding.", None, "learned"),
    "model.input": Key(("linear", "conv", "conv_qk", "shapes", "multiscale", "pyramid", "spectrum"), "How steps become tokens: a projection; a convolution; a convolution for queries and keys only; the shapes, levels and sizes of patches at six dilations; pooled convolutions at four dilations; the same at four resolutions, which is far cheaper; or the peaks among the lowest `kernel` / 2 frequencies of `kernel` × `dilation` steps.", None, "linear"),
    "model.kernel": Positive("Taps of the input convolution."),
    "model.stride": Positive("Steps per token, for any `input` but `linear` and `conv_qk`."),
    "model.dilation": Positive("Steps between taps; the largest of several for `shapes`, `multiscale` and `pyramid`."),
    "model.head": Key(("flat", "pool", "cosine", "last"), "What a classifier or regressor reads: all tokens side by side; their mean; their mean and three slow cosine components, which tell early from late; or the last token.", None, "flat"),
    "model.forecast_head": Key(("corrected", "direct", "steps"), "Corrects a closed-form forecast, with intervals; forecasts straight from the window, with a linear skip path; or restores the hidden horizon.", None, "steps"),
    "model.fill": Key(("zeros", "interpolation", "autoregression", "linear"), "Hidden cells become 0; or the model corrects their interpolation; or it corrects a vector autoregression's fill, with intervals. `linear` now means `autoregression`.", None, "zeros"),
    "model.instance_norm": Key(("none", "centre", "standard"), "Centres, or standardises, each sample's channels. Per-step outputs are mapped back.", None, "none"),
    "model.shared_channels": Switch("Runs each channel alone through the same weights (imputation and forecasting).", None, False),
    "model.closed_form": Switch("A classifier or regressor adds ridge regressions on the values and on random features, and a forecaster adds the classical forecasters, weighted as held-out data shows best. Unset: with `train.folds`, and for forecasters.", None, False),
    "model.features": Whole("About how many features of shapes and quantiles those regressions read. Unset: 7,680, or fewer with over 3,000 samples. 0 now means 7,680."),
    "model.calendar": Switch("The network, and a regressor's closed form, also read the time of day, week and year from the timestamps. Given data without any, it does without. Unset: for imputers and forecasters."),
    "model.attention_window": Whole("A token attends to those at most this far away, which makes time linear in length. 0: to all.", 0),
    "model.max_length": Positive("The longest sample that the model takes. Unset: the longest in the run's files; on folds, rounded up if their lengths are uneven. Unlabelled samples over 1.5 times the longest labelled one do not count, and are cut. For a forecaster, the horizon and the steps before it that the network reads."),
    "model.dtype": Key(("float32", "bfloat16"), "Precision of an encoder's matrix products. In training, weights, statistics and loss stay float32. Unset: float32, but bfloat16 for a pre-trained model where the hardware has it."),
    "model.remat": Switch("Recomputes blocks in the backward pass to save memory. Unset: when a batch would not fit."),

    "mask.kind": Key(("geometric", "bernoulli", "mixed", "outages"), "Hides runs; single cells; a per-sample mix of rates and gap lengths; or that mix with long outages, some like the data's own.", None, "geometric"),
    "mask.rate": Key(float, "Share of cells hidden by `geometric` and `bernoulli`. Unset: 0.15, or 0.3 to pre-train a classifier or regressor with the `masked` objective.", None, 0.15, at_least=0.001, below=1),
    "mask.final_rate": Key(float, "Hardens the masks: their rate moves to this one over the stage.", at_least=0.001, below=1),
    "mask.mean_length": Key(float, "Mean length of a `geometric` run. Unset: 3, or longer for such pre-training.", None, 3.0, at_least=1),
    "mask.shared": Switch("Hides the same steps in all channels.", False),
    "mask.hide_channels": Names("Transduction: hides these channels whole, and nothing else. Names, or numbers from 0.", ()),
    "mask.keep_channels": Names("Channels that random masks never hide.", ()),

    "augment.warp": Amount("Strength of random time warps of labelled samples.", None, 0.0),
    "augment.scale": Amount("Strength of random scaling of their channels.", None, 0.0),
    "augment.speed": Amount("For regression targets that are rates, such as a pulse: strength of replaying samples faster or slower, which multiplies their targets alike.", 0.0),
    "augment.adapt": Share("A classifier's warps and scaling grow weaker while its training loss is above this share of chance's. 0: never. Unset: 0.35, or 0.1 with 1,000 samples or more.", None, 0.0),
    "augment.rate": Key(float, "Share of the samples in a batch that are warped and scaled. Unset: 0.8 with `train.folds`, else 0.5.", None, 0.5, at_least=0, at_most=1),

    "pretrain.epochs": Whole("Epochs of pre-training; 0 skips it. Unset: as many as the effort allows, if `pretrain.always` is true, or if there is unlabelled data and the model is no classifier.", None, 0),
    "pretrain.stride": Positive("An epoch of it takes one example in this many. Unset: `data.stride`, or 1 if it is contrastive; more if the examples are very many."),
    "pretrain.always": Switch("A classifier or regressor pre-trains on its own samples, even without unlabelled ones. Unset: no.", None, False),
    "pretrain.objective": Key(("masked", "contrastive"), "Restores hidden cells; or also learns which samples are alike. Unset: `contrastive` for the `pretraining` task, and for classifiers and regressors that have unlabelled data.", None, "masked"),
    "pretrain.optimizer": Key(OPTIMIZERS, "Its optimizer. Unset: that of `train`, but `muon` with unlabelled data or `pretrain.always`."),
    "pretrain.dropout": Share("Its dropout. Unset: that of `model`, but 0 with unlabelled data or `pretrain.always`."),
    "pretrain.learning_rate": Amount("Its learning rate. Unset: that of `train`."),
    "pretrain.fraction": Key(float, "Share of the training and unlabelled samples that it uses.", 1.0, at_least=0.0001, at_most=1),
    "pretrain.init_from": Text("A workdir or saved model whose encoder and scaling this run starts from."),

    "train.epochs": Positive("Epochs of the task's own stage.", None, 100),
    "train.batch_size": Positive("The global batch, whatever the number of devices.", None, 128),
    "train.optimizer": Key(OPTIMIZERS, "The optimizer. `muon` is Optax's Muon for the encoder's matrices, and AdamW for the rest.", None, "radam"),
    "train.learning_rate": Amount("The learning rate, at its peak.", None, 1e-3),
    "train.schedule": Key(("cosine", "constant"), "Warm-up then cosine decay, or constant.", "cosine", "constant"),
    "train.decay_at": Key([float], "Step decay: shares of a `constant` stage at which the rate drops tenfold.", (), at_least=0, below=1),
    "train.weight_decay": Amount("Decoupled weight decay on the weight matrices. Contrastive pre-training before another task takes at most 0.1.", None, 0.0),
    "train.clip_norm": Amount("Largest gradient norm; 0 turns clipping off.", 4.0),
    "train.label_smoothing": Share("Label smoothing, for classification.", 0.1, 0.0),
    "train.class_weight": Key(("none", "balanced"), "`balanced` makes each class count alike, however rare, so probabilities are those of equally common classes.", "none"),
    "train.huber_delta": Amount("Scaled errors beyond this count linearly, not squared, in every stage. 0: never.", None, 0.0),
    "train.self_training": Switch("A classifier's closed form guesses the classes of unlabelled samples, and learns from those too. Unset: with unlabelled data and up to 3,000 labels.", None, False),
    "train.freeze_encoder": Switch("Trains the head alone; the encoder's weights and statistics stay fixed.", False),
    "train.patience": Whole("Stops a stage after this many epochs without a better validation loss. 0: never. Unset: with `train.folds`, where epochs are validated.", None, 0),
    "train.folds": Whole("Classifiers or regressors that train side by side, each validated on its own fold or all on `data.validation`, and are averaged. 0: none. Unset: 4, or 8 when thorough, unless `validation.fraction` is above 0 or `train.ensemble` above 1.", None, 0),
    "train.refit": Switch("Trains again, on training and validation data, for the chosen number of epochs; with `train.folds`, each member goes on briefly with all the data. Unset: yes, with labels."),
    "train.catch_up": Switch("Once scored, an imputer or forecaster goes on briefly with the whole file, its held-out parts too. Unset: yes, unless `train.refit` is true.", None, False),
    "train.ensemble": Positive("Without `train.folds`: classifiers or regressors that are refitted, each from its own random start, and averaged. Unset: 3 where there is such a refit.", None, 1),

    "finetune.blocks": Whole("How many of the last blocks of `model.pretrained` learn from the training data, with its output layers. With all of them, 12 in Chronos-2, the whole model does.", 0),
    "finetune.steps": Positive("Steps of that fine-tuning.", 100),
    "finetune.learning_rate": Amount("Its learning rate, which falls to 0.", 3e-5),

    "checkpoint.every_seconds": Amount("Least time between checkpoints; 0 saves after every epoch.", 60.0),
}
# fmt: on
