"""The public names and arguments. Programs rely on these: a change here may add, and must never remove."""

import inspect
import re
from pathlib import Path

import pytest

import tvpdist
from tvpdist.evaluation.backtest import Backtest
from tvpdist.report.forecast import Forecast
from tvpdist.run.options import ResourceOptions, RunOptions

ESTIMATION = "sigma='auto', drift='diagonal', constant=(), factors=None, *, scale=None"
ESTIMATION += ", estimator='ml', volatility=None, correlation_decay=None, forgetting=None, outliers=None"
ESTIMATION += ", shared=None"
BACKTEST = "noise=None, window=None, decay=None, horizon=None"
JOB = "se=True, tolerance=1e-08, add_equations=False"
FORECAST = "(x=None, *, steps=None, scale=None, given=None, x_cov=None)"
RESPONSES = "steps=12, at=-1, orthogonalized=True, generalized=False"
SURFACE = {
    tvpdist.TVPSUR: {
        "__init__": "(y, x, prior=None)",
        "from_long": "(data, entity, time, y, x=(), intercept=True, *, prior=None, **reading)",
        "from_wide": "(data, y=None, x=(), time=None, intercept=True, *, prior=None, **reading)",
        "from_formula": "(formula, data, entity=None, time=None, *, prior=None, **reading)",
        "from_var": "(data, lags=1, *, x=(), intercept=True, time=None, prior=None, **reading)",
        "notes": None,
        "estimate_noise": f"({ESTIMATION}, client=None, memory=None, progress=None)",
        "filter": f"(noise, *, {JOB}, **options)",
        "smooth": f"(noise, *, {JOB}, **options)",
        "rolling": f"(noise, window, method='auto', *, {JOB}, **options)",
        "fit": f"({ESTIMATION}, se=True, tolerance=1e-08, **options)",
        "afresh": "(noise, at=-1, **options)",
        "backtest": f"(start, refit_every=None, *, {BACKTEST}, **estimation)",
        "constrain": "(constraints=(), common=())",
        "with_components": "(trend=False, seasonal=(), reverting=())",
    },
    tvpdist.Noise: {
        "__init__": "(sigma, drift, scale=None, *, forgetting=None, outliers=False, common_drift=None, "
        "persistence=None)",
        **dict.fromkeys(["common_drift", "persistence"]),
        **dict.fromkeys(["sigma", "drift", "scale", "forgetting", "outliers", "estimation"]),
        "relative": "(sigma, ratios, scale=None)",
        "save": "(path, storage_options=None)",
        "load": "(path, storage_options=None)",
    },
    tvpdist.FactorCovariance: {"__init__": "(loadings, specific)", "shape": None, "diagonal": "()"},
    tvpdist.Results: {
        **dict.fromkeys(["params", "bse", "llf", "llf_obs", "noise", "state", "fittedvalues", "resid"]),
        **dict.fromkeys(["forecasts_error", "standardized_forecasts_error", "rebuilds", "volatility"]),
        "weights": None,
        "conf_int": "(alpha=0.05)",
        "cov_params": "(at=-1, equation=None, **options)",
        "forecast": FORECAST,
        "impulse_responses": f"({RESPONSES}, alpha=None, *, draws=1000, seed=0, unit=False)",
        "plot_responses": f"({RESPONSES}, alpha=0.05, *, draws=1000, seed=0, "
        "impulses=None, responses=None, unit=False)",
        "variance_decomposition": "(steps, at=-1, generalized=True)",
        "connectedness": "(steps=10, generalized=True, at=None, *, decay=None)",
        "average": "(weights=None, **options)",
        "wald_test": "(constraints, at=-1, **options)",
        "sample": "(n, seed=None, **options)",
        "diagnostics": "(lags=None, equations=None)",
        "summary": "()",
        "plot": "(equations=None, regressors=None, *, kind='auto', alpha=0.05)",
        "to_xarray": "()",
        "revise": "(last, **options)",
        "append": "(y, x=None, *, scale=None, add_equations=False, restate=False, "
        "storage_options=None, **options)",
        "drop": "(periods=None, equations=None, **options)",
    },
    tvpdist.State: {
        **dict.fromkeys(["params", "bse"]),
        "cov_params": "(equation=None)",
        "update": "(y, x=None, *, scale=None, add_equations=False)",
        "forecast": FORECAST,
        "save": "(path, storage_options=None)",
    },
    Backtest: {
        **dict.fromkeys(["errors", "errors_se", "noise", "scores"]),
        "summary": "()",
        "at": "(h)",
        "compare": "(other, name='other')",
    },
    Forecast: {
        "__init__": "(mean, se)",
        "conf_int": "(alpha=0.05)",
        "cov": "(step=1)",
        "total": "(weights=None)",
        "cumulative": "()",
        "sample": "(n, seed=None)",
        "plot": "(series=None, history=None)",
    },
}


def arguments(member):
    if not callable(member):
        return None
    parameters = inspect.signature(member).parameters
    return str(
        inspect.Signature([p.replace(annotation=p.empty) for p in parameters.values() if p.name != "self"])
    )


def test_the_package_exports_these_names():
    names = ["TVPSUR", "FactorCovariance", "InputError", "Noise", "Results", "State", "StoreError", "load"]
    assert tvpdist.__all__ == names
    assert all(getattr(tvpdist, name).__doc__ for name in names)
    assert issubclass(tvpdist.InputError, ValueError)
    assert set(ResourceOptions.__annotations__) == {"client", "stripes", "memory", "progress"}
    assert set(RunOptions.__annotations__) == {
        *ResourceOptions.__annotations__,
        "store",
        "storage_options",
        "checkpoint_every",
        "arithmetic",
    }


@pytest.mark.parametrize("owner", SURFACE)
def test_each_class_has_these_members(owner):
    names = [name for name in dir(owner) if not name.startswith("_") or name in SURFACE[owner]]
    assert {name: arguments(getattr(owner, name)) for name in names} == SURFACE[owner]


@pytest.mark.parametrize("owner", SURFACE)
def test_each_public_call_documents_its_parameters_and_result(owner):
    for name in SURFACE[owner]:
        member = getattr(owner, name)
        text = inspect.getdoc(owner if name == "__init__" else member)
        assert text, name
        assert "$" not in text, name
        if callable(member):
            signature = inspect.signature(member)
            described = re.findall(r"\w+", " ".join(re.findall(r"(?m)^(\S.*?) : ", text)))
            named = {p.name for p in signature.parameters.values() if p.kind != p.VAR_KEYWORD}
            assert named - {"self"} <= set(described), name
            assert ("Returns\n-------" in text) == (signature.return_annotation is not None), name


@pytest.mark.parametrize("owner", [tvpdist.TVPSUR, tvpdist.Noise, tvpdist.Results, tvpdist.State])
def test_the_reference_names_every_member(owner):
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
    words = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`]+)`", page))))
    assert set(SURFACE[owner]) - words <= {"__init__"}
