"""A TVP-VAR of 20 FRED-MD growth rates on 4 lags (K = 1,620), from the file to forecasts and responses.

FRED-MD is by McCracken and Ng. Give the path of its monthly file, as downloaded, with --data.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import tvpdist
from benchmarks import common
from tvpdist.memory import size_text

SERIES = [
    "INDPRO", "IPCONGD", "IPBUSEQ", "IPMAT", "RPI", "DPCERA3M086SBEA", "RETAILx", "PAYEMS", "MANEMP",
    "CE16OV", "CLAIMSx", "HOUST", "AMDMNOx", "CPIAUCSL", "PCEPI", "WPSFD49207", "M2SL", "BUSLOANS",
    "S&P 500", "EXUSUKx",
]  # fmt: skip
LAGS = 4


def growth_rates(path: Path, series: list[str]) -> pd.DataFrame:
    """Monthly growth in per cent. The file's second line holds codes, and its last is empty."""
    levels = pd.read_csv(path, skiprows=[1], index_col=0).dropna(how="all")[series]
    levels.index = pd.to_datetime(levels.index, format="%m/%d/%Y")
    return 100 * np.log(levels).diff().dropna()


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--data", type=Path, default=common.SHARED_DATA / "fred_md.csv")
    parser.add_argument("--smooth", action="store_true", help="also smooth, with standard errors")
    options = parser.parse_args()
    if not options.data.is_file():
        parser.error(f"there is no FRED-MD file at {options.data}; give its path with --data")
    series, rows = SERIES[:5] if options.quick else SERIES, []

    def step(name: str, call: Callable[[], Any]) -> Any:
        with common.peak_memory() as peak:
            seconds, result = common.timed(call, 0)
        rows.append([name, common.seconds_text(seconds), size_text(peak.total)])
        return result

    warm = tvpdist.TVPSUR.from_var(growth_rates(options.data, SERIES[:2]), lags=1)
    warm.filter(warm.estimate_noise(drift="scalar"))
    model = step("read the file", lambda: tvpdist.TVPSUR.from_var(growth_rates(options.data, series), LAGS))
    noise = step("estimate the noise, one drift per equation", lambda: model.estimate_noise(drift="scalar"))
    results = step("filter, with standard errors", lambda: model.filter(noise))
    forecast = step("forecast 12 months", lambda: results.forecast(steps=12))
    responses = step("impulse responses over 24 months", lambda: results.impulse_responses(24))
    means = step("smooth, means alone", lambda: model.smooth(noise, se=False))
    if options.smooth:
        step("smooth, with standard errors", lambda: model.smooth(noise))

    if not all(
        np.isfinite(table).all(axis=None) for table in (forecast.mean, forecast.se, responses, means.params)
    ):
        raise SystemExit("a result is not finite")
    gap = common.disagreement(results.params.iloc[-1], means.params.iloc[-1])
    if not gap < 1e-9:
        raise SystemExit(f"the filter and the smoother differ by {gap:.1e} in the last month")
    periods, size = results.params.shape
    print(f"{common.hardware()}\n")
    title = f"G = {len(series)}, K = {size:,}, T = {periods}, no prior"
    common.print_table(["step", "time", "peak memory"], rows, title)
    errors = results.standardized_forecasts_error.iloc[-120:]
    print(
        f"Log-likelihood {results.llf:,.1f}. In the last ten years, the standardised one-step errors have a"
    )
    print(f"root mean square of {np.sqrt((errors**2).mean(axis=None)):.2f}.")


if __name__ == "__main__":
    main()
