"""Keeping passwords, keys and tokens out of messages and job scripts."""

import re
from collections.abc import Iterator, Mapping
from typing import Any
from urllib.parse import unquote

_SECRET_NAME = re.compile(r"key$|key_id|secret|token|passw|credential|connection_string|auth|cookie", re.I)
#: A password may hold any character, so it runs to the last "@". The query of a signed link is a password.
_IN_ADDRESS = re.compile(r"(?<=://)(?P<user>[^/:@]*):(?!\d+(?:/|$))(?P<password>.*)@|\?(?P<query>.*=.*)")


def holds_secret(options: Mapping[str, Any]) -> bool:
    return any(_secrets(options))


def public(address: str) -> str:
    """An address without its password and its query."""
    return "::".join(_IN_ADDRESS.sub("", link) if "://" in link else link for link in address.split("::"))


def scrubbed(message: str, address: str, options: Mapping[str, Any]) -> str:
    """Another library's message, without the secrets that it was given."""
    secrets = set(_secrets(options))
    for found in _IN_ADDRESS.finditer(address):
        if password := found["password"]:
            secrets |= {found["user"], password, *password.split("/")}
        else:
            secrets |= {
                value for pair in found["query"].split("&") if len(value := pair.partition("=")[2]) > 3
            }
    for secret in sorted(filter(None, secrets | set(map(unquote, secrets))), key=len, reverse=True):
        message = re.sub(rf"(?<![A-Za-z]){re.escape(secret)}(?![A-Za-z])", "***", message)
    return message


def _secrets(options: Mapping[str, Any], within_secret: bool = False) -> Iterator[str]:
    for name, value in options.items():
        secret = within_secret or bool(_SECRET_NAME.search(str(name)))
        if isinstance(value, Mapping):
            yield from _secrets(value, secret)
        elif secret and isinstance(value, str | int) and not isinstance(value, bool):
            yield str(value)
        elif isinstance(value, str):
            yield from (found[0] for found in _IN_ADDRESS.finditer(value))
