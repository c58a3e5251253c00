#!/bin/sh
# What launch/tpu_pod.py does on each worker: `install`, `run COMMAND…` or `stop`.
set -eu
job=$(cd "$(dirname "$0")" && pwd)

running() { [ -f "$job/pid" ] && grep -qs tst_jax "/proc/$(cat "$job/pid")/cmdline"; }

new_environment() {
  for python in python3.13 python3.12 python3.11 python3; do
    if "$python" -c 'import ensurepip, sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
      "$python" -m venv "$job/venv"
      return
    fi
  done
  # The base TPU image has Python 3.10 only.
  python3 -m pip install --quiet --target "$job/uv" uv
  "$job/uv/bin/uv" venv --quiet --clear --seed --python 3.12 "$job/venv"
}

action=$1
shift
case $action in
  install)
    "$job/venv/bin/python" -m pip --version >/dev/null 2>&1 || new_environment
    "$job/venv/bin/python" -m pip install --quiet "$job/source[tpu]"
    ;;
  run)
    # Into a file, so that the run can still save its state when the connection is gone.
    : >"$job/log"
    nohup "$@" >>"$job/log" 2>&1 </dev/null &
    echo $! >"$job/pid"
    tail -n +1 -f --pid=$! "$job/log"
    wait $!
    ;;
  stop)
    if running; then kill -TERM "$(cat "$job/pid")" || true; fi
    for _ in $(seq 120); do running || exit 0; sleep 1; done
    kill -KILL "$(cat "$job/pid")"
    ;;
esac
