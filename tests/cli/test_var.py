"""The commands that read a stored VAR."""

import pandas as pd
import pytest

import tvpdist
from tests.compare import assert_close
from tests.report.test_var import GROWTH, ORDINARY, SIGMA
from tests.store.processes import tvpdist_here


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    path = tmp_path_factory.mktemp("var") / "run.zarr"
    tvpdist.TVPSUR.from_var(GROWTH, 2).smooth(tvpdist.Noise(SIGMA, 0.0), store=path)
    return path


@pytest.mark.parametrize("draws", [0, 100])
def test_the_table_of_responses(run, tmp_path, draws):
    words = f"--at 1990Q1 --at 1970Q2 --steps 4 --impulse realcons --response realinv --draws {draws}".split()
    assert tvpdist_here("responses", run, tmp_path / "out.csv", *words).exit_code == 0
    table = pd.read_csv(tmp_path / "out.csv")
    assert list(table) == ["time", "horizon", "impulse", "response", "estimate", *["lower", "upper"][:draws]]
    assert list(table["time"]) == ["1990Q1"] * 5 + ["1970Q2"] * 5
    assert_close(table["estimate"][5:], ORDINARY.irf(4).orth_irfs[:, 2, 1])


def test_the_table_of_connectedness(run, tmp_path):
    assert tvpdist_here("connectedness", run, tmp_path / "out.parquet", "--cholesky").exit_code == 0
    table, others = pd.read_parquet(tmp_path / "out.parquet"), 1 - ORDINARY.fevd(10).decomp[:, -1].diagonal()
    assert list(table) == ["time", "series", "to", "from", "net", "total"]
    assert list(table["series"][:3]) == list(GROWTH)
    assert_close(table["from"][-3:], 100 * others)
    assert_close(table["total"], float(100 * others.mean()))


@pytest.mark.parametrize(
    "command", ["responses --draws 20 --impulse realinv", "connectedness --series realinv"]
)
def test_pictures_are_written_and_other_endings_refused(run, tmp_path, command):
    assert tvpdist_here(*command.split(), run, tmp_path / "out.svg").exit_code == 0
    assert "realinv" in (tmp_path / "out.svg").read_text()
    refused = tvpdist_here(*command.split(), run, tmp_path / "out.txt")
    assert refused.exit_code == 2
    assert ".parquet" in refused.stderr


def test_the_mean_table_and_the_pairs_of_connectedness(run, tmp_path):
    measures, out = tvpdist.load(run).connectedness(), tmp_path / "out.csv"
    assert tvpdist_here("connectedness", run, out, "--table", "--start", "1990Q1").exit_code == 0
    assert_close(pd.read_csv(out, index_col="response"), measures.table("1990Q1"))
    assert tvpdist_here("connectedness", run, out, "--pairwise", "--series", "realinv").exit_code == 0
    pairs = pd.read_csv(out)
    assert list(pairs) == ["time", "source", "target", "net"]
    assert_close(pairs.groupby("time")["net"].sum(), measures["net"]["realinv"])
    assert tvpdist_here("responses", run, out, "--unit", "--draws", "0").exit_code == 0
    assert_close(pd.read_csv(out)["estimate"][0], 1.0)
    assert tvpdist_here("connectedness", run, out, "--end", "1990Q1").exit_code == 2
