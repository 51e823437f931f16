"""Values that other people's programs print, with their variances taken as given."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.datasets import nile

from tvpdist import TVPSUR, Noise


def test_nile():
    data = nile.load_pandas().data
    results = TVPSUR.from_wide(data, y="volume", time="year").smooth(Noise(15098.52, 1469.18))
    assert results.llf == pytest.approx(-633.46456, abs=5e-6)
    forecast = results.forecast(steps=2)
    assert forecast.mean.index.tolist() == [1971, 1972]
    assert forecast.se["volume"].pow(2).diff().iloc[1] == pytest.approx(1469.18)


def test_local_level_as_in_stata():
    results = TVPSUR(np.r_[10.2394, np.ones(9)], np.ones((10, 1))).filter(Noise(1.993, 8.253))
    assert results.llf == pytest.approx(-23.935260, abs=5e-7)


def test_kim_and_nelson(shared_data):
    drift = np.array([0.111236539, 0.017119149, 0.272032325, 0.037753247, 0.022415721]) ** 2
    model = TVPSUR.from_wide(
        shared_data / "kim_nelson_tvp.csv",
        y="m1",
        x=["dint", "inf", "surpl", "m1lag"],
        time="quarter",
        prior=(0.0, 50 + drift),
    )
    results = model.filter(Noise(0.371245817**2, drift))
    assert results.llf_obs[10:].sum() == pytest.approx(-97.0924, abs=5e-5)
    printed = pd.read_csv(shared_data / "kim_nelson_gauss_filter.csv")
    errors, standardised = results.forecasts_error["m1"][10:], results.standardized_forecasts_error["m1"][10:]
    np.testing.assert_allclose(errors, printed["forecast_error"], atol=1e-4)
    np.testing.assert_allclose((errors / standardised) ** 2, printed["forecast_error_var"], atol=1e-4)
    np.testing.assert_allclose(results.params[9:-1], printed.filter(like="b_"), atol=1e-4)


def test_seat_belts(shared_data):
    data = pd.read_csv(shared_data / "seatbelts.csv")
    months = pd.get_dummies(data.index % 12, prefix="month", drop_first=True, dtype=float)
    x = pd.concat([np.log(data[["PetrolPrice", "kms"]]), data["law"], months], axis=1)
    x.insert(0, "const", 1.0)
    drift = np.zeros((30, 30))
    drift[np.ix_([0, 15], [0, 15])] = [[0.0002556392, 0.0002247045], [0.0002247045, 0.0002319561]]
    noise = Noise([[0.005402166, 0.004449533], [0.004449533, 0.008566858]], drift)
    model = TVPSUR(np.log(data[["front", "rear"]]), x)
    results, shown = model.smooth(noise), ["PetrolPrice", "kms", "law"]
    np.testing.assert_allclose(
        results.params["front"][shown], [[-0.307615, 0.151805, -0.337046]] * 192, atol=1e-6
    )
    np.testing.assert_allclose(
        results.params["rear"][shown], [[-0.085757, 0.550389, 0.000888]] * 192, atol=1e-6
    )
    assert (results.params / results.bse)["front", "law"].iloc[-1] == pytest.approx(-6.8466, abs=5e-5)
    assert model.filter(noise).params["front", "law"].isna().sum() == 169
