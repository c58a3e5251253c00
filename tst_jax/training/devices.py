"""The one place that knows about devices and hosts."""

import contextlib
import functools
import gc
import operator
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
import psutil
import threadpoolctl
from jaxtyping import PyTree

AXIS = "devices"
MOST_CPU_DEVICES = 4  # beyond this, shards of a usual batch are too thin to pay for the exchanges
MOST_THREADS = 8  # beyond this, NumPy's threads wait for the interpreter
ACCELERATOR_POWER = 4  # a guess, and a low one, since small networks leave most of it idle
OWN_CGROUPS, CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
OWN_MAPPINGS, MOST_MAPPINGS = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")
NEW_EMITTERS = "xla_cpu_use_fusion_emitters"
RUNS_ONCE = {"xla_backend_optimization_level": 0}  # for programs that take longer to compile


_identity = jax.pmap(lambda tree: tree, AXIS)


@contextlib.contextmanager
def single_precision() -> Iterator[None]:
    """Models are float32, also in a program that has turned on JAX's 64-bit types."""
    with jax.enable_x64(False):
        yield


def use_all_cores() -> None:
    """Gives each core a CPU device, unless the user chose a number or JAX has already started."""
    chosen = "device_count" in os.environ.get("XLA_FLAGS", "")
    if chosen or jax.config.values["jax_num_cpu_devices"] > 0:
        return
    with contextlib.suppress(RuntimeError):
        jax.config.update("jax_num_cpu_devices", min(cores(), MOST_CPU_DEVICES))


def compile_sooner() -> None:
    """XLA's older CPU emitters compile in half the time. Later versions have only the new ones."""
    flags = os.environ.get("XLA_FLAGS", "")
    if jaxlib.__version__.startswith("0.10.") and NEW_EMITTERS not in flags:
        os.environ["XLA_FLAGS"] = f"{flags} --{NEW_EMITTERS}=false".strip()


def compiler_options(lengthy: bool) -> dict[str, Any]:
    """For a train step. The new emitters' code runs a third faster, which repays a lengthy run."""
    options: dict[str, Any] = {}
    if jax.default_backend() != "cpu":
        return options
    if jax.local_device_count() >= cores():  # no core is free to take a part of an operation
        options["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"
    if f"{NEW_EMITTERS}=false" in os.getenv("XLA_FLAGS", ""):
        options |= {NEW_EMITTERS: True} if lengthy else {"xla_backend_optimization_level": 1}
    return options


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def on_all_cores(function: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
    """`map` for NumPy code. Each thread has a core to itself, so BLAS starts none of its own."""
    with ThreadPoolExecutor(count := min(cores(), MOST_THREADS)) as pool, _blas().limit(limits=1):
        for first in range(0, len(items), 8 * count):  # so that few results wait in memory
            yield from pool.map(function, items[first : first + 8 * count])


_blas = functools.cache(lambda: threadpoolctl.ThreadpoolController().select(user_api="blas"))


def in_background(function: Callable[..., Any], *arguments: Any) -> Future:
    """Starts a call on a thread of its own."""
    pool = ThreadPoolExecutor(1)
    future = pool.submit(function, *arguments)
    pool.shutdown(wait=False)
    return future


def prefetched(prepare: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
    """Maps `prepare` over the items, with a thread working one item ahead."""
    ready = None
    for item in items:
        if ready:
            ready.result()  # calls may not overlap, since a stream's reader keeps state
        ahead = in_background(prepare, item)
        if ready:
            yield ready.result()
        ready = ahead
    if ready:
        yield ready.result()


def power() -> float:
    """Roughly how much faster than two CPU cores all the devices train small networks."""
    return jax.device_count() * (0.5 if jax.default_backend() == "cpu" else ACCELERATOR_POWER)


def memory_per_device() -> int:
    """Bytes that one device can use; CPU devices share what the host allows this process."""
    stats = jax.local_devices()[0].memory_stats() or {}
    host = min([psutil.virtual_memory().total, *_cgroup_limits()])
    return stats.get("bytes_limit") or host // jax.local_device_count()


def _cgroup_limits() -> Iterator[int]:
    """Those of a container or a Slurm job: of its own group and each above it, in both versions."""
    for line in os.fsdecode(OWN_CGROUPS.read_bytes()).splitlines() if OWN_CGROUPS.exists() else ():
        _, controllers, path = line.split(":", 2)
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        for group in (Path(path.lstrip("/")), *Path(path.lstrip("/")).parents):
            with contextlib.suppress(OSError, ValueError):  # absent, or "max"
                yield int((CGROUPS / controllers / group / name).read_text())


def make_room_for_programs(share: float = 0.6) -> None:
    """Drops JAX's compiled programs once they take this share of the memory mappings allowed.

    On a CPU each takes hundreds, and a process that runs out, as in a long search, crashes.
    """
    with contextlib.suppress(OSError):  # only Linux has the limit
        if OWN_MAPPINGS.read_bytes().count(b"\n") > share * int(MOST_MAPPINGS.read_text()):
            jax.clear_caches()
            gc.collect()


def _first_replica(tree: PyTree) -> PyTree:
    """A copy of one replica. Indexing a device array instead would make the hosts communicate."""

    def first(x: jax.Array | np.ndarray) -> np.ndarray:
        shard = x.addressable_shards[0].data if isinstance(x, jax.Array) else x[:1]
        return np.array(shard).reshape(x.shape[1:])

    return jax.tree.map(first, tree)


@dataclass(frozen=True)
class Layout:
    """Where an ensemble's members train. They take turns, in waves that fill the devices.

    Each has a device to itself and exchanges nothing or, if there are far more devices than
    members, spans them all with a share of each batch.
    """

    members: int = 1

    @property
    def apart(self) -> bool:
        few = jax.process_count() == 1 and jax.device_count() <= 2 * self.members
        return few and self.members > 1

    @property
    def axis_name(self) -> str | None:
        return None if self.apart else AXIS

    @property
    def waves(self) -> np.ndarray:
        """The member on each local device in each wave. Spare devices repeat the first ones."""
        local = jax.local_device_count()
        if not self.apart:
            return np.repeat(np.arange(self.members)[:, None], local, axis=1)
        return np.resize(np.arange(self.members), (-(-self.members // local), local))

    def per_device(self, batch_size: int) -> int:
        return batch_size if self.apart else -(-batch_size // jax.device_count())

    def spread(self, trees: Sequence[PyTree]) -> list[PyTree]:
        """From a tree per member to one per wave, with a local device axis."""
        return [jax.tree.map(lambda *x: np.stack(x), *(trees[i] for i in w)) for w in self.waves]

    def place(self, trees: Sequence[PyTree]) -> list[PyTree]:
        """The same, laid out like the results of `pmap`, so that it compiles once for both."""
        return list(map(_identity, self.spread(trees)))

    def collect(self, waves: Sequence[PyTree]) -> list[PyTree]:
        """Undoes `spread`, into copies on the host."""
        if not self.apart:
            return list(map(_first_replica, waves))
        members = (
            jax.tree.map(operator.itemgetter(device), wave)
            for wave in jax.tree.map(np.array, list(waves))
            for device in range(jax.local_device_count())
        )
        return list(members)[: self.members]

    def shares(self, batches: Sequence[np.ndarray], batch_size: int) -> np.ndarray:
        """This host's (waves, local devices, per device) part of the members' batches of numbers.

        They are padded with -1.
        """
        spanned = 1 if self.apart else jax.device_count()
        padded = np.full((self.members, spanned * self.per_device(batch_size)), -1)
        for row, batch in zip(padded, batches, strict=True):
            row[: len(batch)] = batch
        if self.apart:
            return padded[self.waves]
        local = [device.process_index == jax.process_index() for device in jax.devices()]
        return padded.reshape(self.members, spanned, -1)[:, local]
