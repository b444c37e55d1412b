"""Loading one ramp: scan the files, settle stages and arms, join the rows into shards, and account for every row."""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from operator import attrgetter

import numpy as np

from interference_cli.core.arrays import Ints
from interference_cli.core.census import Census, take_census
from interference_cli.core.clusters import collapsed, mixed_clusters
from interference_cli.core.notice import Notice
from interference_cli.core.panel import Panel
from interference_cli.core.runner import Held
from interference_cli.core.shards import SHARD_UNITS, Shards
from interference_cli.errors import InputError, counted, listing
from interference_cli.ingest import accounting, stages
from interference_cli.ingest.arms import Arm, arms_of, guess
from interference_cli.ingest.assembly import EXAMPLES, Findings, Plan, assemble, settled
from interference_cli.ingest.labels import spelled
from interference_cli.ingest.layouts import as_category, jobs, layout_of, named_columns, needs_survey, with_marks
from interference_cli.ingest.numbers import NeedsSurveyError
from interference_cli.ingest.rows import CategoricalError, Cell, Layout, Tally, convert, ids_of
from interference_cli.ingest.tables import Table
from interference_cli.options import Options
from interference_cli.scale.batches import BUCKETS
from interference_cli.scale.local import LocalRunner

MAX_CATEGORIES = 200
_PIECE_CELLS = 2**20  # rows times columns joined at once, which keeps the sort in cache
_WORKING_COPIES = 5  # of the panel, in a test that holds it whole; half as many of a shard


@dataclass(frozen=True)
class Ramp:
    source: str
    stages: tuple[str, ...]
    shards: Shards
    census: Census
    notices: tuple[Notice, ...]
    rows: Mapping[str, int]  # how many were read, and how many of those --where and --exp passed over
    example_ids: Callable[[], list[str]]
    members: Held | None = None  # with clusters: the keys of the units, and of each one's cluster
    uneven_presence: bool = False  # --missing zero met absent rows whose arm is unknown


@dataclass
class _Scan:
    layouts: list[Layout]
    batches: list[Held]
    tallies: list[Tally]
    words: dict[str, CategoricalError]  # what made each categorical covariate so


def source_name(tables: Sequence[Table]) -> str:
    return tables[0].name + (f" and {counted(len(tables) - 1, 'more file')}" if len(tables) > 1 else "")


def load_ramp(tables: Sequence[Table], options: Options, runner: LocalRunner, needs_arm: bool = True) -> Ramp:
    source = source_name(tables)
    layouts, guesses = zip(*(layout_of(table, options, needs_arm) for table in tables), strict=True)
    notices = list(dict.fromkeys(notice for found in guesses for notice in found))
    scan = _scanned(list(layouts), runner)
    cells: Counter[Cell] = sum((tally.cells for tally in scan.tallies), Counter())
    remarks: Counter[str] = sum((tally.remarks for tally in scan.tallies), Counter())
    if not cells:
        raise accounting.no_rows(source, options, scan.tallies, remarks)
    labels, plan = _planned(cells, scan, options, source, notices)
    remarks["other_stages"] = sum(rows for cell, rows in cells.items() if cell not in plan.cells)

    def examples(keys: Ints, name: str = "unit") -> list[str]:
        found = runner.scan(jobs(scan.layouts, ids_of, name, keys), "Finding examples")[1]
        return sorted({label for labels in found for label in labels})

    size = cells.total() * (2 + len(plan.numbers) + len(plan.labels))
    width = BUCKETS >> min(8, ((size - 1) // _PIECE_CELLS).bit_length())
    ranges = [range(start, start + width) for start in range(0, BUCKETS, width)]
    pieces, found = runner.regroup(scan.batches, ranges, assemble, plan)
    findings = _merged(found)
    if all(arm != Arm.TREATED for _, arm in plan.cells.values()):
        del findings.counts["uninferable"]  # where nobody is treated, no arm is in doubt
    accounting.refuse_faults(source, findings, options, examples)
    notices += accounting.reading_notices(remarks) + accounting.panel_notices(findings.counts, options)
    if options.missing == "zero" and findings.counts["absent"]:
        pieces = runner.revised(pieces, settled, not findings.counts["uninferable"])
    units = findings.counts["units"]
    if not units:
        raise InputError("empty", f"{source}: no unit is left in the two arms. Check --treated and --control.")
    bytes_each = 8 * (len(labels) * len(options.outcome) + len(plan.numbers) + len(plan.labels) + len(labels))
    runner.make_room_for(_WORKING_COPIES * min(units, SHARD_UNITS) * bytes_each // 2)
    shards = Shards(runner, pieces, units, partial(runner.require_room, _WORKING_COPIES * units * bytes_each))
    census = _checked_census(shards, scan.words, plan, options, source)
    notices += accounting.category_notices(scan.words.values(), options)
    members = None
    if options.cluster_col:
        members = runner.hold(attrgetter("keys", "clusters"), shards.whole)
        shards = _by_cluster(shards, source, examples)
        census = take_census(shards)
        notices.append(Notice("clusters", f"{units:,} units are analysed as {counted(shards.units, 'cluster')}."))
    return Ramp(
        source,
        tuple(labels),
        shards,
        census,
        tuple(notices),
        {
            "read": cells.total() + remarks["filtered"] + remarks["unidentified"],
            "outside_where": remarks["filtered"],
            "outside_exp": remarks["other_stages"],
        },
        lambda: examples(runner.call(_first_keys, pieces[0])),
        members,
        bool(findings.counts["uninferable"]),
    )


def _scanned(layouts: list[Layout], runner: LocalRunner) -> _Scan:
    """Clean files are read once. Others start again, knowing more each time."""
    words: dict[str, CategoricalError] = {}
    if any(map(needs_survey, layouts)):
        layouts = with_marks(layouts, runner)
    while True:
        try:
            return _Scan(layouts, *runner.scan(jobs(layouts, convert), "Reading"), words)
        except CategoricalError as error:
            words[error.name] = error
            layouts = [as_category(layout, error.name) for layout in layouts]
        except NeedsSurveyError:
            layouts = with_marks(layouts, runner)


def _planned(
    cells: Mapping[Cell, int], scan: _Scan, options: Options, source: str, notices: list[Notice]
) -> tuple[list[str], Plan]:
    spellings: dict[str, list[str]] = defaultdict(list)
    for text in sorted({stage for stage, _ in cells if stage is not None}, key=lambda label: (len(label), label)):
        spellings[stages.identity(text)].append(text)
    label_of = {stage: stages.shown(same[0]) for same in spellings.values() for stage in same}
    rows: Counter[str] = Counter()
    treated: Counter[str] = Counter()
    wanted = None if options.treated is None else spelled(options.treated).casefold()
    unwanted = None if options.control is None else spelled(options.control).casefold()
    for (stage, arm), count in cells.items():
        name = (arm or "").casefold()
        rows[label_of[stage or ""]] += count
        treated[label_of[stage or ""]] += count * (
            name == wanted if wanted else name != unwanted if unwanted else guess(arm)
        )
    ordered, by_share = stages.in_order({label: treated[label] / rows[label] for label in rows})
    labels = stages.selected(ordered, options.exp, source)
    if by_share and len(labels) > 1:
        message = f"The stages' labels leave their order in doubt, so they are put by treated share: {listing(labels)}."
        notices.append(Notice("stage_order", message))
    place = {stage: labels.index(label) for stage, label in label_of.items() if label in labels}
    arm_labels: dict[str, set[str | None]] = defaultdict(set)
    for tally in scan.tallies:
        arm_labels[tally.file].update(arm for stage, arm in tally.cells if stage in place)
    arms: Mapping[str | None, Arm] = arms_of(arm_labels, options.treated, options.control, source)
    meanings: dict[Cell, tuple[int, Arm]] = {
        (stage, arm): (place[stage], arms[arm]) for stage, arm in cells if stage in place
    }
    first = scan.layouts[0]
    plan = Plan(
        meanings, len(labels), tuple(first.numbers), tuple(sorted(first.labels)), options.duplicates, options.missing
    )
    return labels, plan


def _merged(parts: Sequence[Findings]) -> Findings:
    kinds = {kind for part in parts for kind in part.examples}
    examples = {
        kind: np.concatenate([p.examples[kind] for p in parts if kind in p.examples])[:EXAMPLES] for kind in kinds
    }
    return Findings(sum((part.counts for part in parts), Counter()), examples)


def _first_keys(panel: Panel) -> Ints:
    return panel.keys[:EXAMPLES]


def _checked_census(
    shards: Shards, words: Mapping[str, CategoricalError], plan: Plan, options: Options, source: str
) -> Census:
    census = take_census(shards)
    names = [name for name in plan.labels if name in words]
    for name, levels in zip(names, census.encoding.levels, strict=True):
        if len(levels) > MAX_CATEGORIES:
            raise InputError(
                "too_many_categories",
                f"{source}: the covariate {named_columns(options)[name][1]!r} holds text such as "
                f"{listing([words[name].example])}, and has {len(levels):,} categories; the limit is {MAX_CATEGORIES}. "
                "Mend the value if it should be a number; otherwise merge categories, or use it as --strata.",
            )
    return census


def _by_cluster(shards: Shards, source: str, examples: Callable[[Ints, str], list[str]]) -> Shards:
    runner = shards.runner
    for what, keys in runner.call(mixed_clusters, shards.whole).items():
        raise InputError(
            "mixed_cluster",
            f"{source}: {what} differs inside {counted(len(keys), 'cluster')}, such as "
            f"{listing(examples(keys[:EXAMPLES], 'clusters'))}. With --cluster-col it must be the same for all of a "
            "cluster's units; check that this is the column by which the ramp was randomised.",
        )
    panel = runner.hold(collapsed, shards.whole)
    return Shards(runner, [panel], runner.call(attrgetter("units"), panel))
