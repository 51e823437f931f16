"""A program written for tvpdist 0.1.0 still runs, and gives the same numbers."""

import inspect
from functools import reduce
from inspect import Parameter

import pytest

import tvpdist
from tests.compat.frozen import SECOND_RELEASE, Numbers, command, document
from tests.compat.program import PARTS

#: The public names, calls and flags of each release.
SURFACES = {"1a401a8": document("surface"), "9a35ea1": document("surface", SECOND_RELEASE)}
_POSITIONAL = (Parameter.POSITIONAL_OR_KEYWORD, Parameter.POSITIONAL_ONLY)


@pytest.mark.parametrize("part", PARTS)
def test_the_program_gives_the_frozen_numbers(part, tmp_path):
    numbers = Numbers()
    PARTS[part](numbers, tmp_path)
    numbers.assert_frozen("program", f"{part}/")


def _each(kind):
    return [(release, name) for release, surface in SURFACES.items() for name in surface[kind]]


@pytest.mark.parametrize("release", SURFACES)
def test_the_public_names_remain(release):
    assert set(SURFACES[release]["names"]) <= set(tvpdist.__all__)
    for name in SURFACES[release]["properties"]:
        owner, attribute = name.split(".")
        assert hasattr(getattr(tvpdist, owner), attribute), name


@pytest.mark.parametrize(("release", "call"), _each("calls"))
def test_a_call_takes_the_same_arguments(release, call):
    """Arguments may be added, if they have defaults and come after the old ones."""
    frozen = SURFACES[release]["calls"][call]
    signature = inspect.signature(reduce(getattr, call.split("."), tvpdist))
    now = signature.parameters
    positional = [name for name, parameter in now.items() if parameter.kind in _POSITIONAL]
    assert positional[: len(frozen["positional"])] == frozen["positional"]
    assert {name: repr(now[name].default) for name in frozen["defaults"]} == frozen["defaults"]
    signature.bind(**dict.fromkeys(name for name in frozen["positional"] if name not in frozen["defaults"]))
    signature.bind(**dict.fromkeys(frozen["positional"] + frozen["keywords"]))


@pytest.mark.parametrize(("release", "name"), _each("flags"))
def test_a_command_takes_the_same_flags(release, name):
    """Flags and their values are checked before the arguments, which are all that is lacking here."""
    assert "No such option" in command(name, "--not-a-flag", code=2).stderr
    for words in SURFACES[release]["flags"][name]:
        assert "Missing argument" in command(name, *words.split(), code=2).stderr, words
