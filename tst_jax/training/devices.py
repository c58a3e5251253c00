"""The one place that knows about devices and hosts."""

import contextlib
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import psutil
from jax.experimental import multihost_utils
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

AXIS = "devices"
MOST_CPU_DEVICES = 4  # beyond this, shards of a usual batch are too thin to pay for the exchanges
HEARTBEAT_SECONDS = 60  # how long hosts wait for one that has gone silent


_identity = jax.pmap(lambda tree: tree, AXIS)


def use_all_cores() -> None:
    """Gives each core a CPU device, unless the user chose a number or JAX has already started."""
    chosen = "device_count" in os.environ.get("XLA_FLAGS", "")
    if chosen or jax.config.values["jax_num_cpu_devices"] > 0:
        return
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with contextlib.suppress(RuntimeError):
        jax.config.update("jax_num_cpu_devices", min(cores or 1, MOST_CPU_DEVICES))


def join_hosts(coordinator: str | None, num_processes: int | None, process_id: int | None) -> None:
    """Starts JAX's distributed runtime. Without a coordinator, JAX looks for the cluster."""
    # The run handles SIGTERM itself, by saving and stopping.
    jax.config.update("jax_enable_preemption_service", False)
    # On JAX 0.12, CPU hosts hang if one loads a step from the cache while another compiles it.
    jax.config.update("jax_enable_compilation_cache", False)
    on_loopback = coordinator is not None and coordinator.startswith(
        ("127.", "localhost:", "[::1]")
    )
    jax.distributed.initialize(
        coordinator,
        num_processes,
        process_id,
        cluster_detection_method="deactivate" if coordinator else None,
        coordinator_bind_address=coordinator if on_loopback else None,
        heartbeat_timeout_seconds=HEARTBEAT_SECONDS,
    )


def is_lead() -> bool:
    """Whether this is the host that prints and writes results."""
    return jax.process_index() == 0


def on_any_host(*flags: bool) -> list[bool]:
    """For each flag, whether any host raised it. Every host must call this at the same point."""
    if jax.process_count() == 1:
        return list(flags)
    return multihost_utils.process_allgather(np.array(flags)).any(axis=0).tolist()


def memory_per_device() -> int:
    """Bytes that one device can use; CPU devices share the host's memory."""
    stats = jax.local_devices()[0].memory_stats() or {}
    return stats.get("bytes_limit") or psutil.virtual_memory().total // jax.local_device_count()


def parallel(function: Callable[..., Any], donate_first: bool = False) -> Callable[..., Any]:
    """Compiles `function` for all devices. Arguments and results lead with a local device axis."""
    return jax.pmap(function, AXIS, donate_argnums=(0,) if donate_first else ())


def parallel_here(function: Callable[..., Any]) -> Callable[..., Any]:
    """As `parallel`, but on this host alone, and with the first argument replicated."""
    return jax.pmap(function, in_axes=(None, 0), devices=jax.local_devices())


def sum_across(tree: PyTree) -> PyTree:
    """Inside `parallel`: sums every leaf over all devices, in a single exchange."""
    flat, unravel = ravel_pytree(tree)
    return unravel(jax.lax.psum(flat, AXIS))


def replicate(tree: PyTree) -> PyTree:
    count = jax.local_device_count()
    return jax.tree.map(lambda x: np.stack([x] * count), tree)


def place(tree: PyTree) -> PyTree:
    """Replicas laid out like the results of `parallel`, so that it compiles once for both."""
    return _identity(replicate(tree))


def to_host(tree: PyTree) -> PyTree:
    """A copy of one replica. Indexing a device array instead would make the hosts communicate."""

    def first(x: jax.Array | np.ndarray) -> np.ndarray:
        shard = x.addressable_shards[0].data if isinstance(x, jax.Array) else x[:1]
        return np.array(shard).reshape(x.shape[1:])

    return jax.tree.map(first, tree)


def per_device(batch_size: int) -> int:
    return -(-batch_size // jax.device_count())


def local_share(batch: np.ndarray, batch_size: int) -> np.ndarray:
    """This host's (local devices, per device) part of a global batch of numbers, padded with -1."""
    padded = np.full(per_device(batch_size) * jax.device_count(), -1)
    padded[: len(batch)] = batch
    shards = padded.reshape(jax.device_count(), -1)
    return shards[[device.process_index == jax.process_index() for device in jax.devices()]]
