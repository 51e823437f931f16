"""A program that uses every call and argument of docs/api.md, and the commands of docs/command-line.md.

It stands for the programs that users wrote against tvpdist 0.1.0, so it is not adapted to later releases.
Each part takes the `Numbers` to fill and an empty folder.
"""

import json

import dask.array
import numpy as np
import pandas as pd
import pytest
import xarray
import zarr
from distributed import Client, LocalCluster

import tvpdist
from tests.compat.cases import DENSE, DRIFT, FIRMS, SCALE, SIGMA, SMALL, VAR, WIDTHS, draws
from tests.compat.frozen import command
from tvpdist import TVPSUR, FactorCovariance, InputError, Noise, Results, State, StoreError

# An optimiser stops where the likelihood is flat to its own tolerance, and rounding on another CPU can
# change its last steps. Near a maximum, d standard errors in the noise cost only d²/2 in the likelihood,
# so what follows from an estimated noise is reproducible to the square root of that tolerance, no better.
ESTIMATED = 1e-3

NOISE = Noise(SIGMA[:3, :3], 0.02)
LONG = {"entity": "firm", "time": "year", "y": "y", "x": ["a"]}
COLUMNS = ["--entity", "firm", "--time", "year", "--y", "y", "--x", "a"]
WIDE = pd.DataFrame(draws(20, 14, 4), columns=["e0", "e1", "e2", "a"]).assign(
    date=pd.date_range("2001-01-01", periods=14, freq="MS")
)


def _smoothed(out, name, model, noise=NOISE):
    results = model.smooth(noise)
    out.estimates(name, results)
    out.labels(f"{name}/labels", results.params)


def _awkward_file(folder):
    """A table that needs the reading options, without June."""
    table = WIDE.drop(index=5).rename(columns={"a": "café"})
    table.loc[3, "e1"] = -99.99
    text = table.to_csv(sep="|", decimal=",", index=False, date_format="%d.%m.%Y")
    (folder / "awkward.txt").write_bytes(f"Monthly figures\n{text}".encode("cp1252"))
    return folder / "awkward.txt"


def _workbook(folder):
    with pd.ExcelWriter(folder / "book.xlsx") as book:
        WIDE.iloc[:6].to_excel(book, sheet_name="Draft", index=False)
        WIDE.to_excel(book, sheet_name="Data", index=False)
    return folder / "book.xlsx"


def _drifting():
    """Six regressions with clear drift and a common factor, so that each likelihood has one sharp peak."""
    x = np.stack([np.ones((60, 6)), draws(31, 60, 6)], axis=2)
    y = (x * np.cumsum(0.4 * draws(32, 60, 6, 2), axis=0)).sum(axis=2) + draws(33, 60, 6) + draws(34, 60, 1)
    return y, x


def models(out, folder):
    y, x = draws(21, 10, 3), draws(22, 10, 3, 2)
    arrays = {
        "list": (y, list(x.transpose(1, 0, 2))),
        "cube": (y, x),
        "shared": (y, x[:, 0]),
        "dict": (pd.DataFrame(y, columns=list("pqr")), {name: x[:, i] for i, name in enumerate("rqp")}),
        "xarray": (xarray.DataArray(y, dims=["time", "series"]), xarray.DataArray(x)),
        "dask": (dask.array.from_array(y, chunks=5), dask.array.from_array(x, chunks=5)),
        "zarr": (zarr.array(y), zarr.array(x)),
    }
    for name, (values, regressors) in arrays.items():
        _smoothed(out, f"models/{name}", TVPSUR(y=values, x=regressors))
    _smoothed(out, "models/one equation", TVPSUR(y[:, 0], x[:, 0]), Noise([1.0], 0.02))
    covariances = {
        "number": 2.0,
        "variances": np.arange(1.0, 7.0),
        "blocks": [np.eye(2) + 0.5] * 3,
        "matrix": np.eye(6) + 0.25,
    }
    for name, cov in covariances.items():
        _smoothed(out, f"models/prior as {name}", TVPSUR(y, x, prior=(np.ones(6), cov)))

    table, prior = FIRMS.sample, (np.zeros(6), 4.0)
    table.to_csv(folder / "long.csv", index=False)
    table.to_parquet(folder / "long.parquet", index=False)
    series, formulas = WIDE[["date", "e0", "e1", "e2"]], {"e0": "e0 ~ a", "e1": "e1 ~ 1", "e2": "e2 ~ a - 1"}
    reading = {"missing": [-99.99], "decimal": ",", "separator": "|", "encoding": "cp1252", "header_row": 2}
    awkward = TVPSUR.from_wide(_awkward_file(folder), x=["café"], time="date", date_order="dmy", **reading)
    assert awkward.notes and all(isinstance(note, str) for note in awkward.notes)
    built = {
        "long": TVPSUR.from_long(table, "firm", "year", "y", ["a"]),
        "long file": TVPSUR.from_long(data=folder / "long.csv", **LONG, intercept=False, scratch=folder),
        "long parquet": TVPSUR.from_long(folder / "long.parquet", **LONG, prior=prior),
        "wide": TVPSUR.from_wide(WIDE, x=["a"], time="date", prior=prior),
        "wide chosen": TVPSUR.from_wide(WIDE, ["e2", "e0", "e1"], ["a"], "date", False),
        "wide awkward": awkward,
        "wide without gaps": TVPSUR.from_wide(
            folder / "awkward.txt", x=["café"], time="date", date_format="%d.%m.%Y", gaps="ignore", **reading
        ),
        "workbook": TVPSUR.from_wide(_workbook(folder), x=["a"], time="date", sheet="Data"),
        "formula": TVPSUR.from_formula("y ~ I(2 * a)", table, entity="firm", time="year", prior=prior),
        "formulas": TVPSUR.from_formula(formula=formulas, data=WIDE, time="date"),
        "var": TVPSUR.from_var(series.set_index("date")),
        "var with prior": TVPSUR.from_var(data=series, lags=2, time="date", prior=(np.zeros(21), 1.0)),
    }
    for name, model in built.items():
        _smoothed(out, f"models/{name}", model)


def noises(out, folder):
    blocks = [0.02 * np.eye(width) + 0.01 for width in WIDTHS]
    factors = FactorCovariance(loadings=draws(23, 4, 2), specific=[1.0, 0.5, 2.0, 1.5])
    given = {
        "blocks": Noise(sigma=SIGMA, drift=blocks),
        "variances": Noise(SIGMA.diagonal(), DRIFT),
        "factors": Noise(factors, 0.03),
        "coupled": Noise(SIGMA, np.diag(DRIFT) + 0.005),
        "scale": Noise(SIGMA, DRIFT, scale=SCALE[:12]),
        "common scale": Noise(SIGMA, DRIFT, SCALE[:12, 0]),
        "relative": Noise.relative(sigma=SIGMA, ratios=[blocks[0], [0.02], [0.01, 0.0, 0.03], blocks[3]]),
        "relative numbers": Noise.relative(SIGMA, [0.01, 0.02, 0.03, 0.04], scale=SCALE[:12]),
    }
    for name, noise in given.items():
        noise.save(path=folder / "noise.json")
        loaded = Noise.load(path=folder / "noise.json")
        assert loaded.estimation is None
        _smoothed(out, f"noises/{name}", SMALL.model(), loaded)
    out.add("noises/sigma", given["blocks"].sigma)
    out.add("noises/drift", given["relative"].drift[2])
    out.add("noises/the scale", given["scale"].scale)
    out.add("noises/loadings", np.c_[given["factors"].sigma.loadings, given["factors"].sigma.specific])


def estimation(out, folder):
    y, x = _drifting()
    model, pair = TVPSUR(y, x), TVPSUR(y[:, :2], x[:, :2])
    scale = 1.25 + draws(35, 60) / 8
    estimated = {
        "auto": (model, model.estimate_noise()),
        "diagonal": (model, model.estimate_noise("diagonal", "scalar", memory="1GB", progress=False)),
        "shrinkage": (model, model.estimate_noise(sigma="shrinkage", constant=["x0"], scale=scale)),
        "factor": (model, model.estimate_noise(sigma="factor", factors=1, client=None)),
        "full drift": (pair, pair.estimate_noise(sigma="diagonal", drift="full")),
        "full": (pair, pair.estimate_noise(sigma="full")),
    }
    fitted = {name: system.smooth(noise) for name, (system, noise) in estimated.items()}
    fitted["fit"] = model.fit()
    fitted["fit with all"] = model.fit(
        "factor", "scalar", [("y0", "x0")], 1, scale=scale, se=True, store=folder / "run", checkpoint_every=30
    )
    for name, results in fitted.items():
        noise, told, params, bse = results.noise, results.noise.estimation, results.params, results.bse
        out.add(f"estimation/{name}/estimates", [params[::10], bse[::10]], bse[::10], ESTIMATED)
        sigma = np.asarray(noise.sigma)
        out.covariance(f"estimation/{name}/sigma", sigma if sigma.ndim == 2 else np.diag(sigma), ESTIMATED)
        out.add(f"estimation/{name}/drift", noise.drift, np.max(noise.drift), ESTIMATED)
        optional = [np.nan if v is None else v for v in (told.llf, told.aic, told.bic, told.shrinkage)]
        out.add(
            f"estimation/{name}/llf", [results.llf, *told.criteria(results.llf), *optional], 10, ESTIMATED
        )
        out.text(f"estimation/{name}/record", [told.converged, told.factors, told.parameters])
        assert isinstance(told.method, str)


def jobs(out, folder):
    model = SMALL.model()
    out.results("jobs/filter", model.filter(noise=DENSE))
    out.results("jobs/smooth", smoothed := model.smooth(noise=DENSE, memory="1GB", progress=False))
    out.results("jobs/means", model.smooth(DENSE, se=False), smoothed.bse)
    out.results("jobs/stripes", model.smooth(DENSE, stripes=3, progress=True))
    out.results("jobs/rolling", model.rolling(DENSE, 6))
    for method in ("auto", "orthogonal", "hyperbolic", "afresh"):
        results = model.rolling(noise=DENSE, window=7, method=method, se=True, memory=10**9)
        out.estimates(f"jobs/rolling {method}", results)
        assert results.rebuilds >= 0
    model.filter(DENSE, store=str(folder / "run"), checkpoint_every=5)
    out.results("jobs/stored", stored := tvpdist.load(path=folder / "run"))
    assert isinstance(stored, Results)
    out.estimates("jobs/afresh", model.afresh(DENSE))
    out.estimates("jobs/afresh at", model.afresh(noise=DENSE, at=4, stripes=2, memory="1GB", progress=False))
    out.estimates("jobs/afresh at a date", model.afresh(DENSE, "2002Q3"))


def reports(out, folder):
    results = SMALL.model().smooth(DENSE)
    out.add("reports/bands", results.conf_int(), np.repeat(results.bse, 2, axis=1))
    out.add("reports/wider bands", bands := results.conf_int(alpha=0.01), np.repeat(results.bse, 2, axis=1))
    out.labels("reports/bands/labels", bands)
    out.covariance("reports/covariance", results.cov_params())
    out.covariance("reports/covariance at", results.cov_params(at=3, stripes=2, memory="1GB", progress=False))
    out.covariance("reports/block", block := results.cov_params("2002Q2", equation="e2"))
    out.labels("reports/block/labels", block)
    out.add("reports/sigma", results.noise.sigma)
    assert "e2" in str(results.summary()) and "<table" in results.summary()._repr_html_()
    dataset = results.to_xarray()
    for name in ("params", "bse", "fitted", "errors", "errors_se", "llf_obs"):
        out.add(f"reports/xarray/{name}", dataset[name])
        out.text(f"reports/xarray/{name}/dimensions", dataset[name].dims)

    longer = TVPSUR(*_drifting()).filter(Noise(np.eye(6) + 1.0, 0.16))
    tests = ["nobs", "ljung_box", "ljung_box_p", "jarque_bera", "jarque_bera_p", "drift", "drift_p"]
    out.add("reports/diagnostics", longer.diagnostics()[tests], 10.0)
    out.add("reports/some diagnostics", longer.diagnostics(lags=3, equations=["y4", "y1"])[tests], 10.0)

    assert results.plot().axes
    for kind in ("paths", "fan", "heatmap", "auto"):
        assert results.plot(equations=["e0", "e2"], regressors=["a"], kind=kind, alpha=0.1).axes


def changes(out, folder):
    model, means = SMALL.model(), {"stripes": 2, "memory": "1GB", "progress": False}
    filtered, smoothed = model.filter(DENSE), model.smooth(DENSE)
    y, x = SMALL.later()
    scaled = model.filter(Noise(SIGMA, DRIFT, SCALE[:12]))
    changed = {
        "revise": filtered.revise(last=4),
        "revise with means": filtered.revise(2, **means),
        "append": smoothed.append(y=y, x=x, **means),
        "append with scale": scaled.append(y, x, scale=SCALE[12:]),
        "append a table": TVPSUR.from_long(FIRMS.sample, **LONG).filter(NOISE).append(FIRMS.rest),
        "append to a window": model.rolling(DENSE, 6).append(y, x),
        "append to a store": model.filter(DENSE, store=folder / "longer").append(y, x),
        "drop a date": smoothed.drop("2002Q3"),
        "drop a list": filtered.drop(periods=[6, 8], **means),
        "drop a slice": smoothed.drop(slice(6, 9), equations=["e0", "e3"]),
        "drop a mask": smoothed.drop(np.arange(12) % 5 == 2, store=folder / "fewer", checkpoint_every=6),
        "drop an equation": smoothed.drop(equations="e1"),
    }
    for name, results in changed.items():
        out.estimates(f"changes/{name}", results)
        out.add(f"changes/{name}/llf", results.llf, 10.0)


def forecasts(out, folder):
    results, x = SMALL.model().filter(DENSE), SMALL.later()[1]
    out.forecast("forecasts/plain", forecast := results.forecast(x))
    out.add("forecasts/bands", forecast.conf_int(alpha=0.1), np.repeat(forecast.se, 2, axis=1))
    out.forecast("forecasts/later date", results.state.forecast(**SMALL.future()))
    scaled = SMALL.model().filter(Noise(SIGMA, DRIFT, SCALE[:12]))
    out.forecast("forecasts/scale", scaled.forecast(x=x, scale=SCALE[12:]))
    with pytest.warns(UserWarning, match="scale"):
        out.forecast("forecasts/last scale", scaled.forecast(x))
    firms = TVPSUR.from_long(FIRMS.sample, **LONG).filter(NOISE)
    out.forecast("forecasts/table", firms.forecast(FIRMS.rest.drop(columns="y")))
    out.forecast("forecasts/levels", TVPSUR.from_wide(WIDE.drop(columns="a")).filter(NOISE).forecast(steps=2))

    var = VAR.model().smooth(Noise(SIGMA[:2, :2], 0.002))
    out.forecast("forecasts/var", var.forecast(steps=4))
    out.forecast("forecasts/var appended", var.append(*VAR.later()).forecast(steps=1))
    out.add("forecasts/responses", responses := var.impulse_responses())
    out.labels("forecasts/responses/labels", responses)
    out.add("forecasts/unit responses", var.impulse_responses(steps=3, at="1990-09", orthogonalized=False))


def states(out, folder):
    state, (y, x) = SMALL.model().filter(DENSE).state, SMALL.following()
    out.estimates("states/last", state)
    out.labels("states/labels", state.params)
    out.covariance("states/covariance", state.cov_params())
    out.covariance("states/block", state.cov_params(equation="e2"))
    out.estimates("states/update", state.update(y=y.to_numpy(), x=x))
    out.estimates("states/update after a gap", state.update(y.rename(y.name + 2), x))
    scaled = SMALL.model().filter(Noise(SIGMA, DRIFT, SCALE[:12])).state
    out.estimates("states/update with scale", scaled.update(y, x, scale=SCALE[12]))
    out.forecast("states/forecast", scaled.forecast(x=SMALL.later()[1], scale=SCALE[12:, 0]))
    var = VAR.model().filter(Noise(SIGMA[:2, :2], 0.002)).state.update(*VAR.following())
    out.forecast("states/var", var.forecast(steps=2))
    state.save(path=folder / "state")
    out.estimates("states/loaded", loaded := tvpdist.load(folder / "state"))
    assert isinstance(loaded, State)

    assert issubclass(InputError, ValueError)
    with pytest.raises(InputError):
        SMALL.model().afresh(DENSE, at=3).update(y, x)
    (folder / "state").write_bytes(b"damaged")
    with pytest.raises(StoreError):
        tvpdist.load(folder / "state")


def cluster(out, folder):
    model = SMALL.model()
    FIRMS.sample.to_csv(folder / "long.csv", index=False)
    NOISE.save(folder / "noise.json")
    fit = ["fit", folder / "long.csv", *COLUMNS, "--noise", folder / "noise.json", "--filter"]
    loopback = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            processes=False,
            worker_dashboard_address="127.0.0.1:0",
            **loopback,
        ) as workers,
        Client(workers, set_as_default=False) as client,
    ):
        out.estimates("cluster/filter", filtered := model.filter(DENSE, client=client))
        out.estimates("cluster/smooth", model.smooth(Noise(SIGMA.diagonal(), DRIFT), client=client))
        out.estimates("cluster/rolling", model.rolling(DENSE, 6, client=client, stripes=2))
        out.estimates("cluster/afresh", model.afresh(DENSE, client=client, stripes=2))
        out.estimates("cluster/revise", filtered.revise(2, client=client))
        out.estimates("cluster/append", filtered.append(*SMALL.later(), client=client))
        out.estimates("cluster/drop", filtered.drop(10, client=client))
        out.covariance("cluster/covariance", filtered.cov_params(8, client=client))
        noise = TVPSUR(*_drifting()).estimate_noise("diagonal", client=client)
        out.add("cluster/noise", noise.sigma, noise.sigma, ESTIMATED)
        (folder / "scheduler.json").write_text(json.dumps({"address": workers.scheduler_address}))
        ways = {"scheduler": workers.scheduler_address, "scheduler-file": folder / "scheduler.json"}
        for flag, value in ways.items():
            command(*fit, f"--{flag}", value, "--out", folder / flag)
            out.estimates(f"cluster/{flag}", tvpdist.load(folder / flag))


def commands(out, folder):
    long, later, wide, market, drifting, noise = (
        folder / name for name in ("long.csv", "later.csv", "wide.csv", "a.csv", "drifting.csv", "noise.json")
    )
    FIRMS.sample.to_csv(long, index=False)
    FIRMS.rest.to_csv(later, index=False)
    WIDE.drop(columns="a").to_csv(wide, index=False)
    WIDE[["date", "a"]].to_csv(market, index=False)
    NOISE.save(noise)
    awkward = [_awkward_file(folder), "--time", "date", "--x", "café", "--missing=-99.99", "--decimal", ","]
    awkward += ["--separator", "|", "--encoding", "cp1252", "--header-row", 2]
    fits = {
        "smooth": [long, *COLUMNS, "--memory", "1GB", "--stripes", 2, "--scratch", folder],
        "filter": [long, *COLUMNS, "--filter", "--no-intercept", "--checkpoint-every", 6],
        "window": [wide, market, "--x", "a", "--window", 6, "--method", "hyperbolic"],
        "var": [wide, "--time", "date", "--y", "e0", "--y", "e1", "--y", "e2", "--lags", 1],
        "date order": [*awkward, "--date-order", "dmy"],
        "date format": [*awkward, "--date-format", "%d.%m.%Y", "--gaps", "ignore"],
        "workbook": [_workbook(folder), "--sheet", "Data", "--x", "a"],
    }
    for name, words in fits.items():
        printed = command("fit", *words, "--noise", noise, "--out", folder / name)
        assert "e2" in printed.stdout and "Plan" in printed.stderr
        out.estimates(f"commands/{name}", results := tvpdist.load(folder / name))
        out.labels(f"commands/{name}/labels", results.params)

    y, x = _drifting()
    pd.DataFrame(y).add_prefix("e").assign(a=x[:, 0, 1], year=range(1901, 1961)).to_csv(drifting, index=False)
    estimate = ["--sigma", "factor", "--factors", 1, "--drift", "scalar", "--constant", "a"]
    command("fit", drifting, "--time", "year", "--x", "a", *estimate, "--out", folder / "estimated")
    results = tvpdist.load(folder / "estimated")
    out.add("commands/estimated", [results.params[::10], results.bse[::10]], results.bse[::10], ESTIMATED)

    run = folder / "smooth"
    command("update", run, later, "--memory", "1GB", "--checkpoint-every", 7, "--separator", ",")
    assert "e2" in command("show", run).stdout
    for name, read in (("paths.csv", pd.read_csv), ("paths.parquet", pd.read_parquet)):
        command("export", run, folder / name)
        table = read(folder / name)
        out.add(f"commands/{name}", table[["estimate", "se"]], table[["se"]])
        out.text(f"commands/{name}/labels", [*table.columns, *map(str, table.iloc[-1, :3])])
    chosen = ["--equation", "e0", "--equation", "e1", "--regressor", "a", "--kind", "paths", "--alpha", 0.1]
    command("plot", run, folder / "paths.svg", *chosen)
    assert "<svg" in (folder / "paths.svg").read_text()
    command("fit", long, *COLUMNS, "--noise", noise, "--window", 5, "--out", folder / "filter", code=2)
    assert tvpdist.__version__ in command("--version").stdout


PARTS = {
    part.__name__: part
    for part in (models, noises, estimation, jobs, reports, changes, forecasts, states, cluster, commands)
}
