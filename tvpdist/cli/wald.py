"""tvpdist wald: a test of linear constraints on a run's coefficients."""

import click

from tvpdist.cli.show import finished_results
from tvpdist.cli.storage import storage_option
from tvpdist.locations import StorageOptions, locate


@click.command(short_help="Test linear constraints on a run's coefficients.")
@click.argument("run", metavar="RUN.zarr")
@click.argument("constraints", nargs=-1, required=True)
@click.option("--at", metavar="DATE", help="The period to test.  [default: the last]")
@storage_option
def wald(run: str, constraints: tuple[str, ...], at: str | None, storage_options: StorageOptions) -> None:
    """Print the Wald test that all the CONSTRAINTS hold in one period of a finished run.

    \b
    tvpdist wald run.zarr "labour[p_energy] = energy[p_labour]"
    """
    test = finished_results(locate(run, storage_options)).wald_test(constraints, -1 if at is None else at)
    click.echo(f"statistic {test.statistic:.6g}\ndf        {test.df}\npvalue    {test.pvalue:.4g}")
