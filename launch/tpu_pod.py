"""Runs `tst-jax train` on every worker of a Cloud TPU pod, through gcloud.

    python launch/tpu_pod.py --tpu=pod --zone=us-central2-b -- --config=pm25 --workdir=gs://bucket/pm25

Each worker needs tst-jax with its `tpu` extra, and the data. All must see the workdir.
"""

import shlex
import sys

import submit


def main() -> int:
    parser = submit.parser(__doc__)
    parser.add_argument("--tpu", required=True, help="the TPU's name")
    parser.add_argument("--zone", required=True)
    parser.add_argument("--project", help="default: gcloud's own")
    parser.add_argument(
        "--python", default="python3", help="the workers' Python (default: python3)"
    )
    args = parser.parse_args()

    remote = shlex.join([args.python, "-m", "tst_jax", "train", "--detect-cluster", *args.train])
    command = ["gcloud", "compute", "tpus", "tpu-vm", "ssh", args.tpu, f"--zone={args.zone}"]
    command += [f"--project={args.project}"] if args.project else []
    command += ["--worker=all", f"--command={remote}"]
    return submit.run(parser, command, args.dry_run, "Install the Google Cloud CLI")


if __name__ == "__main__":
    sys.exit(main())
