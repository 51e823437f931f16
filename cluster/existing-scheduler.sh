#!/usr/bin/env bash
# A run on a Dask cluster that is already up. The coordinator is this process, so start it on a compute
# node. The workers need the same version of tvpdist, and must see the data and the store at the same paths.
#
#   cluster/existing-scheduler.sh ADDRESS|SCHEDULER_FILE DATA... --time COL --out RUN.zarr
#
# For a cluster with TLS, set KEYS to the folder that holds certificate.pem and key.pem.

if (($# < 2)); then
    echo "usage: $0 ADDRESS|SCHEDULER_FILE DATA... --time COL --out RUN.zarr" >&2
    exit 2
fi
[[ $1 == *://* ]] && option=--scheduler || option=--scheduler-file

if [[ -n ${KEYS:-} ]]; then
    export DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION=True
    # Adapt if the cluster's authority has a certificate of its own.
    export DASK_DISTRIBUTED__COMM__TLS__CA_FILE=$KEYS/certificate.pem
    export DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT=$KEYS/certificate.pem
    export DASK_DISTRIBUTED__COMM__TLS__CLIENT__KEY=$KEYS/key.pem
fi

# Exit code 75 means that a signal stopped the run at a checkpoint. The same command resumes it.
exec tvpdist fit "$option" "$@"
