"""Every option, declared once. The Python keywords, the flags, the config keys and their reference derive from it."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any, Literal, TypeVar, get_args

from interference_cli.options import parsers as parse
from interference_cli.options import times
from interference_cli.options.bucketing import Bucketing, bucketing
from interference_cli.options.metrics import Metric, metric_help, metrics
from interference_cli.urls import without_query

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

Spec = TypeVar("Spec", bound="DataclassInstance")

Test = Literal["horizontal", "vertical"]
Preset = Literal["default", "paper"]
Missing = Literal["drop", "zero", "error"]
Duplicates = Literal["error", "sum", "mean"]
Decimal = Literal["point", "comma"]
Transform = Literal["none", "log1p", "winsorize", "relative"]
Exposure = Literal["fraction", "count", "weighted", "two-hop"]
Matching = Literal["random", "nearest", "optimal"]
Focal = Literal["designed", "random", "none"]
Merge = Literal["mean", "median", "bonferroni"]
RampKind = Literal["pass-fail", "traffic"]
Effect = Literal["none", "steady", "novelty", "market", "sellers"]
Correction = Literal["holm", "bh"]
Model = Literal["vertical-linear", "vertical-nonlinear", "horizontal-linear", "horizontal-nonlinear", "marketplace"]

STATISTICS = {
    "horizontal": ("trend", "did", "adjusted-did", "correlation", "anova"),
    "vertical": ("score", "regression", "correlation"),
}
MAX_PERMUTATIONS = 1_000_000

TESTING = ("horizontal", "vertical", "aggregate", "screen")
REPORTING = (*TESTING, "estimate", "design")
READING = (*REPORTING, "aa", "prepare")
GENERATING = ("data", "power", "logs")
COMMANDS = (*READING, *GENERATING)
_ANALYSING = (*REPORTING, "aa")
_HORIZONTAL = ("horizontal", "aggregate", "screen", "aa")
_VERTICAL = ("vertical", "aggregate", "screen")
_RUNNING = (*_ANALYSING, "power")
_MODELS = ("data", "power")


@dataclass(frozen=True)
class Declaration:
    commands: tuple[str, ...]
    parser: parse.Parser
    metavar: str  # empty for a switch
    help: str
    repeatable: bool = False


def _option(default: Any, commands: tuple[str, ...], parser: parse.Parser, metavar: str, help: str, **more: Any) -> Any:
    return field(default=default, metadata={"declaration": Declaration(commands, parser, metavar, help, **more)})


def _choice(default: Any, commands: tuple[str, ...], kind: Any, help: str, or_callable: bool = False) -> Any:
    choices = get_args(kind)
    parser = parse.one_of(*choices, or_callable=or_callable)
    return _option(default, commands, parser, "NAME", f"{help} One of: {', '.join(choices)}.")


def _column(commands: tuple[str, ...], help: str) -> Any:
    return _option(None, commands, parse.word, "COL", help)


def _switch(commands: tuple[str, ...], help: str) -> Any:
    return _option(False, commands, parse.switch, "", help)


@dataclass(frozen=True, kw_only=True)
class Options:
    """None means "not given": the preset, the data or the machine then decides."""

    # What to read
    exp: tuple[str, ...] | None = _option(
        None,
        READING,
        parse.stage_labels,
        "A,B",
        "The stages to use, such as 10,25. Default: all.",
    )
    outcome: tuple[str, ...] = _option(("outcome",), READING, parse.some_names, "COLS", "The metrics' columns.")
    covariates: tuple[str, ...] = _option((), READING, parse.names, "COLS", "Columns fixed before the ramp began.")
    unit_col: str | None = _column(READING, "The column of ids. Default: unit.")
    experiment_col: str | None = _column(_ANALYSING, "The column of stages. Default: experiment.")
    treatment_col: str | None = _column(READING, "The column of arms. Default: treatment.")
    treated: tuple[str, ...] | None = _option(
        None, READING, parse.labels, "LABEL", "The treated arm's label. Repeat it to pool arms.", repeatable=True
    )
    control: tuple[str, ...] | None = _option(
        None, READING, parse.labels, "LABEL", "The control arm's label. Repeat it to pool arms.", repeatable=True
    )
    where: tuple[tuple[str, str], ...] = _option(
        (), READING, parse.conditions, "COL=VALUE", "Use only these rows. Repeatable.", repeatable=True
    )
    strata: str | None = _column(READING, "Match and permute only inside this column's values.")
    cluster_col: str | None = _column(_ANALYSING, "The clusters that were treated whole, or given a percentage each.")
    saturation_col: str | None = _column(
        ("screen", "estimate"), "With --cluster-col: each cluster's assigned percentage. Default: as in its rows."
    )
    missing: Missing = _choice(
        "drop",
        _ANALYSING,
        Missing,
        "Whether a unit with a null outcome or an absent row is left out, counts as 0 there, or stops the run.",
    )
    duplicates: Duplicates = _choice(
        "error", _ANALYSING, Duplicates, "What to do about several rows per unit and stage."
    )
    decimal: Decimal | None = _choice(None, READING, Decimal, "The decimal mark, where text leaves it open.")
    columns: tuple[tuple[str, tuple[str, ...]], ...] = _option(
        (),
        READING,
        parse.headers,
        "A,B,...",
        "The columns of text that has no header, in order. For another table than DATA, put edges=, assignments=, "
        "events= or attributes= first. Repeatable.",
        repeatable=True,
    )
    transform: Transform = _choice("none", _ANALYSING, Transform, "The scale to test on.")
    planned: tuple[float, ...] | None = _option(
        None,
        REPORTING,
        parse.number_list(parse.percent),
        "A,B",
        "Planned treated percentages, checked against the data.",
    )
    traffic: tuple[float, ...] | None = _option(
        None,
        REPORTING,
        parse.number_list(parse.percent),
        "A,B",
        "The percentage of all units that is enrolled in each stage. Default: inferred from the rows.",
    )

    # Logs, in place of a long file
    assignments: tuple[Any, ...] = _option(
        (), READING, parse.tables, "FILE", "In place of DATA: a log with rows of unit, time and arm.", repeatable=True
    )
    events: tuple[Any, ...] = _option(
        (), READING, parse.tables, "FILE", "Rows of unit, time and values. Repeatable.", repeatable=True
    )
    attributes: tuple[Any, ...] = _option(
        (), READING, parse.tables, "FILE", "A row per unit, with its covariates, strata and groups.", repeatable=True
    )
    schedule: tuple[times.ScheduleStep, ...] | None = _option(
        None,
        READING,
        times.schedule,
        "DATE=PERCENT,...",
        "From each date or instant, this percentage of all units is treated. DATE=plan for the step that followed "
        "--plan, or DATE=plan+PERCENT if the other units moved to that percentage.",
        repeatable=True,
    )
    metric: tuple[Metric, ...] = _option(
        (),
        READING,
        metrics,
        "NAME=sum:COL",
        metric_help(),
        repeatable=True,
    )
    bucketing: Bucketing | None = _option(
        None,
        READING,
        bucketing,
        "PLATFORM:SEED",
        "Recompute each unit's hash bucket, for logs that are de-duplicated or hold only the treated: posthog:FLAG, "
        "growthbook:SEED, launchdarkly:FLAG.SALT or unleash:GROUP.",
    )
    bucket_col: str | None = _column(READING, "The same from a column of --attributes, from 0 to 100.")
    time_col: str | None = _column(READING, "The time. Default: timestamp, or another usual name.")
    time_format: str | None = _option(
        None,
        READING,
        parse.word,
        "FORMAT",
        "How times are written, if that is ambiguous: %d/%m/%Y or the like, or excel.",
    )
    timezone: str | None = _option(
        None, READING, times.zone, "ZONE", "The zone of days, and of times that carry no offset. Default: UTC."
    )
    window: str | None = _option(
        None,
        READING,
        times.window,
        "7d",
        "The length of the compared windows. Default: a week, where the stages allow.",
    )
    until: str | None = _option(
        None,
        READING,
        times.instant,
        "DATE",
        "Where the logs stop being complete. Default: the start of their last day.",
    )

    # The graph
    edges: tuple[Any, ...] = _option(
        (),
        (*REPORTING, *_MODELS),
        parse.graphs,
        "FILE",
        "A graph, as pairs of ids. Repeat it to compare graphs.",
        repeatable=True,
    )
    directed: bool = _switch(
        (*REPORTING, *_MODELS, "prepare"),
        "The row a,b, or a's event with the peer b, says that b's treatment may affect a, not the reverse.",
    )
    bipartite: bool = _switch(REPORTING, "Edges join units to items; units that share an item are neighbours.")
    source_col: str | None = _column((*REPORTING, *_MODELS), "The edge list's first end; with --bipartite, the unit.")
    target_col: str | None = _column((*REPORTING, *_MODELS), "The edge list's second end; with --bipartite, the item.")
    weight_col: str | None = _column(REPORTING, "The edge list's weights, for --exposure weighted.")
    item_col: str | None = _column(
        (*REPORTING, "prepare"), "For logs: units whose events share this value, such as a seller, are neighbours."
    )
    peer_col: str | None = _column(
        (*REPORTING, "prepare"), "For logs: the events' column that names another unit, such as a recipient."
    )
    group_col: str | None = _column((*REPORTING, "prepare"), "Units with the same value are neighbours.")
    similar_on: tuple[str, ...] = _option(
        (), (*REPORTING, "prepare"), parse.names, "COLS", "Units close on these are neighbours."
    )
    neighbors: int | None = _option(
        None, REPORTING, parse.integer(1, 1000), "K", "With --similar-on: join the K nearest. Default: 10."
    )
    threshold: float | None = _option(
        None, REPORTING, parse.number(1e-6, 1, closed=True), "S", "With --similar-on: join from this similarity up."
    )
    exposure: Exposure | Callable[..., Any] = _choice(
        "fraction", REPORTING, Exposure, "How neighbours' treatments add up.", or_callable=True
    )

    # The test
    test: Test | None = _choice(None, ("aggregate",), Test, "The test to repeat.")
    preset: Preset = _choice(
        "default", (*TESTING, "aa", "power"), Preset, "Our stronger tests, or the published algorithms."
    )
    statistic: str | Callable[..., Any] | None = _option(
        None,
        ("horizontal", "vertical", "aggregate", "aa"),
        parse.one_of(*dict.fromkeys(STATISTICS["horizontal"] + STATISTICS["vertical"]), or_callable=True),
        "NAME",
        " ".join(f"{test.capitalize()}: {', '.join(names)}." for test, names in STATISTICS.items())
        + " Default: by preset.",
    )
    matching: Matching = _choice("random", _HORIZONTAL, Matching, "How controls are chosen.")
    caliper: float | None = _option(
        None, _HORIZONTAL, parse.number(0, closed=True), "X", "The largest Mahalanobis distance in a match."
    )
    controls: int | Literal["all"] | None = _option(
        None, _HORIZONTAL, parse.count_or_all, "N|all", "Controls per treated unit. Default: all; 1 in the paper."
    )
    match_on_edges: bool = _switch(("horizontal", "aggregate", "screen"), "Match only units that are neighbours.")
    focal: Focal | None = _choice(
        None,
        _VERTICAL,
        Focal,
        "How to choose the focal units, whose outcomes are read; none for a large-sample test on all. Default: by "
        "preset.",
    )
    focal_col: str | None = _column((*_VERTICAL, "prepare"), "A 0/1 column of focal units, fixed before assignment.")
    allocation: float | None = _option(
        None, _VERTICAL, parse.number(0, 1), "P", "One stage only: redraw treatments with this known probability."
    )
    permutations: int = _option(1999, _RUNNING, parse.integer(1, MAX_PERMUTATIONS), "B", "Permutations per test.")
    seed: int = _option(0, COMMANDS, parse.integer(0), "N", "Seeds every random choice.")
    alpha: float = _option(0.05, _RUNNING, parse.number(1e-12, 1), "A", "The false-alarm rate to allow.")
    look: tuple[int, int] | None = _option(
        None, TESTING, times.look, "K/N", "This is look K of N planned. Alpha then holds over all of them."
    )
    end: str | None = _option(
        None, (*TESTING, "prepare"), times.instant, "DATE", "For logs: one look a day, and the last on this date."
    )
    steady: bool = _switch(("estimate",), "Without a graph: assume that nothing but the ramp moved the metric.")

    # A step by cluster
    plan: Any = _option(
        None, ("screen", "estimate", "logs"), parse.table, "FILE", "The plan from ifx design that a step follows."
    )
    days: int | None = _option(None, ("design",), parse.integer(1, 365), "N", "How long the step will run.")
    clusters: int | None = _option(
        None, ("design",), parse.integer(4), "K", "The number of clusters. Default: that with the least expected error."
    )
    force: float = _option(50.0, ("design",), parse.percent, "PERCENT", "The share of the clusters to switch fully on.")
    others: float | None = _option(
        None, ("design",), parse.percent, "PERCENT", "The treated percentage in the other clusters. Default: as now."
    )

    # Many tests
    repeats: int = _option(20, ("aggregate",), parse.integer(1, 1000), "R", "Splits or matchings to merge.")
    merge: Merge = _choice("mean", ("aggregate",), Merge, "Twice the mean, twice the median, or R times the least.")
    by: str | None = _column(("screen",), "Each value of this column is a ramp.")
    each: bool = _switch(
        ("screen",),
        "Each file or folder named, or matched by a pattern, is a ramp. A lone folder stands for the things in it.",
    )
    correction: Correction = _choice("holm", ("screen",), Correction, "The correction across all rows.")

    # Simulation
    model: Model = _choice("horizontal-linear", _MODELS, Model, "The outcome model.")
    units: int | None = _option(
        None,
        GENERATING,
        parse.integer(10, 10**8),
        "N",
        "Units. Default: 2,000, or the nodes of --edges; for logs, 10,000, or 40,000 with sellers.",
    )
    mean_degree: float = _option(10.0, _MODELS, parse.number(2, 1000, closed=True), "D", "Of the generated network.")
    ramp: tuple[float, ...] | None = _option(
        None,
        (*GENERATING, "aa"),
        parse.number_list(parse.percent),
        "A,B",
        "Treated percentages, one per stage. Default: 10,25,50; for sellers, 10,25; for aa, the data's own.",
    )
    signal: tuple[float, ...] | None = _option(
        None,
        _MODELS,
        parse.number_list(parse.number()),
        "S",
        "Strength of interference; 0 for none. For power, a list. Default: suits the model.",
    )
    common_variance: tuple[float, ...] = _option(
        (0.8,),
        _MODELS,
        parse.number_list(parse.number(0, 1, closed=True)),
        "V",
        "Share of the noise that a unit keeps across stages. For power, a list.",
    )
    time_effect: float = _option(0.0, _MODELS, parse.number(), "T", "Added to every outcome at each new stage.")
    ramp_kind: RampKind = _choice("pass-fail", ("logs",), RampKind, "Whether the treated share grows, or both arms do.")
    effect: Effect = _choice("market", ("logs",), Effect, "What treatment does. Only market and sellers interfere.")
    lift: float = _option(
        0.8, ("logs",), parse.number(-1), "L", "Treatment's relative effect on the rate of orders; for sellers, 0.1."
    )
    first_exposures: bool = _switch(("logs",), "Log each unit's first visit in an arm, and not every visit.")
    tests: tuple[str, ...] | None = _option(
        None,
        ("power",),
        parse.some_names,
        "NAMES",
        "Tests to compare: horizontal, vertical, horizontal-graph, alg1 to alg5, alg2-correlation, alg4-correlation, "
        "alg5-optimal. Default: horizontal and vertical.",
    )
    replications: int = _option(500, ("power", "aa"), parse.integer(1, 10**6), "N", "Simulated ramps per figure.")

    # Where it runs. None of these changes a result.
    threads: int | None = _option(
        None, (*_RUNNING, "prepare"), parse.integer(1, 1024), "N", "Cores to use. Default: all."
    )
    memory_limit: int | None = _option(
        None, READING, parse.byte_size, "SIZE", "Spill to disk to stay under this, such as 4GB."
    )
    scratch: str | None = _option(None, READING, parse.path, "DIR", "Where to spill. Default: the temporary folder.")
    scheduler: str | None = _option(
        None, (*_RUNNING, "prepare"), parse.word, "ADDRESS", "Run on this Dask cluster; local starts one for the run."
    )

    def narrowed(self, kind: "type[Spec]") -> "Spec":
        """A record of the options that one part of the program needs. Its fields are named as the options are."""
        return kind(**{item.name: getattr(self, item.name) for item in fields(kind)})

    @property
    def look_cost(self) -> int:
        """What this look multiplies a p-value by. The last gets half of alpha, and the others share the rest."""
        number, planned = self.look or (1, 1)
        return 1 if planned == 1 else 2 if number == planned else 2 * (planned - 1)

    @property
    def is_design(self) -> bool:
        """Whether the data are read to design a step, so that its clusters have not been randomised yet."""
        return self.days is not None

    @property
    def reads_logs(self) -> bool:
        """A design needs no assignments: it can be made from events alone, before any ramp."""
        return bool(self.assignments or (self.is_design and self.events))

    @property
    def graph_count(self) -> int:
        columns = (self.item_col, self.peer_col, self.group_col)
        return len(self.edges) + sum(column is not None for column in columns) + bool(self.similar_on)


DECLARATIONS: dict[str, Declaration] = {option.name: option.metadata["declaration"] for option in fields(Options)}
_SECTION_STARTS = {
    "exp": "Data",
    "assignments": "Logs",
    "edges": "Graph",
    "test": "Test",
    "plan": "A step by cluster",
    "repeats": "Many tests",
    "model": "Simulation",
    "threads": "Running",
}
OUTPUT_SUFFIXES = {
    **dict.fromkeys(REPORTING, (".json", ".html", ".md", ".csv", ".txt")),
    "design": (".csv", ".parquet", ".json", ".html", ".md", ".txt"),
    "prepare": (".parquet", ".csv"),
    "data": (".parquet", ".csv"),
    "logs": (".csv",),
    "power": (".json", ".csv", ".png", ".svg"),
    "aa": (".json", ".csv"),
}
RUN_ONLY = ("threads", "memory_limit", "scratch", "scheduler")


def defaults_for(command: str) -> Options:
    """A command's defaults. Simulations get fewer permutations: they need only tell p <= alpha from the rest."""
    if command == "design":
        return Options(days=14)
    return Options(permutations=199) if command in ("power", "aa") else Options()


def section_of(name: str) -> str:
    """The heading that an option stands under in help."""
    names = list(DECLARATIONS)
    return [title for first, title in _SECTION_STARTS.items() if names.index(first) <= names.index(name)][-1]


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def names_for(command: str) -> list[str]:
    """The options that a command takes."""
    return [name for name, declaration in DECLARATIONS.items() if command in declaration.commands]


def source_names(sources: Sequence[Any], kind: str = "graph") -> list[str]:
    """What the output calls each file or table of an option: its path, or its number if it is no file."""
    paths = [os.fspath(source) if isinstance(source, str | os.PathLike) else None for source in sources]
    return [without_query(path) if path else f"{kind} {number}" for number, path in enumerate(paths, 1)]
