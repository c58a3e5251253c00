import os
import subprocess
import sys

import pytest

COMPILES_TWENTY = """
import jax
from tst_jax.cli import runtime
runtime.CACHE_BYTES = 20_000
runtime.cache_compilations()
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
for size in range(1, 21):
    jax.jit(jax.numpy.tanh)(jax.numpy.ones(size))
"""


@pytest.mark.slow
def test_the_compilation_cache_stays_small_beside_the_folder_that_a_gpu_keeps_there(tmp_path):
    (tmp_path / "programs" / "xla_gpu_per_fusion_autotune_cache_dir").mkdir(parents=True)
    settings = os.environ | {"TST_CACHE_DIR": str(tmp_path), "JAX_COMPILATION_CACHE_DIR": ""}
    subprocess.run([sys.executable, "-W", "error", "-c", COMPILES_TWENTY], env=settings, check=True)
    assert 0 < sum(path.stat().st_size for path in tmp_path.glob("programs/*-cache")) <= 20_000
