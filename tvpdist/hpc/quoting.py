"""Keeping paths and column names as text, in bash and in directives."""

import os
import re
import shlex


def shell_word(value: object) -> str:
    """One word for bash, on one line: SGE obeys a directive on any line, even inside quotes."""
    text = str(value)
    if text.isprintable():
        return shlex.quote(text)
    escaped = (
        chr(byte) if 32 <= byte < 127 and chr(byte) not in "\\'" else f"\\x{byte:02x}"
        for byte in os.fsencode(text)
    )
    return f"$'{''.join(escaped)}'"


def directive_path(path: str, scheduler: str) -> str | None:
    """A path as an output directive spells it, or None if the scheduler has no safe way to."""
    if re.fullmatch(r"[\w./+-]+", path, re.ASCII):
        return path
    # Slurm drops backslashes from file names, and reads % as the start of a pattern.
    if scheduler == "slurm" and path.isprintable() and "\\" not in path:
        return '"' + path.replace("%", "%%").replace('"', '\\"') + '"'
    return None
