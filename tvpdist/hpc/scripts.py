"""The scripts of the three kinds of job. dask-jobqueue writes their resource directives."""

import shlex
from collections.abc import Sequence
from typing import Any

from tvpdist.errors import InputError
from tvpdist.hpc.quoting import directive_path, shell_word
from tvpdist.hpc.request import LEAST_MEMORY, Request
from tvpdist.hpc.walltime import MINUTE, checkpoint_margin, format_walltime

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")


def coordinator_script(request: Request, fit: Sequence[str]) -> str:
    """The job that the user submits. It holds all that it needs, so it can also be submitted by hand."""
    margin = checkpoint_margin(request.walltime)
    directives = [line.format(margin=margin) for line in request.batch.coordinator_directives]
    # PBS overwrites its output file when the job ends, so it must not be given the log.
    output = request.log + (".pbs" if request.scheduler == "pbs" else "")
    job = _job(request, "tvpdist", directives, output)
    return _script(
        job,
        f"# Starts a Dask scheduler, keeps {request.workers} worker job(s) in the queue and runs the fit.",
        f"# {margin} s before its wall time ends it checkpoints and queues itself again,"
        f" up to {request.max_requeues} time(s).",
        f"exec >>{shell_word(request.log)} 2>&1",
        "trap '' USR1  # until Python listens for it",
        *_environment(request, request.cores),
        "",
        f"request={shlex.quote(request.to_json())}",
        f'exec {_python(request)} -m tvpdist.hpc "$request" "$SECONDS" \\',
        "    " + " ".join(map(shell_word, fit)),
    )


def worker_script(request: Request, address: str) -> str:
    """One script serves all worker jobs: each names its workers and its log after its own id.

    A job may outwait the coordinator that queued it. It then joins that one's successor, at another address.
    """
    batch, folder = request.batch, request.folder
    patience = min(max(request.walltime // 4, 5 * MINUTE), 30 * MINUTE)
    handover = shell_word(folder.path / "handover")
    # The configured folder is shell text, as in dask-jobqueue: "$TMPDIR" means the node's.
    scratch = batch.setting("local-directory") or "${SLURM_TMPDIR:-${TMPDIR:-/tmp}}"
    prologue = [
        f"job=${{{batch.job_id_variable}%%.*}}",
        f'exec >>{shell_word(folder.path)}/"worker-$job.log" 2>&1',
        f"[ ! -e {handover} ] || echo 'Waiting for the coordinator job to start again.'",
        f"while [ -e {handover} ] && ((SECONDS < {patience})); do sleep 1; done",
        f"[ -e {shell_word(folder.private_key)} ] || {{ echo 'No coordinator is running.'; exit 1; }}",
        f"address=$(cat {shell_word(folder.address_file)} 2>/dev/null || echo {shell_word(address)})",
        *_environment(request, request.cores // request.processes),
        f'mkdir -p "{scratch}" && scratch=$(mktemp -d "{scratch}/tvpdist-XXXXXX") || exit',
        "trap 'rm -rf \"$scratch\"' EXIT",
    ]
    arguments = [
        *(batch.setting("worker-extra-args") or ()),
        # A worker runs one task at a time, and gives its cores to BLAS. These override dask-jobqueue's.
        f"--nthreads 1 --memory-limit {request.process_memory}",
        "--no-dashboard --dashboard-address 127.0.0.1:0",
        f"--tls-ca-file {shell_word(folder.certificate)}",
        f"--tls-cert {shell_word(folder.certificate)}",
        f"--tls-key {shell_word(folder.private_key)}",
    ]
    job = _job(
        request,
        "tvpdist-worker",
        batch.once_directives,
        str(folder.messages),
        scheduler='"$address"',
        name='"job-$job"',
        python=_python(request),
        protocol="tls",
        interface=request.interface,
        local_directory='"$scratch"',
        job_script_prologue=prologue,
        worker_extra_args=arguments,
    )
    return job.job_script() + "\n"


def cleanup_script(request: Request, coordinator: str) -> str:
    """Waits in the queue for the coordinator's end, and runs only if that was too sudden to tidy up."""
    batch, folder = request.batch, request.folder
    job = _job(
        request,
        "tvpdist-cleanup",
        [batch.after_directive.format(id=coordinator), *batch.once_directives],
        str(folder.messages),
        cores=1,
        processes=1,
        memory=LEAST_MEMORY,
        walltime=format_walltime(min(request.walltime, 5 * MINUTE), request.scheduler),
    )
    return _script(
        job,
        f"rm -rf {shell_word(folder.keys)}",
        "# The list ends with this job itself.",
        f"xargs -n 1 {job.cancel_command} <{shell_word(folder.path / 'helpers')}",
    )


def _job(request: Request, role: str, directives: Sequence[str], output: str, **options: Any) -> Any:
    """A dask-jobqueue job, which reads from the configuration whatever is not given here."""
    import dask

    batch = request.batch
    # Every script redirects its own output, so only the scheduler's remarks depend on this path.
    path = directive_path(output, request.scheduler) or "/dev/null"
    skipped = batch.setting("job-directives-skip") or ()
    ours = [*(line.format(path=path) for line in batch.output_directives), *directives]
    ours = [line for line in ours if not any(skip in line for skip in skipped)]
    shared = {
        "name": role,
        "job_name": role,
        "cores": request.cores,
        "processes": request.processes,
        "memory": request.memory,
        "walltime": format_walltime(request.walltime, request.scheduler),
        "queue": request.queue,
        batch.account_keyword: request.account,
        "job_extra_directives": ours + request.directives,
    }
    # dask-jobqueue would create the log folder, even in a dry run, and write it unquoted.
    with dask.config.set({f"jobqueue.{request.scheduler}.log-directory": None}):
        job = batch.job_class(**shared | options)
    if "bash" not in job.shebang:
        raise InputError(f"job scripts need bash, but jobqueue.{request.scheduler}.shebang is {job.shebang}")
    return job


def _script(job: Any, *lines: str) -> str:
    return "\n".join([job.shebang, job.job_header, "", *lines, ""])


def _environment(request: Request, threads: int) -> list[str]:
    """Thread counts come last: jobs inherit the login shell's, and modules set their own."""
    return [
        f"cd {shell_word(request.directory)} || exit",
        *request.setup,
        "export " + " ".join(f"{name}={threads}" for name in THREAD_VARIABLES),
    ]


def _python(request: Request) -> str:
    # -P: a file in the working directory must not shadow a module.
    return f"{shell_word(request.python)} -P"
