"""Takes a Cloud TPU slice, fresh or not, to a running `tst-jax train`, through gcloud.

    python launch/tpu_pod.py --tpu=pod --zone=us-central2-b -- --config=pm25 --workdir=gs://bucket/pm25

It copies this checkout and the local files that the flags name to every worker, installs the
package there, and trains. Ctrl-C saves and stops the run; the same command resumes it. All workers
must see the workdir.
"""

import re
import shlex
import signal
import sys
import tarfile
import tempfile
from pathlib import Path

import submit

CHECKOUT = Path(__file__).resolve().parents[1]
SOURCE = ("tst_jax", "configs", "pyproject.toml", "README.md", "LICENSE")
JOB = "tst-jax-job"  # in each worker's home
WORKER = f"sh {JOB}/worker.sh"
DATA_KEYS = ("train", "test", "validation", "unlabelled", "labels", "test_labels", "root")
FILE_FLAGS = {"--config", "--data", "--test", "--validation", "--config.pretrain.init_from"}
FILE_FLAGS |= {f"--config.data.{key}" for key in DATA_KEYS}


def pack(bundle: Path, words: list[str]) -> list[str]:
    """Writes what the workers need, and gives the flags with their paths there."""
    flags, rest = [], iter(words)
    with tarfile.open(bundle, "w", dereference=True) as tar:
        tar.add(CHECKOUT / "launch/worker.sh", "worker.sh")
        for name in SOURCE:
            tar.add(CHECKOUT / name, f"source/{name}")
        for word in rest:
            flag, _, value = (f"{word}={next(rest, '')}" if word in FILE_FLAGS else word).partition(
                "="
            )
            name, recipe = _without_recipe(value) if flag == "--config" else (value, "")
            path = Path(name).expanduser()
            if (
                flag in FILE_FLAGS
                and name
                and (path.is_file() if flag == "--config" else path.exists())
            ):
                there = f"inputs/{flag.lstrip('-')}/{path.resolve().name}"
                tar.add(path, there)
                value = f"{JOB}/{there}{recipe}"
            flags.append(f"{flag}={value}" if flag in FILE_FLAGS else word)
    return flags


def _without_recipe(config: str) -> tuple[str, str]:
    """A recipe is one word after the last colon, where a Windows drive has a path."""
    found = re.fullmatch(r"(.*)(:\w+)", config)
    return (found[1], found[2]) if found else (config, "")


def main() -> int:
    parser = submit.parser(__doc__)
    parser.add_argument("--tpu", required=True, help="the TPU's name")
    parser.add_argument("--zone", required=True)
    parser.add_argument("--project", help="default: gcloud's own")
    parser.add_argument(
        "--python", help="a Python with tst-jax on the workers (default: install one)"
    )
    args = submit.parse(parser)
    where = [f"--zone={args.zone}", *([f"--project={args.project}"] if args.project else [])]

    def gcloud(action: str, *names: str, command: str = "") -> int:
        words = ["gcloud", "compute", "tpus", "tpu-vm", action, *names, *where, "--worker=all"]
        words += [f"--command={command}"] if command else []
        return submit.run(parser, words, args.dry_run, "Install the Google Cloud CLI")

    def ssh(command: str) -> int:
        return gcloud("ssh", args.tpu, command=command)

    for number in (signal.SIGINT, signal.SIGTERM):  # a background job would ignore the first
        signal.signal(number, signal.default_int_handler)
    with tempfile.TemporaryDirectory() as scratch:
        bundle = Path(scratch) / "bundle.tar"
        flags = pack(bundle, args.train)
        command = [args.python or f"{JOB}/venv/bin/python", "-m", "tst_jax", args.command]
        unpack = f"cd {JOB} && rm -rf source inputs && tar -xf bundle.tar && rm bundle.tar"
        # A run that an earlier command left would still hold the chips.
        status = (
            ssh(f"mkdir -p {JOB} && if [ -f {JOB}/worker.sh ]; then {WORKER} stop; fi")
            or gcloud("scp", str(bundle), f"{args.tpu}:{JOB}/")
            or ssh(unpack if args.python else f"{unpack} && sh worker.sh install")
        )
    if status:
        return status
    try:
        status = ssh(f"{WORKER} run {shlex.join([*command, '--detect-cluster', *flags])}")
    except KeyboardInterrupt:
        status = 130
    if status:
        print("Stopping the run on all workers. The same command resumes it.", file=sys.stderr)
        ssh(f"{WORKER} stop")
    return status


if __name__ == "__main__":
    sys.exit(main())
