"""Plays gcloud, for a pod of two folders, and the Python of its workers, which installs nothing."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

role, *words = sys.argv[1:]
folder, _, port = os.environ["POD"].rpartition(":")
homes = [Path(folder) / f"worker_{i}" for i in range(2)]
job = Path.home() / "tst-jax-job"

if role == "gcloud":
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    assert words[:3] == ["compute", "tpus", "tpu-vm"] and "--worker=all" in words
    for home in homes:
        home.mkdir(exist_ok=True)
        if words[3] == "scp":
            shutil.copy(words[4], home / words[5].partition(":")[2])
    shells = [  # as over ssh, Ctrl-C does not reach them
        subprocess.Popen(
            words[-1].removeprefix("--command="),
            shell=True,
            cwd=home,
            env=os.environ | {"HOME": str(home)},
            start_new_session=True,
        )
        for home in (homes if words[3] == "ssh" else ())
    ]
    sys.exit(max([shell.wait() for shell in shells], default=0))
elif words[:2] == ["-m", "venv"]:
    (job / "venv/bin").mkdir(parents=True)
    shutil.copy(Path(folder) / role, job / "venv/bin/python")
elif words[:3] == ["-m", "pip", "install"]:
    (job / "installed").write_text(words[-1])
elif words[:2] == ["-m", "tst_jax"]:
    words.remove("--detect-cluster")
    words += [f"--coordinator=127.0.0.1:{port}", "--num-processes=2"]
    words += [f"--process-id={homes.index(Path.home())}"]
    os.execve(
        sys.executable, [sys.executable, *words], os.environ | {"PYTHONPATH": f"{job}/source"}
    )
