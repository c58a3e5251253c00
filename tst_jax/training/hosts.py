"""The hosts of a run: how they meet, agree and fail. All must call these at the same points."""

import contextlib
import itertools
import json
import time
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jaxtyping import PyTree

from tst_jax import waiting
from tst_jax.errors import InputError, TrainingStopped, listing

HEARTBEAT_SECONDS = 60  # how long hosts wait for one that has gone silent
JOINING_SECONDS, MEETING_SECONDS, PARTING_SECONDS = 600, 3600, 20
FAILED = "tst_jax/failed/"

_meetings = itertools.count()


def join(coordinator: str | None, num_processes: int | None, process_id: int | None) -> None:
    """Starts JAX's distributed runtime. Without a coordinator, JAX looks for the cluster."""
    # The run handles SIGTERM itself, by saving and stopping.
    jax.config.update("jax_enable_preemption_service", False)
    # On JAX 0.12, CPU hosts hang if one loads a step from the cache while another compiles it.
    jax.config.update("jax_enable_compilation_cache", False)
    on_loopback = (coordinator or "").startswith(("127.", "localhost:", "[::1]"))
    with waiting.announced("all hosts to start"):
        jax.distributed.initialize(
            coordinator,
            num_processes,
            process_id,
            cluster_detection_method="deactivate" if coordinator else None,
            initialization_timeout=JOINING_SECONDS,
            coordinator_bind_address=coordinator if on_loopback else None,
            heartbeat_timeout_seconds=HEARTBEAT_SECONDS,
        )
        jax.devices()  # for which every host must be there
    meet("to start")
    on_any_host(False)  # CPU hosts allow 30 s for their first exchange, so it is made together


def is_lead() -> bool:
    """Whether this is the host that prints and writes results."""
    return jax.process_index() == 0


def meet(purpose: str, value: Any = None) -> list[Any]:
    """Each host's value, which is JSON. This is for the points that hosts reach far apart."""
    if (count := jax.process_count()) == 1:
        return [value]
    place, started, notices = f"tst_jax/meeting/{next(_meetings)}/", time.monotonic(), 1
    _post(place, value)
    while len(posted := _posted(place)) < count:
        for host, (kind, message) in _posted(FAILED).items():
            if len(_posted(place)) < count:
                error = InputError if kind == InputError.__name__ else TrainingStopped
                raise error(f"Host {host} stopped: {message}")
        absent, waited = listing(sorted({*range(count)} - {*posted})), time.monotonic() - started
        if waited > MEETING_SECONDS:
            raise TrainingStopped(
                f"Waited {waited:.0f} s in vain for host {absent} {purpose}. Look at its log, and "
                "run the same command on all hosts to go on."
            )
        if waited > (mark := notices * waiting.NOTICE_SECONDS):
            waiting.log.info("Still waiting for host %s %s, after %.0f s.", absent, purpose, mark)
            notices += min(notices, 8)
        time.sleep(min(0.01 + waited / 10, 1))
    return [posted[host] for host in range(count)]


def require_alike(facts: Mapping[str, Any]) -> None:
    """Unlike hosts would build unlike programs, or sum gradients that do not belong together."""
    leads, *others = meet("to read its data and plan", {k: repr(x) for k, x in facts.items()})
    for host, own in enumerate(others, start=1):
        for name in (name for name in leads | own if leads.get(name) != own.get(name)):
            raise InputError(
                f"The hosts differ in {name}: host 0 has {leads.get(name)}, and host {host} has "
                f"{own.get(name)}. Give all of them the same command, files and packages."
            )


def on_any_host(*flags: bool) -> list[bool]:
    """For each flag, whether any host raised it. This is quick, for hosts that are in step."""
    if jax.process_count() == 1:
        return list(flags)
    with exchanging():
        return multihost_utils.process_allgather(np.array(flags)).any(axis=0).tolist()


def from_lead(arrays: PyTree) -> PyTree:
    """The lead's, bit for bit, since unlike processors may round a fit differently."""
    if jax.process_count() == 1 or not jax.tree.leaves(arrays):
        return arrays
    leaves, structure = jax.tree.flatten(jax.tree.map(np.asarray, arrays))
    own = np.frombuffer(b"".join(leaf.tobytes() for leaf in leaves), np.uint8)
    with exchanging():
        leads = np.asarray(multihost_utils.broadcast_one_to_all(own), np.uint8)
    pieces = np.split(leads, np.cumsum([leaf.nbytes for leaf in leaves])[:-1])
    pairs = zip(pieces, leaves, strict=True)
    leaves = [x.copy().view(leaf.dtype).reshape(leaf.shape) for x, leaf in pairs]
    return jax.tree.unflatten(structure, leaves)


def exchanging() -> contextlib.AbstractContextManager:
    several = jax.process_count() > 1
    return waiting.announced("the other hosts") if several else contextlib.nullcontext()


def fail_together(error: BaseException) -> bool:
    """Tells the others, and says whether all have failed. If not, none can leave in order."""
    deadline = time.monotonic() + PARTING_SECONDS
    with contextlib.suppress(RuntimeError):  # the coordinator may be gone
        _post(FAILED, [type(error).__name__, str(error)])
        while time.monotonic() < deadline:
            if len(_posted(FAILED)) == jax.process_count():
                return True
            time.sleep(0.1)
    return False


def failures() -> list[str]:
    """What the hosts that stopped have said, as far as that can still be learnt."""
    with contextlib.suppress(RuntimeError):
        return [f"Host {host} stopped: {said}" for host, (_, said) in _posted(FAILED).items()]
    return []


def _post(place: str, value: Any) -> None:
    _client().key_value_set(f"{place}{jax.process_index()}", json.dumps(value))


def _posted(place: str) -> dict[int, Any]:
    entries = _client().key_value_dir_get(place)
    return {int(key.rpartition("/")[2]): json.loads(value) for key, value in entries}


def _client() -> Any:
    """The coordinator's keys and values. JAX has no public name for it, and Orbax uses this."""
    from jax._src import distributed

    return distributed.global_state.client
