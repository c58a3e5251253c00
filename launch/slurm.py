"""Submits `tst-jax train` to Slurm, with one process per GPU as JAX's cluster detection expects.

    python launch/slurm.py --nodes=2 --gpus-per-node=8 -- --config=pm25 --workdir=/shared/runs/pm25

Run it with the Python that has tst-jax installed. All nodes must see the data and the workdir.
"""

import shlex
import sys

import submit


def main() -> int:
    parser = submit.parser(__doc__)
    parser.add_argument("--nodes", type=int, default=1)
    parser.add_argument("--gpus-per-node", type=int, default=1)
    parser.add_argument("--cpus-per-task", type=int, default=4, help="for each GPU (default: 4)")
    parser.add_argument("--mem-per-cpu", default="4G", help="(default: 4G)")
    parser.add_argument("--time", default="04:00:00", help="the time limit (default: 04:00:00)")
    parser.add_argument(
        "--sbatch",
        action="append",
        default=[],
        metavar="FLAG",
        help="such as --sbatch=--partition=gpu",
    )
    args = submit.parse(parser)

    given = [flag for flag in args.sbatch if flag.startswith("--cpus-per-task=")]
    cpus = given[-1] if given else f"--cpus-per-task={args.cpus_per_task}"
    own_memory = any(flag.startswith("--mem") for flag in args.sbatch)  # Slurm takes only one kind
    step = shlex.join(  # since Slurm 22.05, srun may not inherit the CPUs
        [
            "srun",
            cpus,
            sys.executable,
            "-m",
            "tst_jax",
            args.command,
            "--detect-cluster",
            *args.train,
        ]
    )
    command = [
        "sbatch",
        "--job-name=tst-jax",
        f"--nodes={args.nodes}",
        f"--ntasks={args.nodes * args.gpus_per_node}",
        f"--ntasks-per-node={args.gpus_per_node}",
        f"--gpus-per-node={args.gpus_per_node}",
        cpus,
        *([] if own_memory else [f"--mem-per-cpu={args.mem_per_cpu}"]),
        "--open-mode=append",  # a requeued job keeps its log
        f"--time={args.time}",
        "--signal=TERM@120",  # two minutes before the limit, the run saves and stops
        "--requeue",  # a pre-empted job starts again, and resumes
        *args.sbatch,
        f"--wrap={step}",
    ]
    return submit.run(parser, command, args.dry_run, "Run this on the cluster")


if __name__ == "__main__":
    sys.exit(main())
