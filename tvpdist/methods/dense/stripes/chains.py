"""Building one value from many stripes, in as few tasks as memory allows.

A chain is a list of calls. The first makes a new value; each later one is given that value before its own
arguments, may change it, and returns it.
"""

from collections.abc import Callable, Iterable
from copy import deepcopy
from typing import Any, NamedTuple

from tvpdist.parallel.pools import Handle, Pool


class Call(NamedTuple):
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    #: The bytes of other stripes among the arguments.
    size: int


def call(function: Callable[..., Any], *arguments: Any, size: int = 0) -> Call:
    return Call(function, arguments, size)


def submit_chain(pool: Pool, seat: int, calls: Iterable[Call], room: int, urgent: bool = True) -> Handle:
    """A task reads at most `room` bytes of other stripes, or one of them. The next goes on from a copy."""
    task: list[Call] = []
    for one in calls:
        read = sum(earlier.size for earlier in task)
        if one.size > 0 and read > 0 and read + one.size > room:
            task = [call(deepcopy, _submit(pool, seat, task, urgent))]
        task.append(one)
    return _submit(pool, seat, task, urgent)


def _submit(pool: Pool, seat: int, calls: list[Call], urgent: bool) -> Handle:
    arguments = (argument for one in calls for argument in one.arguments)
    return pool.submit(seat, _Chain(calls), *arguments, urgent=urgent)


class _Chain:
    """A pool finds handles only among a task's own arguments, so those of all calls follow one another."""

    def __init__(self, calls: list[Call]) -> None:
        self.steps = [(one.function, len(one.arguments)) for one in calls]
        self.__name__ = calls[-1].function.__name__

    def __call__(self, *arguments: Any) -> Any:
        first, at = self.steps[0]
        value = first(*arguments[:at])
        for function, count in self.steps[1:]:
            value = function(value, *arguments[at : at + count])
            at += count
        return value
