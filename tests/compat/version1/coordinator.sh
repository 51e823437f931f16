#!/usr/bin/env bash
#SBATCH -J tvpdist
#SBATCH -p short
#SBATCH -A research
#SBATCH -n 1
#SBATCH --cpus-per-task=1
#SBATCH --mem=2G
#SBATCH -t 00:30:00
#SBATCH --output=@FOLDER@/run.zarr.log
#SBATCH --open-mode=append
#SBATCH --requeue
#SBATCH --signal=B:USR1@180
#SBATCH --qos=long

# Starts a Dask scheduler, keeps 1 worker job(s) in the queue and runs the fit.
# 180 s before its wall time ends it checkpoints and queues itself again, up to 2 time(s).
exec >>@FOLDER@/run.zarr.log 2>&1
trap '' USR1  # until Python listens for it
cd @FOLDER@ || exit
export SITE=example
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1 NUMBA_NUM_THREADS=1

request='{
  "scheduler": "slurm",
  "workers": 1,
  "processes": 1,
  "cores": 1,
  "memory": 2000000000,
  "walltime": 1800,
  "max_requeues": 2,
  "queue": "short",
  "account": "research",
  "interface": "lo",
  "setup": [
    "export SITE=example"
  ],
  "directives": [
    "--qos=long"
  ],
  "python": "@PYTHON@",
  "directory": "@FOLDER@",
  "log": "@FOLDER@/run.zarr.log",
  "files": "@FOLDER@/run.zarr.jobs/20261224-123149-f7fd",
  "keys": "@FOLDER@/run.zarr.jobs/20261224-123149-f7fd/keys"
}'
exec @PYTHON@ -P -m tvpdist.hpc "$request" "$SECONDS" \
    fit long.csv --entity firm --time year --y y --x a --noise noise.json --filter --out run.zarr
