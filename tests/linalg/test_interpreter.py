"""A kernel is interpreted while that is quick, and compiled from the same arguments when it is not."""

import math

import numpy as np
import pytest

from tvpdist.linalg._jit import interpreter
from tvpdist.linalg._jit.compiled import COMPILED, routine


@pytest.fixture
def fresh(monkeypatch):
    """Makes a routine of a function, as a process with an empty cache would."""
    monkeypatch.setenv("TVPDIST_COMPILE", "auto")
    monkeypatch.setattr("tvpdist.linalg._jit.compiled.is_cached", lambda *_: False)
    monkeypatch.setattr(interpreter.Interpreter, "spent_in_all", 0.0)
    return routine()


def count_up(counts, rounds):
    for _ in range(rounds):
        for i in range(len(counts)):
            counts[i] += 1.0
    return COMPILED


def test_a_kernel_that_runs_out_of_time_starts_again_compiled(fresh, monkeypatch):
    monkeypatch.setattr(interpreter, "SECONDS", 0.05)
    kernel, counts = fresh(count_up), np.zeros(3)
    assert not kernel(counts, 2)
    assert kernel(counts, 10**7)
    assert counts.tolist() == [10**7 + 2] * 3


@pytest.mark.parametrize("limit", ["SECONDS", "SECONDS_IN_ALL"])
def test_many_short_calls_end_up_compiled(fresh, monkeypatch, limit):
    monkeypatch.setattr(interpreter, limit, 0.01)
    kernel, counts = fresh(count_up), np.zeros(3)
    compiled = [kernel(counts, 1) for _ in range(20_000)]
    assert (compiled[0], compiled[-1], counts[0]) == (False, True, 20_000)


def test_large_arguments_are_never_interpreted(fresh):
    assert fresh(count_up)(np.zeros(10**6), 0)


def outside_the_domain(values, zero):
    values[0], values[1], values[2] = math.sqrt(zero - 1), math.log(zero), 1.0 / zero
    return COMPILED


def test_interpreted_arithmetic_is_that_of_compiled_code(fresh):
    values = np.zeros(3)
    assert not fresh(outside_the_domain)(values, 0.0)
    np.testing.assert_array_equal(values, [np.nan, -np.inf, np.inf])


def divide_by_a_count(values):
    values[0] += 1.0
    values[1] = 1.0 / len(values[2:])


def test_what_python_cannot_do_is_left_to_the_compiler(fresh):
    values = np.zeros(2)
    fresh(divide_by_a_count)(values)
    assert values.tolist() == [1.0, np.inf]
