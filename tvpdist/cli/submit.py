"""tvpdist submit: run a fit as batch jobs."""

from pathlib import Path
from typing import Any

import click

from tvpdist.errors import InputError
from tvpdist.locations import DiskLocation
from tvpdist.locations.credentials import public

LOG_LINES_SHOWN = 15


@click.command(short_help="Run a fit as batch jobs on Slurm, PBS, SGE or LSF.")
@click.argument("scheduler", type=click.Choice(["slurm", "pbs", "sge", "lsf"]))
@click.argument("fit", nargs=-1, type=click.UNPROCESSED, metavar="-- fit ...")
@click.option("--workers", type=click.IntRange(min=1), required=True, metavar="N", help="Worker jobs.")
@click.option("--cores", type=click.IntRange(min=1), metavar="N", help="Cores of each job.  [default: 1]")
@click.option("--memory", metavar="SIZE", help="Memory of each job.  [default: 4GB]")
@click.option("--walltime", metavar="T", help="Time limit of each job: 04:00:00, 4h.  [default: 30m]")
@click.option(
    "--max-requeues",
    type=click.IntRange(min=0),
    default=10,
    show_default=True,
    metavar="N",
    help="How often the run may queue itself again when its wall time ends.",
)
@click.option("--queue", metavar="NAME", help="Queue or partition.")
@click.option("--account", metavar="NAME", help="Account or project to charge.")
@click.option("--interface", metavar="NAME", help="Network interface between the nodes, such as ib0.")
@click.option(
    "--setup", multiple=True, metavar="LINE", help="A shell line that each job runs first. Repeatable."
)
@click.option(
    "--directive",
    "directives",
    multiple=True,
    metavar="TEXT",
    help="A further directive for each job, such as --directive=--qos=long. Repeatable.",
)
@click.option("--dry-run", is_flag=True, help="Check, print the job script, and submit nothing.")
@click.option("--wait", is_flag=True, help="Wait through all requeues, and exit with the run's code.")
def submit(scheduler: str, fit: tuple[str, ...], dry_run: bool, wait: bool, **settings: Any) -> None:
    """Queue a coordinator job that starts worker jobs and runs the fit given after `--`.

    Before its wall time ends the run checkpoints and queues itself again. Options that are left
    out come from dask-jobqueue's configuration files.

    \b
    tvpdist submit slurm --workers 8 --memory 16GB --walltime 4h -- \\
        fit returns.csv --time date --x market --out run.zarr
    """
    if fit[:1] != ("fit",):
        raise click.UsageError(
            "end the command with the fit to run: -- fit DATA... --time COL --out RUN.zarr"
        )
    from tvpdist.cli.fit import check_fit, parse_fit
    from tvpdist.hpc.request import make_request
    from tvpdist.hpc.scripts import coordinator_script
    from tvpdist.hpc.submission import queue_coordinator
    from tvpdist.memory import parse_size, size_text

    options = parse_fit(list(fit[1:]))
    if options.workers or options.scheduler or options.scheduler_file:
        raise InputError(
            "submit starts the cluster; give the fit no --workers, --scheduler or --scheduler-file"
        )
    if any(public(word) != word for word in fit):
        raise InputError(
            "an address holds a password or a signature, which would be written into the job script; "
            "put the credentials in the environment"
        )
    # The log and the scripts go beside a run on disk, and otherwise into the working folder.
    beside = options.out.path if isinstance(options.out, DiskLocation) else Path.cwd() / options.out.name
    request = make_request(scheduler, beside, **settings)
    memory = parse_size(options.memory) or request.fit_memory
    if memory > request.memory:
        raise InputError(f"the fit's --memory is more than the {size_text(request.memory)} that a job has")
    script = coordinator_script(request, fit)
    plan = check_fit(options, request.workers * request.processes, min(memory, request.fit_memory))
    click.echo(plan, err=True)
    if dry_run:
        click.echo(script, nl=False)
        return

    log = Path(request.log)
    earlier_runs = log.stat().st_size if log.exists() else 0
    job = queue_coordinator(request, fit)
    click.echo(f"Submitted job {job}; it may requeue itself up to {request.max_requeues} times.")
    click.echo(f"Log: {log}")
    if wait:
        from tvpdist.hpc.folder import last_lines
        from tvpdist.hpc.submission import wait_for_exit

        try:
            code = wait_for_exit(request)
        except KeyboardInterrupt:
            click.echo(f"No longer waiting. Job {request.folder.read('job')} goes on.", err=True)
            raise SystemExit(130) from None
        if code:
            ending = last_lines(log, LOG_LINES_SHOWN, earlier_runs)
            click.echo(f"The job ended with exit code {code}. Its log ends:\n{ending}", err=True)
        raise SystemExit(code)
