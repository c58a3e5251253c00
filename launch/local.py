"""Rehearses a pod run: starts several processes of `tst-jax train` on this machine's loopback.

python launch/local.py --processes=2 --devices=2 -- --config=japanese_vowels --workdir=runs/pod
"""

import argparse
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import submit


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--processes", type=int, default=2, help="hosts to simulate (default: 2)")
    parser.add_argument("--devices", type=int, default=1, help="CPU devices for each (default: 1)")
    parser.add_argument("train", nargs="+", help=submit.WORDS)
    args = submit.parse(parser)
    if min(args.processes, args.devices) < 1:
        parser.error("--processes and --devices must be at least 1")

    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        coordinator = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, "-m", "tst_jax", args.command, *args.train]
    command += [f"--coordinator={coordinator}", f"--num-processes={args.processes}"]
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(args.devices)}
    paths = [str(Path(__file__).resolve().parents[1]), os.environ.get("PYTHONPATH")]
    environment["PYTHONPATH"] = os.pathsep.join(filter(None, paths))  # the checkout's own code
    hosts = [
        subprocess.Popen([*command, f"--process-id={i}"], env=environment)
        for i in range(args.processes)
    ]

    def pass_on(number: int, _: object) -> None:
        for host in hosts:
            host.send_signal(number)

    signal.signal(signal.SIGTERM, pass_on)
    signal.signal(signal.SIGINT, pass_on)
    statuses = [host.wait() for host in hosts]
    return next((status if status > 0 else 1 for status in statuses if status), 0)


if __name__ == "__main__":
    sys.exit(main())
