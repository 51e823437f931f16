"""Parameters that several public calls share, described once. A docstring includes them as `$name`."""

import re
import textwrap
from typing import TypeVar

Documented = TypeVar("Documented")

_SHARED = {
    "prior": """prior : (mean, cov) or (mean, cov, common_cov), optional
    What is known of the coefficients in the first period, before its data. `mean` is K numbers or one;
    `cov` has any of the drift's forms. `common_cov`, in the forms of `common_drift`, is the covariance of a
    part that all equations share. Without a prior nothing is assumed of them.""",
    "joining": """add_equations : bool
    Let series that the model lacks join it. Each starts from what is known of the others.""",
    "reading": """**reading
    How to read a file or its dates: `missing`, `date_order`, `date_format`, `decimal`, `separator`,
    `encoding`, `sheet`, `header_row`, `gaps`, `periods`, `frequency`, `scratch`.
    `where`, such as {"SUBJECT": "NOMINAL"}, keeps only those rows. Each is otherwise found from the data.
    `storage_options` are those of an address such as "s3://bucket/data.parquet".""",
    "estimation": """sigma : {"auto", "diagonal", "shrinkage", "factor", "full"}
    The form of the errors' covariance.
drift : {"diagonal", "scalar", "full"}
    The form of each regression's drift covariance.
constant : list of names
    Regressors whose coefficients do not drift. In a VAR, "lags" stands for all the lags.
factors : int, optional
    The number of factors, for `sigma="factor"`.
scale : (T, G) or (T,) array, optional
    Known multipliers of the errors' standard deviations.
estimator : {"ml", "bayes"}
    "ml" maximises each regression's likelihood. "bayes" pools the drift across equations, learns a start
    and lets the variances move; it forecasts better, and its bands cover.
volatility : "auto", "constant" or float, optional
    The decay with which error variances follow past errors. By default "auto" with "bayes", and
    "constant" with "ml".
correlation_decay : "auto", "constant" or float, optional
    The same for the correlations of a dense sigma. By default "auto" in a VAR with "bayes", and otherwise
    "constant".
forgetting : float, optional
    A factor such as 0.99 that takes the place of the drift. It is given, not estimated.
outliers : "auto", False or float, optional
    A value whose one-step error is beyond this many standard deviations loses weight. By default "auto",
    which is 3, with "bayes", and False with "ml".
shared : "auto" or False, optional
    With "auto", the default of "bayes", the equations of a panel share a start, a drift and shocks, each as
    far as the data say. With False each has a start and a drift of its own.""",
    "job": """noise : Noise
    The covariances of the errors and of the drift.
$accuracy
add_equations : bool
    Let series that the noise does not name start from what is known of the others.""",
    "accuracy": """se : bool
    False skips the standard errors.
tolerance : float
    For a `FactorCovariance`, the error allowed in the estimates, in standard errors.""",
    "workers": """client : distributed.Client, optional
    Without one, all runs in this process.
memory : str or int, optional
    What each process may use, such as "4GB".
progress : bool, optional
    True prints the plan and the progress, False nothing. By default a terminal shows a bar.""",
    "resources": """$workers
stripes : int, optional
    Overrides the planned partition of the state.""",
    "storage": """storage_options : dict, optional
    For an fsspec address, the options of its file system, such as `endpoint_url`. They are never stored.""",
    "options": """$resources
store : path or address, optional
    A folder to write the run to, such as "run.zarr" or "s3://bucket/run.zarr". The same call resumes it.
$storage
checkpoint_every : int, optional
    Periods between checkpoints in the store; by default chosen by elapsed time.
arithmetic : {"auto", "orthogonal"}
    "auto" takes the quicker covariance form while a monitor shows it safe; "orthogonal" never takes it.""",
    "forecast": """x : arrays or table, optional
    The regressors of h later periods, shaped as for the model or as a table like its own. A VAR takes only
    its exogenous ones.
steps : int, optional
    h, for a VAR or a model that has only intercepts.
scale : (h, G) or (h,) array, optional
    Multipliers of the errors' standard deviations in those periods.
given : (h, G) array or table, optional
    Future values of y to condition on, with NaN where one is free. A table may leave out series and dates.
x_cov : DataFrame or array, optional
    The covariance of regressors that all equations share and that are not known; `x` is then their mean.""",
    "responses": """steps : int
    The last horizon.
at : int, date or list
    Positions, with -1 the last, or dates.
orthogonalized : bool
    Whether an impulse is one standard deviation of a Cholesky shock, or one unit of an error alone.
generalized : bool
    Takes Pesaran and Shin's impulses in place of either, which no order of the series affects.
unit : bool
    Scales each impulse to move its own series by one unit at once, so that dates can be compared.
draws, seed : int
    The number of draws behind the bands, and their seed.""",
    "shares": """steps : int
    The forecast's length, which covers the horizons 0 to `steps` - 1.
generalized : bool
    Generalised shares, scaled to sum to 1; or with False those of Cholesky shocks.""",
    "alpha": """alpha : float
    One minus the bands' coverage: 0.05 gives 95%.""",
    "at": """at : int or date
    A position, with -1 the last, or a date.""",
}


def documented(call: Documented) -> Documented:
    """Replace each line `$name` of the docstring by those parameters."""
    call.__doc__ = call.__doc__ and _expanded(call.__doc__)
    return call


def _expanded(text: str) -> str:
    return re.sub(r"(?m)^( *)\$(\w+)$", lambda m: textwrap.indent(_expanded(_SHARED[m[2]]), m[1]), text)
