import importlib.util
import os
import subprocess
import sys

import jax
import numpy as np
import pytest

from tst_jax.training import devices


@pytest.mark.slow
@pytest.mark.skipif(not devices.OWN_MAPPINGS.exists(), reason="only Linux limits mappings")
def test_compiled_programs_are_dropped_only_when_mappings_run_short(tmp_path, monkeypatch):
    def mappings():
        return len(devices.OWN_MAPPINGS.read_bytes().splitlines())

    def call():
        return program(np.arange(3.0)).tolist()

    traces = []
    program = jax.jit(lambda x: traces.append(1) or 2 * x)
    call()
    limit, before = tmp_path / "max_map_count", mappings()
    monkeypatch.setattr(devices, "MOST_MAPPINGS", limit)

    limit.write_text(f"{2 * before}\n")
    devices.make_room_for_programs()
    assert (call(), len(traces)) == ([0, 2, 4], 1)

    limit.write_text(f"{before + 100}\n")
    devices.make_room_for_programs()
    assert mappings() < before
    assert (call(), len(traces)) == ([0, 2, 4], 2)


@pytest.mark.parametrize("lengthy", [False, True])
@pytest.mark.parametrize("spare_cores", [0, 1])
def test_the_compiler_takes_the_options_of_a_train_step(monkeypatch, lengthy, spare_cores):
    program = jax.jit(lambda x: jax.numpy.tanh(x @ x)).lower(x := np.eye(3, dtype="f"))
    monkeypatch.setattr(devices, "cores", lambda: jax.local_device_count() + spare_cores)
    monkeypatch.setenv("XLA_FLAGS", "")
    devices.compile_sooner()
    options = devices.compiler_options(lengthy)
    assert ("xla_disable_hlo_passes" in options) == (not spare_cores)
    assert lengthy or not options.get(devices.NEW_EMITTERS)
    np.testing.assert_allclose(program.compile(options)(x), np.tanh(x), rtol=1e-6)


def test_an_accelerator_gets_no_options_that_are_meant_for_cpus(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    monkeypatch.setenv("XLA_FLAGS", "")
    assert devices.compiler_options(lengthy=True) == {}


@pytest.mark.parametrize(
    ("plugin", "flags", "expected"),
    [
        (False, "", ""),
        (True, "", "--xla_gpu_enable_triton_gemm=false"),
        (True, "--xla_dump_to=x", "--xla_gpu_enable_triton_gemm=false --xla_dump_to=x"),
        (True, "--xla_gpu_enable_triton_gemm=true", "--xla_gpu_enable_triton_gemm=true"),
    ],
)
def test_a_gpu_tunes_no_triton_kernels_unless_the_user_asks(monkeypatch, plugin, flags, expected):
    program = jax.jit(lambda x: x @ x).lower(np.eye(3, dtype="f"))
    monkeypatch.setattr(importlib.util, "find_spec", lambda _: plugin)
    monkeypatch.setattr(devices, "OLD_XLA", True)  # later ones get a CPU flag too
    monkeypatch.setenv("XLA_FLAGS", flags)
    devices.use_all_cores()
    devices.use_all_cores()
    assert os.environ["XLA_FLAGS"] == expected
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    options = devices.compiler_options(lengthy=False)
    assert (devices.TRITON_MATMULS in options) == ("false" in expected)
    program.compile(options)  # which fails if this version of XLA lacks an option


MAPS_EMPTY_ARRAYS = """
import jax, numpy as np
from tst_jax.training import devices

def loop(x, empty):
    nowhere = np.array([], int)
    step = lambda _, x: x.at[nowhere].add(x[nowhere] + empty) * np.arange(3.0)
    return jax.lax.fori_loop(0, x[0].astype(int), step, x)

arguments = devices.hollow([np.ones((2, 3), "f"), np.ones((2, 0), "f")])
assert devices.pmap(loop)(*arguments).tolist() == [[0, 1, 2]] * 2
"""


@pytest.mark.slow
def test_a_step_with_empty_arrays_compiles_for_several_devices():
    settings = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    subprocess.run([sys.executable, "-c", MAPS_EMPTY_ARRAYS], env=settings, check=True)
