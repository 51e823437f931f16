#!/usr/bin/env bash
# A whole run in one Slurm allocation: for sites that prefer wide jobs, or forbid sbatch on compute nodes.
#
#   sbatch --mem-per-cpu=4G [--ntasks=N ...] cluster/slurm-allocation.sh DATA... --time COL --out RUN.zarr
#
# The arguments are those of `tvpdist fit`. One task coordinates; the others are workers.
# Memory has no directive here, because sbatch would then refuse --mem. Without either, the site chooses.
#SBATCH --job-name=tvpdist
#SBATCH --ntasks=9
#SBATCH --cpus-per-task=1
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@600
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --output=tvpdist-%j.log

# Adapt: make `python` the one that has tvpdist, on every node.
#   module load python; source ~/venv/bin/activate
max_requeues=${MAX_REQUEUES:-10}
# The network between the nodes, such as ib0; without one, whichever the host name belongs to.
export INTERFACE=${INTERFACE:-}

set -u
restarts=${SLURM_RESTART_COUNT:-0}
export OMP_NUM_THREADS=$SLURM_CPUS_PER_TASK OPENBLAS_NUM_THREADS=$SLURM_CPUS_PER_TASK
export MKL_NUM_THREADS=$SLURM_CPUS_PER_TASK NUMBA_NUM_THREADS=$SLURM_CPUS_PER_TASK
if ((${SLURM_MEM_PER_CPU:-0})); then
    task_memory=$((SLURM_MEM_PER_CPU * SLURM_CPUS_PER_TASK))
else # --mem, of which 0 is the whole node. The tasks on each node are written as in 4(x2),1.
    node_memory=${SLURM_MEM_PER_NODE:-0}
    ((node_memory)) || node_memory=$(awk '/^MemTotal/ { print int($2 / 1024) }' /proc/meminfo)
    most_tasks=$(tr , '\n' <<<"$SLURM_TASKS_PER_NODE" | cut -d'(' -f1 | sort -n | tail -1)
    task_memory=$((node_memory / most_tasks))
fi
((task_memory >= 500)) || { echo "Each task has $task_memory MB of memory, but needs 500."; exit 2; }
# 100 MB of each task is left to the nanny, or to the Dask scheduler, and 300 MB to Python itself.
export MEMORY=$((task_memory - 100))MiB
fit_memory=$((task_memory - 400))MiB

# A private folder that all nodes see. It is new at each restart, so no old scheduler file is found.
PRIVATE=$(mktemp -d "$PWD/.tvpdist-$SLURM_JOB_ID-$restarts-XXXXXX") || exit
export PRIVATE
tasks=
finish() {
    # The tasks remove their scratch folders on SIGTERM. A signal to srun would kill them outright.
    if kill -0 $tasks 2>/dev/null; then
        scancel --signal=TERM "$SLURM_JOB_ID"
        timeout 20 tail --pid=$tasks --sleep-interval=0.2 -f /dev/null
    fi
    jobs -p | xargs --no-run-if-empty kill 2>/dev/null
    rm -rf "$PRIVATE"
}
trap finish EXIT

(umask 077 && openssl req -x509 -newkey rsa:2048 -nodes -days 365 -subj /CN=tvpdist \
    -keyout "$PRIVATE/key.pem" -out "$PRIVATE/certificate.pem" 2>/dev/null) || { echo "openssl failed"; exit 1; }
export DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION=True
export DASK_DISTRIBUTED__COMM__TLS__CA_FILE=$PRIVATE/certificate.pem
export DASK_DISTRIBUTED__COMM__TLS__{SCHEDULER,WORKER,CLIENT}__CERT="$PRIVATE/certificate.pem"
export DASK_DISTRIBUTED__COMM__TLS__{SCHEDULER,WORKER,CLIENT}__KEY="$PRIVATE/key.pem"

# serve scheduler|worker OPTION...
serve() {
    local network=(--host "$(hostname)")
    [[ -z $INTERFACE ]] || network=(--interface "$INTERFACE")
    exec python -P -m "distributed.cli.dask_$1" "${@:2}" "${network[@]}" --protocol tls \
        --scheduler-file "$PRIVATE/scheduler.json" --dashboard-address 127.0.0.1:0
}

task() {
    # Task 0 is on this node, and only holds the place of the scheduler and the fit.
    ((SLURM_PROCID > 0)) || exec sleep infinity
    scratch=$(mktemp -d "${SLURM_TMPDIR:-${TMPDIR:-/tmp}}/tvpdist-XXXXXX") || exit
    trap 'rm -rf "$scratch"' EXIT
    (serve worker --nthreads 1 --memory-limit "$MEMORY" --local-directory "$scratch" --death-timeout 120)
}
export -f serve task

# Slurm's warning reaches only this shell. SIGTERM, from scancel, reaches the fit by itself.
warned=0 step=
trap 'warned=1; kill -USR1 $step 2>/dev/null; echo "Time is nearly up; stopping at a checkpoint."' USR1
trap : TERM

# Bash runs a trap only between commands, or inside `wait`, which the signal then cuts short.
run() {
    "$@" &
    step=$!
    while kill -0 $step 2>/dev/null; do wait $step; done
    wait $step
}

serve scheduler --port 0 &
srun --quiet --cpus-per-task="$SLURM_CPUS_PER_TASK" bash -c task &
tasks=$!
run python -P -c 'import sys, distributed
with distributed.Client(scheduler_file=sys.argv[1], timeout=300) as client:
    client.wait_for_workers(int(sys.argv[2]), timeout=600)' "$PRIVATE/scheduler.json" $((SLURM_NTASKS - 1)) &&
    run python -P -u -m tvpdist fit --scheduler-file "$PRIVATE/scheduler.json" --memory "$fit_memory" "$@"
code=$?

if ((warned && code != 0)); then
    code=75
    if ((restarts < max_requeues)); then
        echo "Requeue $((restarts + 1)) of at most $max_requeues."
        finish
        scontrol requeue "$SLURM_JOB_ID"
    fi
fi
exit $code
