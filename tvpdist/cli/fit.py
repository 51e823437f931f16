"""tvpdist fit: from tables to a stored run."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import click

from tvpdist.cli import cluster, components, reading
from tvpdist.cli.show import print_outcome
from tvpdist.cli.storage import storage_option
from tvpdist.locations import Location, locate
from tvpdist.progress import Progress

if TYPE_CHECKING:
    from tvpdist.methods.protocol import Job, Plan
    from tvpdist.noise import Noise, Prior
    from tvpdist.noise.constraints.elimination import Constraints
    from tvpdist.panel.panel import Panel

_OFF = ("off", "false", "no", "none")


@dataclass(frozen=True, kw_only=True)
class FitOptions(cluster.ClusterOptions):
    data: tuple[str, ...]
    out: Location
    time: tuple[str, ...]
    entity: tuple[str, ...]
    y: tuple[str, ...]
    x: tuple[str, ...]
    no_intercept: bool
    lags: int | str | None
    trend: bool
    seasonal: dict[float, int | None]
    reverting: tuple[str, ...]
    constrain: tuple[str, ...]
    common: tuple[str, ...]
    noise: str | None
    add_equations: bool
    sigma: str | None
    factors: int | None
    drift: str | None
    constant: tuple[str, ...]
    estimator: str | None
    volatility: str | float | None
    correlation_decay: str | float | None
    forgetting: float | None
    outliers: str | float | None
    shared: str | None
    filter: bool
    window: int | None
    method: str | None
    arithmetic: str
    tolerance: float | None
    reading: dict[str, Any]

    def __post_init__(self) -> None:
        super().__post_init__()
        cluster.at_most_one(filter=self.filter, window=self.window)
        for name in ("sigma", "factors", "drift", "constant", "estimator", "volatility", "correlation_decay"):
            cluster.at_most_one(noise=self.noise, **{name: getattr(self, name)})
        cluster.at_most_one(noise=self.noise, forgetting=self.forgetting is not None)
        cluster.at_most_one(noise=self.noise, outliers=self.outliers is not None)
        cluster.at_most_one(noise=self.noise, shared=self.shared)
        cluster.at_most_one(window=self.window, forgetting=self.forgetting is not None)
        if self.method and not self.window:
            raise click.UsageError("--method says how a window rolls, and needs --window")

    @classmethod
    def parsed(cls, values: dict[str, Any]) -> "FitOptions":
        storage_options = values.pop("storage_options")
        values["out"] = locate(values["out"], storage_options)
        given = reading.take_reading(values, values["out"]) | {"storage_options": storage_options}
        return cls(reading=given, **values)

    def constraints(self, panel: "Panel") -> "Constraints | None":
        from tvpdist.noise.constraints.reading import Request, read_constraints

        return read_constraints(panel.layout, [Request(panel.layout, self.constrain, self.common)])

    def estimation(self, panel: "Panel") -> dict[str, Any]:
        """The settings of `estimate_noise`."""
        settings: dict[str, Any] = {
            "sigma": self.sigma or "auto",
            "drift": self.drift or "diagonal",
            "estimator": self.estimator or "ml",
            "forgetting": self.forgetting,
            "outliers": self.outliers,
            "shared": False if self.shared in _OFF else self.shared,
            "volatility": self.volatility,
            "correlation_decay": self.correlation_decay,
            "constant": self.constant,
            "factors": self.factors,
        }
        constraints = self.constraints(panel)
        if constraints is not None:
            settings["constraints"] = constraints
        return settings

    @property
    def job(self) -> "Job":
        from tvpdist.methods.protocol import TOLERANCE, Job
        from tvpdist.run.options import error_allowed

        tolerance = TOLERANCE if self.tolerance is None else error_allowed(self.tolerance)
        if self.window:
            return Job(
                "rolling",
                window=self.window,
                method=self.method or "auto",
                arithmetic=self.arithmetic,
                tolerance=tolerance,
            )
        return Job("filter" if self.filter else "smooth", arithmetic=self.arithmetic, tolerance=tolerance)


def decay(text: str) -> str | float:
    """A number if it is one. The estimation refuses what is neither a decay nor one of its words."""
    try:
        return float(text)
    except ValueError:
        return text


def _outliers(text: str) -> str | float:
    return False if text.lower() in _OFF else decay(text)


def _lags(text: str) -> int | str:
    return text if text == "auto" else click.IntRange(min=1)(text)


@click.command(short_help="Estimate a system from tables, and store the run.")
@click.argument("data", nargs=-1, required=True)
@click.option("--out", required=True, metavar="RUN.zarr", help="The run to write, or to resume.")
@click.option(
    "--time",
    multiple=True,
    metavar="COL",
    help="The column of dates, or each of its parts.  [default: found]",
)
@click.option(
    "--entity", multiple=True, metavar="COL", help="A column that names the equations of a long table."
)
@click.option("--y", multiple=True, metavar="COL", help="A dependent variable.  [default: all the others]")
@click.option("--x", multiple=True, metavar="COL", help="A regressor.")
@click.option("--no-intercept", is_flag=True, help="Leave out the regressor `const`.")
@click.option("--lags", type=_lags, metavar="P|auto", help="A VAR: each y on P lags of all, and x.")
@click.option(
    "--constrain",
    multiple=True,
    metavar="TEXT",
    help="A constraint in every period, such as 'stocks + bonds = 1' or 'a[x] = b[x]'.",
)
@click.option(
    "--common", multiple=True, metavar="COL", help="A regressor with one coefficient for all equations."
)
@click.option("--noise", metavar="FILE.json", help="Use this noise; otherwise it is estimated.")
@click.option("--add-equations", is_flag=True, help="Series that --noise lacks start from the others.")
@click.option(
    "--sigma",
    type=click.Choice(["auto", "diagonal", "shrinkage", "factor", "full"]),
    help="The form of the errors' covariance.  [default: auto]",
)
@click.option("--factors", type=int, metavar="R", help="Factors of --sigma factor.  [default: from the data]")
@click.option(
    "--drift",
    type=click.Choice(["diagonal", "scalar", "full"]),
    help="The form of each regression's drift.  [default: diagonal]",
)
@click.option("--constant", multiple=True, metavar="COL", help="A regressor whose coefficient is fixed.")
@click.option(
    "--estimator",
    type=click.Choice(["ml", "bayes"]),
    help="Maximum likelihood, or pooled drift with a learnt start and moving variances.  [default: ml]",
)
@click.option(
    "--volatility",
    type=decay,
    metavar="auto|constant|DECAY",
    help="How error variances follow past errors.  [default: auto with bayes, else constant]",
)
@click.option(
    "--correlation-decay",
    type=decay,
    metavar="auto|constant|DECAY",
    help="The same for correlations.  [default: auto in a VAR with bayes, else constant]",
)
@click.option(
    "--forgetting", type=float, metavar="FACTOR", help="In place of drift: age n has the weight FACTOR^n."
)
@click.option(
    "--outliers",
    type=_outliers,
    metavar="auto|off|LIMIT",
    help="Values beyond LIMIT standard deviations lose weight.  [default: auto with bayes, else off]",
)
@click.option(
    "--shared",
    type=click.Choice(["auto", *_OFF], case_sensitive=False),
    metavar="auto|off",
    help="Let the equations share a start, a drift and shocks.  [default: auto with bayes, else off]",
)
@click.option("--filter", is_flag=True, help="Use only the periods up to each date; do not smooth.")
@click.option("--window", type=click.IntRange(min=1), metavar="N", help="Use only the last N periods.")
@click.option(
    "--method",
    type=click.Choice(["auto", "orthogonal", "hyperbolic", "afresh"]),
    help="How the window rolls.  [default: auto]",
)
@click.option(
    "--arithmetic",
    type=click.Choice(["auto", "orthogonal"]),
    default="auto",
    help="auto takes the quicker covariance form while it is safe.  [default: auto]",
)
@click.option(
    "--tolerance",
    type=float,
    metavar="SE",
    help="With factors, the error allowed, in standard errors.  [default: 1e-8]",
)
@storage_option
def fit(**values: Any) -> None:
    """Estimate the coefficients' paths from DATA, store them in --out and print a summary.

    With --entity the table is long, and without it wide. Several files are joined on time.
    A flag that names a column may be repeated. The same command, run again, resumes.

    \b
    tvpdist fit grunfeld.csv --entity firm --time year --y invest --x value --x capital --out run.zarr
    """
    run_fit(FitOptions.parsed(values))


fit.params += [*components.OPTIONS, *cluster.OPTIONS, *reading.OPTIONS]


def parse_fit(arguments: Sequence[str]) -> FitOptions:
    """Read the words that follow `tvpdist fit`."""
    return FitOptions.parsed(dict(fit.make_context("tvpdist fit", list(arguments)).params))


def check_fit(options: FitOptions, workers: int | None = None, memory: int | None = None) -> "Plan":
    """Refuse what the fit would refuse at its start, without estimating or writing anything."""
    from tvpdist.memory import parse_size
    from tvpdist.parallel.executor import Resources
    from tvpdist.run.stored import known_noise, plan_for
    from tvpdist.store.claim import require_room
    from tvpdist.store.generations import current

    panel, noise, prior = _inputs(options, Progress())
    resources = Resources(
        stripes=options.stripes, memory=memory or parse_size(options.memory), workers=workers
    )
    run = current(options.out)
    settings = options.estimation(panel)
    noise = known_noise(run, panel, prior, noise, options.job, settings)
    plan = plan_for(panel, prior, noise, options.job, resources, settings)
    if not run.started:
        require_room(run.root, plan.disk)
    return plan


def run_fit(options: FitOptions) -> None:
    from tvpdist.estimation import estimate_noise
    from tvpdist.run.stored import run_stored

    progress = Progress()
    job = options.job
    panel, given, prior = _inputs(options, progress)
    settings = options.estimation(panel)
    with cluster.resources_for(options, progress) as resources:
        estimate = partial(
            estimate_noise,
            **settings,
            prior=None,
            executor=resources.executor,
            memory=resources.memory,
            progress=progress,
        )
        try:
            run = run_stored(
                options.out,
                panel,
                prior,
                given or estimate,
                job,
                resources,
                options.checkpoint_every,
                progress,
                settings,
            )
        finally:
            progress.close()
    print_outcome(run)


def _inputs(options: FitOptions, progress: Progress) -> tuple["Panel", "Noise | None", "Prior | None"]:
    """The cheap refusals come first: reading a large table takes minutes."""
    from tvpdist.run.serving import served
    from tvpdist.run.specification import Specification
    from tvpdist.store.claim import refuse_busy, refuse_foreign

    refuse_foreign(options.out)
    refuse_busy(options.out)
    panel, noise = read_inputs(options, progress)
    if noise is None:
        return panel, None, None
    given = served(Specification(panel, noise, None), options.job, options.add_equations)
    return given.panel, given.noise, given.prior


def read_inputs(options: FitOptions, progress: Progress) -> tuple["Panel", "Noise | None"]:
    from tvpdist.estimation.lags import lags_for
    from tvpdist.memory import parse_size
    from tvpdist.noise import Noise, on_periods
    from tvpdist.noise.constraints.reading import with_constraints
    from tvpdist.readers.build import from_files
    from tvpdist.run.components import harmonics_of, open_seasons, with_components

    parse_size(options.memory)
    noise = Noise.load(options.noise, options.reading["storage_options"]) if options.noise else None
    panel = from_files(
        options.data,
        time=options.time,
        entity=options.entity,
        y=options.y,
        x=options.x,
        intercept=not options.no_intercept,
        lags=lags_for(options.lags) if options.lags else 0,
        **options.reading,
    )
    for note in panel.notes:
        progress.say(note)
    if options.trend or options.seasonal or options.reverting:
        seasons = options.seasonal
        if noise is not None:
            seasons = seasons | harmonics_of(noise, open_seasons((), seasons))
        panel, _ = with_components(panel, None, options.trend, seasons, options.reverting)
    if noise is None:
        return panel, None
    return panel, on_periods(with_constraints(noise, options.constraints(panel)), panel)
