"""The commands on small tables."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import tvpdist
from tests.store import system
from tests.store.damage import snapshot
from tests.store.processes import tvpdist_here
from tvpdist.cli.fit import check_fit, parse_fit
from tvpdist.store import export

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fitted")
    assert tvpdist_here(*system.fit_command(folder, "filter")).exit_code == 0
    return folder / "run.zarr"


def test_help_imports_nothing_numerical():
    command = [sys.executable, "-X", "importtime", "-m", "tvpdist", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert all(f"  {name} " in done.stdout for name in ("fit", "update", "show", "export", "plot", "submit"))
    assert "numpy" not in done.stderr and "dask" not in done.stderr


def test_fit_prints_the_plan_first_and_the_summary_last(tmp_path):
    columns = ["--entity", "firm", "--time", "year", "--y", "invest", "--x", "value", "--x", "capital"]
    words = ["fit", EXAMPLES / "grunfeld.csv", *columns, "--out", tmp_path / "run.zarr"]
    done = tvpdist_here(*words)
    model = tvpdist.TVPSUR.from_long(
        EXAMPLES / "grunfeld.csv", entity="firm", time="year", y="invest", x=["value", "capital"]
    )
    assert done.exit_code == 0 and done.output.startswith("Plan: ")
    system.assert_same(tvpdist.load(tmp_path / "run.zarr"), model.fit())
    assert done.stdout == tvpdist_here("show", tmp_path / "run.zarr").stdout
    assert "IBM" in done.stdout

    held, again = snapshot(tmp_path), tvpdist_here(*words)
    assert again.stdout == done.stdout and "finished already" in again.stderr
    assert snapshot(tmp_path) == held


@pytest.mark.parametrize("method", ["orthogonal", "hyperbolic", "afresh"])
def test_a_window_is_rolled_forward_by_update(tmp_path, method):
    assert tvpdist_here(*system.fit_command(tmp_path, "rolling", 16), "--method", method).exit_code == 0
    later = system.write_table(tmp_path / "later.csv", slice(16, None))
    assert tvpdist_here("update", tmp_path / "run.zarr", later).exit_code == 0
    system.assert_right(tvpdist.load(tmp_path / "run.zarr"), "rolling")


def test_a_var_is_updated_with_the_lags_that_the_run_holds(tmp_path):
    macro = pd.read_csv(EXAMPLES / "us_macro.csv")[["quarter", "infl", "unemp"]][:60]
    macro[:50].to_csv(tmp_path / "early.csv", index=False)
    macro[50:].iloc[:, ::-1].to_csv(tmp_path / "late.csv", index=False, sep=";", decimal=",")
    store = tmp_path / "var.zarr"
    words = ["--time", "quarter", "--lags", 2, "--filter", "--sigma", "diagonal", "--out", store]
    assert tvpdist_here("fit", tmp_path / "early.csv", *words).exit_code == 0
    assert tvpdist_here("update", store, tmp_path / "late.csv", "--decimal", ",").exit_code == 0
    results = tvpdist.load(store)
    system.assert_same(results, tvpdist.TVPSUR.from_var(macro, 2, time="quarter").filter(results.noise))


def test_an_update_with_rows_that_are_there_changes_nothing(fitted, tmp_path):
    held = snapshot(fitted)
    again = tvpdist_here("update", fitted, system.write_table(tmp_path / "old.csv", slice(20, None)))
    assert again.exit_code == 0 and "Skipped 4 periods" in again.stderr
    assert snapshot(fitted) == held


@pytest.mark.parametrize(
    ("more", "reason"),
    [
        (["--x", "size"], "size"),
        (["--window", "5"], "--filter and --window exclude each other"),
        (["--sigma", "full"], "--noise and --sigma exclude each other"),
        (["--workers", "2", "--scheduler-file", "f"], "--workers and --scheduler-file exclude each other"),
        (["--method", "afresh"], "needs --window"),
        (["--memory", "plenty"], "such as '4GB'"),
        (["--memory", "1kB"], "needs"),
        (["--noise", "absent.json"], "cannot read the noise file"),
        (["--out", "nonsense://bucket/run.zarr"], "Protocol not known: nonsense"),
        (["--scheduler", "nonsense://"], "cannot connect"),
        (["--checkpoint-every", "0"], "--checkpoint-every"),
    ],
)
def test_bad_input_ends_with_code_2_and_writes_nothing(tmp_path, more, reason):
    words = system.fit_command(tmp_path, "filter")
    before = set(tmp_path.iterdir())
    refused = tvpdist_here(*words, *more)
    assert refused.exit_code == 2 and reason in refused.stderr
    assert set(tmp_path.iterdir()) == before


@pytest.mark.parametrize(
    "command", [["show"], ["export", "out.csv"], ["plot", "out.png"], ["update", "new.csv"]]
)
def test_what_is_not_a_run_ends_with_code_2(tmp_path, command, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "notes.txt").write_text("mine")
    for place in ("absent.zarr", ".", "notes.txt"):
        refused = tvpdist_here(command[0], place, *command[1:])
        assert refused.exit_code == 2 and refused.stderr.startswith("Error: ")
    assert [file.name for file in tmp_path.iterdir()] == ["notes.txt"]


def test_a_fit_is_checked_without_writing(fitted, tmp_path):
    words = system.fit_command(tmp_path, "smooth", noise=None)[1:]
    assert str(check_fit(parse_fit(words), workers=4)).startswith("Plan: ")
    assert not (tmp_path / "run.zarr").exists()
    with pytest.raises(tvpdist.StoreError, match="another job"):
        check_fit(parse_fit([*words, "--out", str(fitted)]))


@pytest.mark.parametrize(("name", "read"), [("out.csv", pd.read_csv), ("out.parquet", pd.read_parquet)])
def test_export_holds_the_oracles_numbers(fitted, tmp_path, name, read):
    assert tvpdist_here("export", fitted, tmp_path / name).exit_code == 0
    table = read(tmp_path / name)
    assert list(table) == ["time", "equation", "regressor", "estimate", "se"]
    assert table.iloc[9, :3].tolist() == [2001, "b", "x"]
    np.testing.assert_allclose(
        [table.estimate, table.se], np.reshape(system.expected("filter"), (2, -1)), 1e-9
    )


def test_a_wide_run_is_exported_block_by_block(tmp_path, monkeypatch):
    monkeypatch.setattr("tvpdist.run.stored.SMALL", 0)
    monkeypatch.setattr("tvpdist.store.paths._TALLEST_CHUNK", 10)
    monkeypatch.setattr("tvpdist.store.paths._WIDEST_CHUNK", 4)
    monkeypatch.setattr(export, "_BLOCK_NUMBERS", 40)
    monkeypatch.setattr(export, "_BATCH_ROWS", 7)
    results = system.run("smooth", store=tmp_path / "run.zarr")
    tvpdist_here("export", tmp_path / "run.zarr", tmp_path / "out.csv")
    table = pd.read_csv(tmp_path / "out.csv")
    estimates = table.pivot(index="time", columns=["equation", "regressor"], values="estimate")
    np.testing.assert_allclose(estimates[results.params.columns], results.params, rtol=1e-12)


def test_names_that_look_like_formulas_stay_text_in_csv(tmp_path):
    names = ["=1+1", '-a,"b"', "@c"]
    y, x = pd.DataFrame(system.Y, columns=names), pd.DataFrame(system.X[:, 0], columns=["const", "+x"])
    tvpdist.TVPSUR(y, x).smooth(system.NOISE, store=tmp_path / "run.zarr")
    for name in ("out.csv", "out.parquet"):
        tvpdist_here("export", tmp_path / "run.zarr", tmp_path / name)
    table = pd.read_csv(tmp_path / "out.csv")
    assert list(table.equation.unique()) == [f"'{name}" for name in names]
    assert list(table.regressor.unique()) == ["const", "'+x"]
    assert list(pd.read_parquet(tmp_path / "out.parquet").equation.unique()) == names


@pytest.mark.parametrize(
    ("command", "name"), [("export", "out.xls"), ("plot", "out.txt"), ("export", "no/out.csv")]
)
def test_an_output_that_cannot_be_written_is_refused(fitted, tmp_path, command, name):
    assert tvpdist_here(command, fitted, tmp_path / name).exit_code == 2
    assert not list(tmp_path.iterdir())


def test_plot_draws_the_chosen_paths(fitted, tmp_path):
    pytest.importorskip("matplotlib")
    assert tvpdist_here("plot", fitted, tmp_path / "x.png", "--regressor", "x").exit_code == 0
    assert (tmp_path / "x.png").read_bytes().startswith(b"\x89PNG")
    refused = tvpdist_here("plot", fitted, tmp_path / "z.png", "--equation", "z")
    assert refused.exit_code == 2 and "'z'" in refused.stderr
