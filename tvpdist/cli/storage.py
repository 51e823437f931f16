"""The option that configures the object store behind a command's addresses."""

import json
from contextlib import suppress
from typing import Any

import click

from tvpdist.locations.credentials import holds_secret


def _parsed(context: click.Context, option: click.Parameter, settings: tuple[str, ...]) -> dict[str, Any]:
    options: dict[str, Any] = {}
    for setting in settings:
        name, equals, text = setting.partition("=")
        if not (name and equals):
            raise click.BadParameter("expected NAME=VALUE, such as endpoint_url=https://s3.example.org")
        options[name] = text
        with suppress(ValueError):
            options[name] = json.loads(text.lower() if text in ("True", "False") else text)
    if holds_secret(options):
        raise click.BadParameter(
            "a command line is no place for credentials: other users, logs and job scripts see it. Put them "
            "in the environment (AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY), or name one of your profiles"
        )
    return options


storage_option = click.option(
    "--storage-option",
    "storage_options",
    multiple=True,
    metavar="NAME=VALUE",
    callback=_parsed,
    help="For addresses such as s3://bucket/name: endpoint_url=URL, profile=NAME, anon=true. Repeatable.",
)
