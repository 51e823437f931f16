"""Constraints in words, such as "labour[p_energy] = energy[p_labour]" or "stocks + bonds = 1".

Names are found among the model's own, the longest first, so they need no quotes whatever they contain.
The text is never run as code.
"""

import difflib
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import NamedTuple, NoReturn

from tvpdist.errors import InputError
from tvpdist.noise.constraints.elimination import CONSTANT, Constraint
from tvpdist.panel.layout import Label, Layout, listed

_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_OPERATORS = "+-*/=(),"
_WORD = re.compile(r"[^-+*/=,\[\]]+")


class Name(NamedTuple):
    """A coefficient. With no equation, it is that of each equation in turn."""

    equation: int | None
    regressor: Label


#: A weighted sum of coefficients; the key None has its constant.
Sum = dict[Name | None, float]
Token = Name | float | str


class Vocabulary:
    """The names that a model gives its equations and regressors, by their text."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.equations = {str(name): i for i, name in enumerate(layout.equations)}
        self.regressors = {str(name): name for design in dict.fromkeys(layout.regressors) for name in design}
        self._longest_first = sorted(self.regressors, key=len, reverse=True)

    def constraints(self, text: str) -> Iterator[Constraint]:
        """Several may be separated by commas, and "a = b = c" is two."""
        for difference in _Parser(text, list(self._tokens(text))).differences():
            for equation in self._equations_of(difference, text):
                terms: dict[int, float] = defaultdict(float)
                for name, weight in difference.items():
                    terms[CONSTANT if name is None else self._position(name, equation)] += weight
                yield Constraint(terms, text)

    def _position(self, name: Name, each: int) -> int:
        equation = each if name.equation is None else name.equation
        return int(self.layout.offsets[equation]) + self.layout.regressors[equation].index(name.regressor)

    def _equations_of(self, difference: Sum, text: str) -> Iterator[int]:
        """Those in which a constraint is to hold, if it has regressors with no equation."""
        wanted = {name.regressor for name in difference if name is not None and name.equation is None}
        if not wanted:
            yield 0
            return
        for equation, design in enumerate(self.layout.regressors):
            absent = wanted.difference(design)
            if not absent:
                yield equation
            elif absent != wanted:
                name = self.layout.equations[equation]
                _refuse(
                    text,
                    f"equation {name!r} has no regressor {listed(absent)}, but has "
                    "the others; state the constraint for each equation, as in equation[regressor]",
                )

    def _tokens(self, text: str) -> Iterator[Token]:
        rest = text.strip()
        while rest:
            token, length = self._coefficient(rest, text) or self._plain(rest, text)
            yield token
            rest = rest[length:].lstrip()

    def _coefficient(self, rest: str, text: str) -> tuple[Token, int] | None:
        """The equation[regressor] that `rest` begins with, and its length."""
        for bracket in re.finditer(r"\s*\[\s*", rest):
            equation = self.equations.get(rest[: bracket.start()])
            if equation is None:
                continue
            design = {str(name): name for name in self.layout.regressors[equation]}
            for closing in re.finditer(r"\s*\]", rest):
                if (inside := rest[bracket.end() : closing.start()]) in design:
                    return Name(equation, design[inside]), closing.end()
            inside = rest[bracket.end() :].partition("]")[0].strip()
            if inside in design:
                _refuse(text, "a [ is not closed")
            owner = f"equation {self.layout.equations[equation]!r} has"
            _refuse(text, absence(owner, "regressor", inside, design))
        return None

    def _plain(self, rest: str, text: str) -> tuple[Token, int]:
        """The number, regressor or operator that `rest` begins with, and its length."""
        number = _NUMBER.match(rest)
        for name in self._longest_first:
            whole = rest.startswith(name) and _ends(rest[len(name) :])
            if whole and (number is None or len(name) > number.end()):
                return Name(None, self.regressors[name]), len(name)
        if number is not None and _ends(rest[number.end() :]):
            return float(number.group()), number.end()
        if rest[0] in _OPERATORS:
            return ("=", 2) if rest.startswith("==") else (rest[0], 1)
        word = _WORD.match(rest)
        if word is None:
            _refuse(text, f"{rest[0]!r} is out of place")
        if rest[word.end() :].startswith("["):
            _refuse(text, absence("the model has", "equation", word.group().strip(), self.equations))
        return _refuse(text, absence("the model has", "regressor", word.group().strip(), self.regressors))


def absence(owner: str, kind: str, name: str, known: Iterable[str]) -> str:
    """Says that a name is not known, and which is most like it."""
    known = list(known)
    similar = difflib.get_close_matches(name, known[:10_000], 1)
    hint = f"did you mean {similar[0]!r}?" if similar else f"there are {listed(known)}"
    return f"{owner} no {kind} {name!r}; {hint}"


def _ends(after: str) -> bool:
    """Whether a name or a number can end where this text begins."""
    return not after or after[0].isspace() or after[0] in _OPERATORS


def _refuse(text: str, why: str) -> NoReturn:
    raise InputError(f"in the constraint {text!r}, {why}")


class _Parser:
    """Recursive descent through sums of products of names, numbers and sums in brackets."""

    def __init__(self, text: str, tokens: list[Token]) -> None:
        self._text = text
        self._waiting = tokens[::-1]

    def differences(self) -> Iterator[Sum]:
        """The left side less the right, for each equality."""
        while True:
            sides = [self._sum()]
            while self._takes("="):
                sides.append(self._sum())
            more = self._takes(",")
            if self._waiting and not more:
                _refuse(self._text, "an operator is missing; write a product as 2 * name")
            if len(sides) == 1:
                _refuse(self._text, "there is no = sign")
            yield from (_added(left, right, -1.0) for left, right in pairwise(sides))
            if not more:
                return

    def _takes(self, operators: str) -> str | None:
        """The next token, if it is one of these."""
        token = self._waiting[-1] if self._waiting else None
        if not isinstance(token, str) or token not in operators:
            return None
        self._waiting.pop()
        return token

    def _sum(self) -> Sum:
        total = self._product()
        while sign := self._takes("+-"):
            total = _added(total, self._product(), 1.0 if sign == "+" else -1.0)
        return total

    def _product(self) -> Sum:
        product = self._factor()
        while operator := self._takes("*/"):
            factor = self._factor()
            if set(factor) == {None} and operator == "*":
                product = _added({}, product, factor[None])
            elif set(product) == {None} and operator == "*":
                product = _added({}, factor, product[None])
            elif set(factor) == {None} and factor[None]:
                product = _added({}, product, 1.0 / factor[None])
            else:
                _refuse(
                    self._text, "a coefficient may only be multiplied by a number, or divided by one not 0"
                )
        return product

    def _factor(self) -> Sum:
        if sign := self._takes("+-"):
            return _added({}, self._factor(), 1.0 if sign == "+" else -1.0)
        if self._takes("("):
            inner = self._sum()
            if not self._takes(")"):
                _refuse(self._text, "a ( is not closed")
            return inner
        token = self._waiting.pop() if self._waiting else "="
        if isinstance(token, str):
            _refuse(self._text, "a name or a number is missing")
        return {token: 1.0} if isinstance(token, Name) else {None: token}


def _added(total: Sum, more: Sum, weight: float) -> Sum:
    return total | {name: total.get(name, 0.0) + weight * term for name, term in more.items()}
