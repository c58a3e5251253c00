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
    # gcloud repeats a command whose connection dropped, so a repeat follows the run that is there.
    exec 8>"$job/alive" 9>"$job/starting"
    flock 9
    same=$([ "$(cat "$job/command" 2>/dev/null)" = "$*" ] && echo yes || echo no)
    if flock -n 8; then # the run holds this lock for as long as it lives
      if [ "$same $(cat "$job/status" 2>/dev/null)" != "yes 0" ]; then
        rm -f "$job/status" "$job/pid"
        printf %s "$*" >"$job/command"
        : >"$job/log"
        # Into a file, so that the run can still save its state when the connection is gone.
        nohup sh "$job/worker.sh" supervise "$@" >>"$job/log" 2>&1 </dev/null 9>&- &
        for _ in $(seq 100); do [ -s "$job/pid" ] || sleep 0.1; done
      fi
    elif [ "$same" = no ]; then
      echo "Error: another run is going on this worker. End it with: sh $job/worker.sh stop" >&2
      exit 2
    fi
    exec 8>&- 9>&-
    flock "$job/alive" true &
    tail -n +1 -f --pid=$! "$job/log"
    exit "$(cat "$job/status" 2>/dev/null || echo 1)"
    ;;
  supervise)
    trap '' INT
    "$@" &
    echo $! >"$job/pid"
    wait $! && status=0 || status=$?
    echo $status >"$job/status"
    ;;
  stop)
    rm -f "$job/command" # so that the next run starts afresh
    if running; then kill -TERM "$(cat "$job/pid")" || true; fi
    for _ in $(seq 120); do running || exit 0; sleep 1; done
    kill -KILL "$(cat "$job/pid")"
    ;;
esac
