"""The manual's example of five-year betas, run on the real files."""

import re
from pathlib import Path

import numpy as np
from statsmodels.regression.rolling import RollingOLS

from tests.compare import assert_close


def test_betas_on_shared_regressors_are_those_of_rolling_least_squares(shared_data, tmp_path, monkeypatch):
    page = (Path(__file__).parents[3] / "docs" / "rolling.md").read_text(encoding="utf-8")
    for name in ("49_Industry_Portfolios.CSV", "F-F_Research_Data_Factors.CSV"):
        (tmp_path / name).symlink_to(shared_data / name)
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(re.search(r"```py\n(.*?)```", page, re.DOTALL)[1], names)

    # GLS is least squares where every equation has the same regressors and no value is missing.
    table, betas = names["table"].loc["1975":], names["betas"].loc["1975":]
    assert table.notna().all(axis=None)
    design = np.column_stack([np.ones(len(table)), table["Mkt-RF"]])
    for industry in ("Util", "Softw", "Gold"):
        expected = RollingOLS(table[industry].to_numpy(), design, 60).fit(params_only=True).params
        assert_close(betas[industry].iloc[59:], expected[59:, 1], 1e-8)
    assert names["betas"].loc[:"1960", "Softw"].isna().all()
