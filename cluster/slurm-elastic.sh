#!/usr/bin/env bash
# A run on Slurm with worker jobs that come and go: each joins when it starts, and is replaced if lost.
# Run this on a login node, with the arguments of `tvpdist fit`:
#
#   cluster/slurm-elastic.sh DATA... --time COL --out RUN.zarr

options=(
    --workers 8 --cores 4 --memory 16GB
    --walltime 04:00:00 --max-requeues 10
    # --queue compute --account my-project --interface ib0
    # --setup 'module load python' --setup 'source ~/venv/bin/activate'
    # --directive=--constraint=avx512
)
# SUBMIT_OPTIONS=--dry-run shows the job script first.
read -ra overrides <<<"${SUBMIT_OPTIONS:-}"
exec tvpdist submit slurm "${options[@]}" "${overrides[@]}" -- fit "$@"
