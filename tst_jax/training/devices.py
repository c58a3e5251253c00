"""The one place that knows about devices and hosts."""

import contextlib
import functools
import gc
import importlib.util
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
TRITON_MATMULS = "xla_gpu_enable_triton_gemm"
RUNS_ONCE = {"xla_backend_optimization_level": 0}  # for programs that take longer to compile
OLD_XLA = jaxlib.__version__.startswith("0.10.")


@contextlib.contextmanager
def single_precision() -> Iterator[None]:
    """Keeps models in float32, also in a program that has turned on JAX's 64-bit types."""
    with jax.enable_x64(False):
        yield


@contextlib.contextmanager
def on_host() -> Iterator[None]:
    """Runs programs on this host's CPU, unless `JAX_PLATFORMS` leaves it out.

    An accelerator is slower at those that go row by row, and at compiling those that run once.
    """
    cpu = None
    with contextlib.suppress(RuntimeError):
        cpu = jax.local_devices(backend="cpu")[0]
    with jax.default_device(cpu):
        yield


def use_all_cores() -> None:
    """Gives each core a CPU device, and sets XLA's flags, where the user has not.

    Once JAX has started, this changes nothing.
    """
    if importlib.util.find_spec("jax_plugins"):  # as for a GPU
        # Tuning a kernel for each matrix product is most of the time to compile, and gains little.
        _turn_off(TRITON_MATMULS)
    if not OLD_XLA:
        # An FFT would wait for threads that are waiting for its own device to join an exchange.
        _turn_off("xla_cpu_multi_thread_eigen")
    if "device_count" not in _flags() and jax.config.values["jax_num_cpu_devices"] <= 0:
        with contextlib.suppress(RuntimeError):
            jax.config.update("jax_num_cpu_devices", min(cores(), MOST_CPU_DEVICES))


def compile_sooner() -> None:
    """Chooses XLA's older CPU emitters where it still has them. They compile in half the time."""
    if OLD_XLA:
        _turn_off(NEW_EMITTERS)


def _flags() -> str:
    return os.environ.get("XLA_FLAGS", "")


def _turn_off(flag: str) -> None:
    if flag not in _flags():
        os.environ["XLA_FLAGS"] = f"--{flag}=false {_flags()}".strip()


def compiler_options(lengthy: bool) -> dict[str, Any]:
    """Returns those of a train step. The new emitters' faster code repays a lengthy run."""
    if jax.default_backend() != "cpu":  # JAX may have started before the flag was set
        return {TRITON_MATMULS: False} if f"{TRITON_MATMULS}=false" in _flags() else {}
    options: dict[str, Any] = {}
    if jax.local_device_count() >= cores():  # no core is free to take a part of an operation
        options["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"
    if f"{NEW_EMITTERS}=false" in _flags():
        options |= {NEW_EMITTERS: True} if lengthy else {"xla_backend_optimization_level": 1}
    return options


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Empty:
    """Stands in for an array without elements, such as the calendar of undated series."""

    shape: tuple[int, ...]
    dtype: np.dtype


def hollow(tree: PyTree, mapped_axes: int = 1) -> PyTree:
    """Returns arguments for `pmap`. An empty array among them would crash jaxlib 0.11."""
    return jax.tree.map(lambda x: x if x.size else _Empty(x.shape[mapped_axes:], x.dtype), tree)


def pmap(function: Callable[..., Any], **options: Any) -> Any:
    """Returns `jax.pmap` over `AXIS`, for arguments that went through `hollow`."""

    def array(x: Any) -> Any:
        return jax.numpy.zeros(x.shape, x.dtype) if isinstance(x, _Empty) else x

    @jax.jit  # or its constants would become arguments too
    def filled(*arguments: PyTree) -> PyTree:
        return function(*jax.tree.map(array, arguments, is_leaf=lambda x: isinstance(x, _Empty)))

    return jax.pmap(filled, AXIS, **options)


_identity = pmap(lambda tree: tree)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def on_all_cores(function: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
    """Maps NumPy code over threads. Each has a core to itself, so BLAS starts none of its own."""
    count = min(cores(), MOST_THREADS)
    with ThreadPoolExecutor(count) as pool, _blas().limit(limits=1):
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
    with ThreadPoolExecutor(1) as pool:  # one, since a stream's reader keeps state
        for item in items:
            ahead = pool.submit(prepare, item)
            if ready:
                yield ready.result()
            ready = ahead
        if ready:
            yield ready.result()


def power() -> float:
    """Returns roughly how much faster than two CPU cores all the devices train small networks."""
    return jax.device_count() * (0.5 if jax.default_backend() == "cpu" else ACCELERATOR_POWER)


def memory_per_device() -> int:
    """Returns the bytes that a device can use. CPU devices share what the host allows."""
    stats = jax.local_devices()[0].memory_stats() or {}
    host = min([psutil.virtual_memory().total, *_cgroup_limits()])
    return stats.get("bytes_limit") or host // jax.local_device_count()


def _cgroup_limits() -> Iterator[int]:
    """Yields those of a container or a Slurm job: of its own cgroup, and of each above it."""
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
    """Returns a copy of one replica. Indexing a device array would make the hosts communicate."""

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
        """Turns a tree for each member into one for each wave, with a local device axis."""
        return [jax.tree.map(lambda *x: np.stack(x), *(trees[i] for i in w)) for w in self.waves]

    def place(self, trees: Sequence[PyTree]) -> list[PyTree]:
        """Does the same, in the layout of `pmap`'s results, so that it compiles once for both."""
        return list(map(_identity, hollow(self.spread(trees))))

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
        """Returns this host's part of the members' batches of numbers, padded with -1.

        Its shape is (waves, local devices, per device).
        """
        spanned = 1 if self.apart else jax.device_count()
        padded = np.full((self.members, spanned * self.per_device(batch_size)), -1)
        for row, batch in zip(padded, batches, strict=True):
            row[: len(batch)] = batch
        if self.apart:
            return padded[self.waves]
        local = [device.process_index == jax.process_index() for device in jax.devices()]
        return padded.reshape(self.members, spanned, -1)[:, local]
