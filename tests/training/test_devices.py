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
    assert devices.compiler_options(lengthy=True) == {}
