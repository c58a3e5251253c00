"""What earlier releases saved, turned into today's form. Nothing else knows of those releases.

Each step goes by content and not by version number, since pickles have none, and since a later
release could still train some models of an earlier one.
"""

import logging
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import PyTree

from tst_jax.config import checked, flatten, from_section
from tst_jax.config.keys import RETIRED
from tst_jax.core import saved
from tst_jax.core.model import Fitted, State
from tst_jax.core.network import CLOSED_FORM, Network, Restorer
from tst_jax.core.saved import Arrays, Record
from tst_jax.corpus.reader import is_corpus
from tst_jax.jobs.detect.detector import DetectorState
from tst_jax.jobs.forecast.members import BlendedState, ForecastCalibration, ForecasterState
from tst_jax.jobs.forecast.network import CorrectedRidge, Extrapolator, StepsAhead
from tst_jax.jobs.impute.channels import Kinds, Ranges, Sum
from tst_jax.jobs.impute.filling import GapCalibration, ImputerState, distance_classes
from tst_jax.jobs.impute.network import ImputerNetwork, VectorAutoregression
from tst_jax.jobs.label.classification import ClassifierState
from tst_jax.jobs.label.members import Predictor, RandomFeatures
from tst_jax.jobs.label.regression import RegressorState
from tst_jax.migrations.weights import KernelFeatures, LaggedRegression, UnblendedState
from tst_jax.nn import TimeSeriesTransformer
from tst_jax.series.scaling import Scaler
from tst_jax.series.time import TimeAxis
from tst_jax.training.loop import BLEND, OTHER_MEMBERS, ensemble, members_of

log = logging.getLogger(__name__)

# Keys that are newer than a release, with the values by which its runs went.
ADDED = {
    "effort": "normal",
    "data.root_targets": False,
    "model.network": True,
    "model.calendar": False,
    "model.closed_form": False,
    "model.features": 0,
    "augment.adapt": 0.0,
    "pretrain.always": False,
    "pretrain.objective": "masked",
    "train.folds": 0,
    "train.catch_up": False,
    "train.self_training": False,
    "validation.every": 1,
}
SPLIT_FROM = {"pretrain.optimizer": "train.optimizer", "pretrain.dropout": "model.dropout"}
# Keys that had a fixed default in a release, and are now left to sizing.
ONCE_FIXED = {"mask.rate", "mask.mean_length", "model.calendar", "train.optimizer"}


def upgrade(arrays: Arrays, record: Record) -> tuple[Arrays, Record]:
    """Returns a model or a checkpoint of any format in today's."""
    if "reading" in record:
        record = _with_schema(record)
    if "architectures" in record:
        return saved.to_record(_model(arrays, record))
    if "step" in arrays:
        return _checkpoint(arrays, record)
    return arrays, record


def upgrade_config(flat: Mapping[str, Any]) -> dict[str, Any]:
    """Returns a saved config with the keys that it lacks. One written by hand is left as it is."""
    by_a_run = flat.get("model.remat") is not None and "checkpoint.every_seconds" in flat
    if not by_a_run:
        return dict(flat)
    flat = {"model.pretrained": "none", **flat}
    if "effort" in flat:
        return flat
    # These always read the calendar, whatever the key said.
    imputes = (flat.get("task"), flat.get("model.fill")) == ("imputation", "linear")
    forecasts = (flat.get("task"), flat.get("model.forecast_head")) == ("forecasting", "corrected")
    added = ADDED | {key: flat.get(source) for key, source in SPLIT_FROM.items()}
    contrasts = flat.get("pretrain.objective") == "contrastive"
    added["pretrain.stride"] = 1 if contrasts else flat.get("data.stride")
    return added | dict(flat) | ({"model.calendar": True} if imputes or forecasts else {})


def _quietly_checked(flat: Mapping[str, Any]) -> dict[str, Any]:
    """Returns a saved config as today's, without the notes that a user's own keys would get."""
    flat = upgrade_config(flat)
    retired = {key: now for (key, then), now in RETIRED.items() if flat.get(key) == then}
    return flatten(checked(flat, retired))


class Run(NamedTuple):
    """A workdir's own two files, and what else a run needs to go on there."""

    config: dict[str, Any]
    record: dict[str, Any]  # the data's checksums, and the keys that were `sized`
    reading: dict[str, Any]
    network: Callable[[Network], Network]


def upgrade_run(config: Mapping[str, Any], record: Mapping[str, Any]) -> Run:
    """Returns the contents of a config.json and a data.json of any release in today's form."""
    upgraded = _quietly_checked(config)
    sized = {*record.get("sized", upgraded)}
    if "model.pretrained" not in config:
        sized |= {"model.pretrained", "model.dtype"}
    if "effort" not in config:
        sized |= upgraded.keys() - config.keys() | ONCE_FIXED
    record = {"train": None, "validation": None, **record, "sized": sized}
    if record.get("format_version", 0) < 4:
        record.pop("parent", None)  # whose arrays were laid out otherwise
    reading = {}
    if "data.step" not in config:
        del upgraded["data.step"]  # the user may empty it, to go on with uneven rows as steps
        sized.discard("data.step")
        labelled = config["task"] in ("classification", "regression")
        if labelled and not (config["data.window"] or is_corpus(config["data.train"])):
            reading["data.step"] = ""  # a recording's rows were its steps
            sized.add("data.step")
    if "version" not in record:
        if config.get("data.group_column") is None and not is_corpus(config["data.train"]):
            reading["data.group_column"] = ""  # groups were not looked for
            sized.add("data.group_column")
        if config["data.horizon"]:  # the checksums left out wild readings, and knew no local clock
            checksums = {role: x for role, x in record.items() if isinstance(x, str)}
            record |= {role: x.partition(" checksum")[0] for role, x in checksums.items()}

    def network(today: Any) -> Network:
        filler = today.filler
        if isinstance(today, CorrectedRidge) and "model.pretrained" not in config:
            return today.clone(dynamic=False)
        if config["model.fill"] != "linear" or not isinstance(filler, VectorAutoregression):
            return today
        return today.clone(filler=LaggedRegression(filler.channels, filler.season, filler.cycles))

    return Run(upgraded | reading, record, reading, network)


def upgrade_variables(variables: PyTree) -> PyTree:
    """Returns a network's variables with the closed forms beside its statistics, not among them."""
    variables = dict(variables)
    if "centre" in variables.get(CLOSED_FORM, {}):
        variables[BLEND] = variables.pop(CLOSED_FORM)
    if OTHER_MEMBERS in variables:
        variables[OTHER_MEMBERS] = upgrade_variables(variables[OTHER_MEMBERS])
    statistics = dict(variables.pop("batch_stats", {}))
    fit = dict(statistics.pop("linear", {}))
    if fit and "levels" not in fit:
        trust = fit.pop("trust")
        if "means" in fit and "params" in variables:  # a forecaster's is folded into its head
            head = dict(variables["params"]["head"])
            but_the_spread = trust ** np.array([1, 1, 0], "f")
            for layer, factor in {"direct": trust, "out": but_the_spread}.items():
                head[layer] = {name: x * factor for name, x in head[layer].items()}
            variables["params"] = variables["params"] | {"head": head}
    if fit:
        variables[CLOSED_FORM] = {"ridge" if "means" in fit else "fill": fit}
    return variables | ({"batch_stats": statistics} if statistics else {})


def _checkpoint(arrays: Arrays, record: Record) -> tuple[Arrays, Record]:
    """An ensemble's members were refitted in turn. Those begun now go on side by side."""
    best = {name: upgrade_variables(x) for name, x in arrays["best"].items()}
    variables = upgrade_variables(arrays["variables"])
    stage = record["stage"]
    positions = dict(record["positions"])
    if stage.startswith("refit_"):
        position = positions.pop(stage)
        del best[stage]
        stage = "refit" if "refit" in positions else "train"
        done = [stage, *sorted(name for name in positions if name.startswith("refit_"))]
        rows = [row for name in done for row in positions.pop(name)["history"]]
        rows += position["history"]
        history = [row | {"stage": stage, "epoch": i} for i, row in enumerate(rows, start=1)]
        positions[stage] = position | {"history": history}
        finished = [members_of(best.pop(name))[0] for name in done]
        best[stage] = variables = ensemble([*finished, variables])
    arrays = {"variables": variables, "moments": arrays["moments"], "best": best}
    return arrays, {**record, "stage": stage, "positions": positions}


def _with_schema(record: Record) -> Record:
    """Uneven rows were successive steps, as were a recording's. Only forecasters were local."""
    reading = record["reading"]
    period, *slots = reading.get("timetable") or [""]
    axis = TimeAxis(*reading.get("timing") or ())._replace(period=period, slots=tuple(slots))
    recordings = reading["task"] in ("classification", "regression") and not reading.get("window")
    schema = reading | {
        "names": record["channels"],
        "axis": axis if reading.get("timing") else None,
        "step": "" if recordings or not (axis.regular or slots) else None,
        "local_clock": reading.get("timetable") is not None,
    }
    return {"schema": schema} | {key: x for key, x in record.items() if key != "reading"}


def _model(arrays: Arrays, record: Record) -> Fitted:
    config = checked(_quietly_checked(record["config"]))
    schema = saved.schema_of(arrays, record)
    by_channel = schema.statistics.scaler(config.data.scaling.replace("step", "standard"))
    scaler = Scaler(**arrays["step_scaler"]) if "step_scaler" in arrays else by_channel
    states = {
        name: State(
            network=_network(architecture, arrays["variables"][name], _kinds(record)),
            variables=upgrade_variables(arrays["variables"][name]),
        )
        for name, architecture in record["architectures"].items()
    }
    model = Fitted(schema, scaler, config, states["task"])
    model = model.with_state(pretrained=states.get("reconstruction"))
    if isinstance(model.network, Predictor):
        return _labeller(model, arrays, record)
    if model.network.horizon:
        return _forecaster(model, arrays, record)
    return _imputer(model, arrays, record)


def _network(fields: Record, variables: PyTree, kinds: Kinds) -> Network:
    """Returns the network of an "architecture", which was one flat record for all jobs."""
    fields = {name: tuple(x) if isinstance(x, list) else x for name, x in fields.items()}
    channels, length, horizon = fields["channels"], fields["max_length"], fields["horizon"]
    seasons, cycles, angles = (fields.get(name, ()) for name in ("seasons", "cycles", "angles"))
    season = next((season for season in seasons if season < length), 1)
    filler: Any = LaggedRegression(channels, season, cycles) if fields["fill"] == "linear" else None
    if fields["fill"] == "autoregression" and fields["head"] != "corrected":
        radians = tuple(variables["batch_stats"]["linear"]["radians"][list(angles)].tolist())
        filler = VectorAutoregression(
            channels, length, season, cycles, angles, radians, tuple(kinds.meters)
        )
    encoder = from_section(
        TimeSeriesTransformer, fields, stem=fields["input"], kernel_size=fields["kernel"]
    )
    network = Network(
        encoder=encoder if fields.get("network", True) else None,
        channels=channels,
        length=length,
        horizon=horizon,
        marks_gaps=fields["fill"] != "zeros",
        filler=filler,
        instance_norm=fields["instance_norm"],
        shared_channels=fields["shared_channels"],
    )
    if fields["outputs"]:
        dated = fields.get("dated", False)
        head = {"outputs": fields["outputs"], "pooling": fields["head"]}
        return network.as_kind(Predictor, dated=dated, cycles=cycles if dated else (), **head)
    if fields["head"] == "corrected":
        roles = {"known": fields["known"], "relative": fields["relative"], "seasons": seasons}
        targets = fields["targets"] or tuple(range(channels))
        return network.as_kind(CorrectedRidge, cycles=cycles, targets=targets, **roles)
    if horizon:
        return network.as_kind(StepsAhead if fields["head"] == "steps" else Extrapolator)
    if filler:
        return network.as_kind(ImputerNetwork, cycles=cycles)
    return network.as_kind(Restorer, contrastive=fields.get("summarises", False))


def _kinds(record: Record) -> Kinds:
    """In format 2, angles were in degrees, and meters went straight."""
    kinds = record.get("kinds", {})
    angles, meters = (len(kinds.get(name, ())) for name in ("angles", "meters"))
    return Kinds(**{"circles": [(0, 360)] * angles, "rates": [0] * meters} | kinds)


def _labeller(model: Fitted, arrays: Arrays, record: Record) -> Fitted:
    baseline = record["baseline"]
    of_kernels = "kernels" in model.state.variables.get(BLEND, {})
    features = KernelFeatures() if of_kernels else RandomFeatures()
    if record["classes"]:
        import pandas as pd

        classes = [pd.Interval(**x) if isinstance(x, dict) else x for x in record["classes"]]
        learnt = {"commonest": baseline["class"], "class_weights": baseline.get("weights", ())}
        return model.as_kind(ClassifierState, features=features, classes=classes, **learnt)
    return model.as_kind(
        RegressorState,
        features=features,
        target_scaler=Scaler(**arrays["target_scaler"]),
        roots=model.config.data.root_targets,
        mean=np.array(baseline["mean"]),
        limits=np.array(baseline["limits"]) if "limits" in baseline else None,
    )


def _forecaster(model: Fitted, arrays: Arrays, record: Record) -> Fitted:
    architecture = record["architectures"]["task"]
    targets = list(architecture.get("targets") or range(model.network.channels))
    learnt = {
        "targets": targets,
        "seasons": architecture.get("seasons", ()),
        "repeat": record["baseline"]["season"],
    }
    fit = arrays.get("calibration")
    if architecture.get("history"):
        return model.as_kind(BlendedState, calibration=ForecastCalibration(**fit), **learnt)  # type: ignore[arg-type]
    if not fit:
        return model.as_kind(ForecasterState, **learnt)
    widths = fit["widths"][distance_classes(1 + np.arange(model.network.horizon))]
    return model.as_kind(
        UnblendedState, calibration={"errors": fit["errors"][targets], "widths": widths}, **learnt
    )


def _imputer(model: Fitted, arrays: Arrays, record: Record) -> Fitted:
    ranges = arrays.get("ranges")
    if ranges:  # in 0.1.0, every fence was one width beyond the usual range
        low, high = ranges["usual"]
        ranges = Ranges(**{"outer": np.stack([2 * low - high, 2 * high - low])} | ranges)
    fit = arrays["variables"]["task"].get("batch_stats", {}).get("linear", {})
    calibration = arrays.get("calibration")
    learnt = {
        "seasons": record["architectures"]["task"].get("seasons", ()),
        "kinds": _kinds(record),
        "ranges": ranges,
        "sums": [Sum(*total) for total in record.get("sums", ())],
        "unseen_hours": record.get("unseen_hours", ()),
        "gap_lengths": record["baseline"].get("gaps", ()),
        "correction_weight": fit["trust"] if "warm_up" in fit else 1.0,
        "calibration": GapCalibration(**calibration) if calibration else None,
    }
    if arrays.get("detector"):
        return model.as_kind(DetectorState, detectors=arrays["detector"], **learnt)
    return model.as_kind(ImputerState, **learnt)
