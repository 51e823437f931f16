"""The manual shows the code's signatures and the commands' options, and its links find their headings."""

import ast
import inspect
import re
from pathlib import Path

import click
import pytest

import tvpdist
from tvpdist.cli import main
from tvpdist.evaluation.backtest import Backtest
from tvpdist.report.average import Average
from tvpdist.report.connectedness import Connectedness
from tvpdist.report.forecast import Forecast

DOCS = Path(__file__).parents[1] / "docs"
# What the API page calls an instance of each class.
INSTANCES = {
    "model": tvpdist.TVPSUR,
    "noise": tvpdist.Noise,
    "factors": tvpdist.FactorCovariance,
    "results": tvpdist.Results,
    "state": tvpdist.State,
    "forecast": Forecast,
    "backtest": Backtest,
    "average": Average,
    "connectedness": Connectedness,
}
COMMANDS = main.list_commands(click.Context(main))


def public_calls():
    """Each public function, class and method, under the name that the API page gives it."""
    calls = {"tvpdist.load": tvpdist.load}
    for owner in (tvpdist.TVPSUR, tvpdist.Noise, tvpdist.FactorCovariance):
        calls[owner.__name__] = owner
    for instance, owner in INSTANCES.items():
        for name in vars(owner):
            if name.startswith("_"):
                continue
            member = getattr(owner, name)
            if inspect.ismethod(member):
                calls[f"{owner.__name__}.{name}"] = member
            elif inspect.isfunction(member):
                calls[f"{instance}.{name}"] = member
    return calls


def spelt_alike(arguments):
    """An argument list with Python's own spelling of its quotes and numbers."""
    return ast.unparse(ast.parse(f"def call{arguments}: pass").body[0].args)


def arguments_of(call):
    parameters = inspect.signature(call).parameters.values()
    plain = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return spelt_alike(inspect.Signature(plain))


def test_the_api_page_gives_every_call_once_with_its_signature():
    page = (DOCS / "api.md").read_text(encoding="utf-8")
    rows = re.findall(r"(?m)^\| `([\w.]+)(\(.*?\))` \|", page)
    shown = [(name, spelt_alike(arguments)) for name, arguments in rows]
    assert sorted(shown) == sorted((name, arguments_of(call)) for name, call in public_calls().items())


def prose_of(page):
    return re.sub(r"(?ms)^```.*?^```", "", page.read_text(encoding="utf-8"))


def section(page, heading):
    """The text under a heading, down to the next heading of its level or above."""
    prose = prose_of(DOCS / page)
    level = heading.count("#")
    return re.split(rf"(?m)^#{{1,{level}}} ", prose.split(f"\n{heading}\n")[1])[0]


def flags_in(text):
    return set(re.findall(r"(?:`| )(--[a-z][a-z-]*)", text))


def options_of(name):
    """The help of each long option of a command."""
    command = main.get_command(click.Context(main), name)
    options = [parameter for parameter in command.params if isinstance(parameter, click.Option)]
    return {flag: option.help for option in options for flag in [*option.opts, *option.secondary_opts]}


@pytest.mark.parametrize("name", COMMANDS)
def test_the_command_line_page_gives_each_command_its_options(name):
    shown = flags_in(section("command-line.md", f"## {name}"))
    if name == "submit":
        shown |= flags_in(section("clusters.md", "### Options"))
    options = options_of(name)
    of_fit = options_of("fit")
    as_for_fit = {flag for flag in options if name != "fit" and options[flag] == of_fit.get(flag)}
    assert shown <= set(options)
    assert set(options) - as_for_fit <= shown


def anchors_of(page):
    """The names that GitHub gives to the page's headings."""
    headings = re.findall(r"(?m)^#+ (.*)", prose_of(page))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_lead_to_headings():
    astray = []
    for page in [DOCS.parent / "README.md", *DOCS.glob("*.md")]:
        for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#([^)]+)\)", prose_of(page)):
            if anchor not in anchors_of(page.parent / (target or page.name)):
                astray.append(f"{page.name} links to {target}#{anchor}")
    assert astray == []
