"""Training from Python."""

import functools
import logging
from collections.abc import Mapping
from typing import Any

from ml_collections import ConfigDict

from tst_jax import checkpoint, files
from tst_jax.config import checked, load_config
from tst_jax.experiment.plan import Plan, make_plan
from tst_jax.experiment.run import Observer, Result, run
from tst_jax.experiment.sources import read_sources
from tst_jax.experiment.workdir import Earlier, Workdir
from tst_jax.model.api import Model
from tst_jax.report import page
from tst_jax.training import devices, hosts

log = logging.getLogger(__name__)


def train(
    config: str | ConfigDict | Mapping[str, Any] = "default",
    data: Any = None,
    labels: Any = None,
    *,
    task: str | None = None,
    test: Any = None,
    unlabelled: Any = None,
    workdir: files.PathLike | None = None,
    validation: Any = None,
    groups: Any = None,
    effort: str | None = None,
) -> Model:
    """Runs what `tst-jax train` runs, and returns the model.

    `config` is a name such as `"pm25:paper"`, a ConfigDict, or a dict of changes to the default
    such as `{"train.epochs": 5}`. `data`, `test`, `validation` and `unlabelled` are paths or
    objects, as for `Model.predict`; `test` and `validation` may also be pairs of samples and
    labels. `groups` has each sample's subject or site, none of which is split.
    Without a `workdir`, nothing is written.
    """
    changes = {key: value for key, value in (("task", task), ("effort", effort)) if value}
    resolved = checked(load_config(config) if isinstance(config, str) else config, changes)
    objects = data, labels, test, unlabelled, validation, groups
    plan, result = carry_out(resolved, workdir, lambda _: None, *objects)
    if workdir is not None:
        report(plan, result, workdir)
    return Model(result.model)


def carry_out(
    config: ConfigDict, workdir: files.PathLike | None, observe: Observer, *objects: Any
) -> tuple[Plan, Result]:
    earlier = Workdir(workdir).earlier(config) if workdir else Earlier()
    sources = read_sources(config, *objects, earlier=earlier)
    devices.use_all_cores()
    plan = make_plan(config, sources, earlier)
    return plan, run(plan, workdir, observe, functools.partial(page.rehearse, plan))


def report(plan: Plan, result: Result, workdir: files.PathLike) -> None:
    path = checkpoint.locate(workdir) / "report.html"
    if hosts.is_lead() and not files.exists(path):
        try:
            files.write(path, page.render(plan, result, path.parent))
        except Exception as error:  # a picture must never cost a trained model
            log.warning("The model is saved, but report.html could not be made: %r", error)
