"""The manual's nightly script, and the commands that it is made of."""

import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import tvpdist
from tests.compare import assert_close
from tests.run.market import DAYS, SAMPLE, SMALL
from tests.store.processes import tvpdist_here
from tests.test_docs import ROOT, blocks

FIT, NIGHT, RESTATE = blocks((ROOT / "docs" / "nightly.md").read_text(), "sh")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(script):
    for line in script.splitlines():
        if line != "set -e":
            program, *words = shlex.split(line)
            done = tvpdist_here(*words)
            assert program == "tvpdist" and done.exit_code == 0, done.output


def assert_is(file, forecast, alpha=0.05):
    table = pd.read_csv(file)
    assert list(table) == ["time", "equation", "mean", "se", "lower", "upper"]
    assert table.equation.tolist() == forecast.mean.columns.tolist() * len(forecast.mean)
    assert_close(table[["mean", "se"]].T, [np.ravel(forecast.mean), np.ravel(forecast.se)])
    assert_close(table[["lower", "upper"]], forecast.conf_int(alpha).to_numpy().reshape(-1, 2))
    return table


def test_the_nightly_script_runs_as_series_come_and_go():
    SMALL.long(0, SAMPLE).to_csv("history.csv", index=False)
    Path("holdings.csv").write_text("stock,weight\ns1,0.75\nnew,0.25\n")
    run(FIT)
    expected = tvpdist.load("betas.zarr").state
    for day in (SAMPLE, SAMPLE + 1, SAMPLE + 2):
        today = SMALL.long(day, day + 1, new=True).query("stock != 's0'")
        today.to_csv("today.csv", index=False)
        tomorrow = today.drop(columns="ret").assign(date=DAYS[day + 1], mkt=0.5)
        tomorrow.to_csv("tomorrow.csv", index=False)
        run(NIGHT)
        expected = expected.update(today, add_equations=True)
    run(NIGHT)

    betas = pd.read_csv("betas.csv")
    assert set(betas.time) == {str(DAYS[day].date())}
    assert list(zip(betas.equation, betas.regressor, strict=True)) == expected.params.index.tolist()
    assert_close(betas[["estimate", "se"]].T, [expected.params, expected.bse])
    forecast = expected.forecast(tomorrow)
    assert set(assert_is("forecast.csv", forecast).time) == {str(DAYS[day + 1].date())}
    assert_is("portfolio.csv", forecast.total({"s1": 0.75, "new": 0.25}))

    today[:1].assign(ret=2.5).to_csv("corrections.csv", index=False)
    refused = tvpdist_here("update", "betas.zarr", "corrections.csv")
    assert refused.exit_code == 2 and "is now 2.5; restate=True (--restate)" in refused.stderr
    run(RESTATE)
    results = tvpdist.load("betas.zarr")
    assert (results.fittedvalues + results.resid)["s1"].iloc[-1] == pytest.approx(2.5)
    run(f"tvpdist export betas.zarr early.csv --at {DAYS[3].date()}")
    assert_close(pd.read_csv("early.csv").estimate, results.params.iloc[3])


def test_a_var_is_forecast_with_conditions_and_sums():
    model = tvpdist.TVPSUR.from_var(SMALL.wide[["s2", "s3"]][:SAMPLE])
    results = model.filter(tvpdist.Noise(np.eye(2) + 0.5, 0.01), store="var.zarr")
    results.state.save("state")
    given = SMALL.wide[["s3"]][SAMPLE : SAMPLE + 2]
    given.to_csv("given.csv")
    run("tvpdist forecast var.zarr plain.csv --steps 3 --alpha 0.2")
    assert_is("plain.csv", results.forecast(steps=3), 0.2)
    run("tvpdist forecast state sums.csv --steps 3 --given given.csv --total --cumulative")
    assert_is("sums.csv", results.forecast(steps=3, given=given).total().cumulative())
    run("tvpdist forecast var.zarr fan.png --steps 3")
    assert Path("fan.png").read_bytes().startswith(b"\x89PNG")


def test_unknown_regressors_and_the_files_that_are_refused():
    results = SMALL.model().filter(SMALL.noise("dense"), store="run.zarr")
    Path("ahead.csv").write_text("date;mkt\n29.01.2024;0,5\n")
    Path("cov.csv").write_text(",mkt\nmkt,1.5\n")
    run("tvpdist forecast run.zarr out.csv --data ahead.csv --decimal , --x-cov cov.csv --total")
    assert_is("out.csv", results.forecast(pd.DataFrame({"mkt": [0.5]}), x_cov={"mkt": 1.5}).total())

    Path("bare.csv").write_text("s1,0.5\ns2,0.5\n")
    for words, reason in (
        ([], "needs x"),
        (["--data", "ahead.csv", "--weights", "bare.csv"], "must begin with a header"),
        (["--data", "ahead.csv", "--weights", "absent.csv"], "cannot read"),
    ):
        refused = tvpdist_here("forecast", "run.zarr", "other.csv", *words)
        assert refused.exit_code == 2 and reason in refused.stderr
    assert not Path("other.csv").exists()
