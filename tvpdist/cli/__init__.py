"""The command line. The numerical code is imported only once a command runs, so that help is instant."""

from importlib import import_module
from typing import Any

import click

from tvpdist import __version__
from tvpdist.cli.guard import guarded

_COMMANDS = (
    "fit",
    "backtest",
    "update",
    "forecast",
    "show",
    "export",
    "plot",
    "average",
    "wald",
    "responses",
    "connectedness",
    "submit",
    "compile",
)


class _Commands(click.Group):
    """Each command is the function of its name in the module of its name."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        return getattr(import_module(f"tvpdist.cli.{cmd_name}"), cmd_name)

    def invoke(self, ctx: click.Context) -> Any:
        ctx.exit(guarded(lambda: click.Group.invoke(self, ctx)))


@click.group(
    cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110}
)
@click.version_option(__version__, prog_name="tvpdist")
def main() -> None:
    """Estimate systems of regressions whose coefficients drift over time.

    Exit codes: 0 done, 2 bad input or store, 75 stopped at a checkpoint (the same command resumes).
    """
