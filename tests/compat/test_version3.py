"""Runs, states and noise files with the parts that format version 3 added."""

import pytest

import tvpdist
from tests.compat.cases import draws
from tests.compat.frozen import VERSION_3, Numbers, unpack
from tests.compat.second_cases import Drifting

SYSTEM = Drifting(8, 24)
#: What each case makes of the model. Its noise is noise.json in version3/NAME.tar.xz.
CASES = {
    "shared": lambda model: model,
    "components": lambda model: model.with_components(trend=True, seasonal=4, reverting=["a"]),
    "constrained": lambda model: model.constrain(common=["const"]),
}


def filtered(name, folder, **options):
    return CASES[name](SYSTEM.model()).filter(tvpdist.Noise.load(folder / "noise.json"), **options)


def night(name, number):
    """The arguments of an update. A series joins every model that can take one."""
    y, x = SYSTEM.rows(slice(SYSTEM.periods + number, SYSTEM.periods + number + 1))
    if name == "constrained":
        return y, x
    return y.assign(new=draws(49, 2)[number]), x | {"new": x["e0"]}


def of_run(label, results):
    numbers = Numbers()
    numbers.results(label, results)
    numbers.add(f"{label}/weights", results.weights)
    return numbers


def of_state(name, state):
    numbers = Numbers()
    y, x = night(name, 1)
    numbers.forecast(f"{name}/state/forecast", state.forecast(x).total({"e0": 1.0, "e1": 1.0}))
    numbers.estimates(f"{name}/state/updated", state.update(y, x))
    return numbers


@pytest.mark.parametrize("name", CASES)
def test_a_noise_an_updated_run_and_its_state_go_on(name, tmp_path):
    folder = unpack(name, tmp_path, VERSION_3)
    stored = tvpdist.load(folder / "run")
    found = {
        "fresh": of_run(f"{name}/fresh", filtered(name, folder)),
        "stored": of_run(f"{name}/stored", stored),
        "appended": of_run(f"{name}/appended", stored.append(*night(name, 1))),
        "state": of_state(name, tvpdist.load(folder / "state")),
    }
    for part, numbers in found.items():
        numbers.assert_frozen("numbers", f"{name}/{part}/", VERSION_3)
