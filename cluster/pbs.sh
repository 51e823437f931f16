#!/usr/bin/env bash
# A run on PBS. Run this on a login node, with the arguments of `tvpdist fit`:
#
#   SUBMIT_OPTIONS=--dry-run cluster/pbs.sh DATA... --time COL --out RUN.zarr
#
# The job scripts have been checked, but never run on a PBS server: read the dry run before you submit.

# Resources are asked for as PBS Professional and OpenPBS spell them. For Torque:
#   export DASK_JOBQUEUE__PBS__RESOURCE_SPEC=nodes=1:ppn=4,mem=16gb
# A PBS job does not inherit this shell's environment, so load in --setup whatever Python needs.
site=(
    # --queue workq --account my-project
    # --setup 'module load python'
    # --directive='-l place=scatter'
)
read -ra overrides <<<"${SUBMIT_OPTIONS:-}"
exec tvpdist submit pbs --workers 8 --cores 4 --memory 16GB --walltime 04:00:00 \
    "${site[@]}" "${overrides[@]}" -- fit "$@"
