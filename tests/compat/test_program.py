"""A program written for tvpdist 0.1.0 still runs, and gives the same numbers."""

import inspect
from functools import reduce
from inspect import Parameter

import pytest

import tvpdist
from tests.compat.frozen import Numbers, command, document
from tests.compat.program import PARTS

SURFACE = document("surface")
_POSITIONAL = (Parameter.POSITIONAL_OR_KEYWORD, Parameter.POSITIONAL_ONLY)


@pytest.mark.parametrize("part", PARTS)
def test_the_program_gives_the_frozen_numbers(part, tmp_path):
    numbers = Numbers()
    PARTS[part](numbers, tmp_path)
    numbers.assert_frozen("program", f"{part}/")


def test_the_public_names_remain():
    assert set(SURFACE["names"]) <= set(tvpdist.__all__)
    for name in SURFACE["properties"]:
        owner, attribute = name.split(".")
        assert hasattr(getattr(tvpdist, owner), attribute), name


@pytest.mark.parametrize("call", SURFACE["calls"])
def test_a_call_takes_the_same_arguments(call):
    """Arguments may be added, if they have defaults and come after the old ones."""
    frozen = SURFACE["calls"][call]
    signature = inspect.signature(reduce(getattr, call.split("."), tvpdist))
    now = signature.parameters
    positional = [name for name, parameter in now.items() if parameter.kind in _POSITIONAL]
    assert positional[: len(frozen["positional"])] == frozen["positional"]
    assert {name: repr(now[name].default) for name in frozen["defaults"]} == frozen["defaults"]
    signature.bind(**dict.fromkeys(name for name in frozen["positional"] if name not in frozen["defaults"]))
    signature.bind(**dict.fromkeys(frozen["positional"] + frozen["keywords"]))


@pytest.mark.parametrize("name", SURFACE["flags"])
def test_a_command_takes_the_same_flags(name):
    """Flags and their values are checked before the arguments, which are all that is lacking here."""
    assert "No such option" in command(name, "--not-a-flag", code=2).stderr
    for words in SURFACE["flags"][name]:
        assert "Missing argument" in command(name, *words.split(), code=2).stderr, words
