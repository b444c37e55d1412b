"""What the labels of an assignment log's arms mean."""

from collections.abc import Mapping, Sequence

from interference_cli.errors import InputError
from interference_cli.ingest.logs.spec import LogSpec
from interference_cli.ingest.logs.tables.names import NOT_ENROLLED, SWITCHED_OFF
from interference_cli.ingest.logs.tables.rows import LogTally
from interference_cli.ingest.ramp.arms import Arm, arms_of, comparable_arms

_GATE_LABELS = (("pass", "fail"), ("enabled", "disabled"))  # each a treated label and a control one
_MONITORED_RAMP = "ramp_"  # how the id of a monitored ramp starts in GrowthBook


def arm_labels(tallies: Sequence[LogTally], spec: LogSpec, source: str) -> dict[str | None, Arm]:
    """The arm behind each label. UNKNOWN marks a row that shows no enrolment, such as a holdout's."""
    labels = {arm for tally in tallies for _, arm in tally.cells}
    named = comparable_arms(spec.treated, spec.control)
    folded = {label: (label or "").casefold() for label in labels}
    outside = _outside_labels(folded, spec)
    inside = {folded[label] for label in labels - outside}
    ramps = sorted(test for tally in tallies for test in tally.tests if test.startswith(_MONITORED_RAMP))
    if ramps and not named and inside - {""} == {"0", "1"}:
        raise InputError(
            "bad_treatment",
            f"{source}: {ramps[0]!r} is named like a monitored ramp of GrowthBook, in which variation 0 is the "
            "treatment. If it is one, give --treated 0, and otherwise --treated 1.",
        )
    treated, control = spec.treated, spec.control
    for gate in _GATE_LABELS:
        if not named and inside == set(gate):
            treated, control = gate[:1], gate[1:]
    return arms_of({source: labels - outside}, treated, control, source) | dict.fromkeys(outside, Arm.UNKNOWN)


def _outside_labels(folded: Mapping[str | None, str], spec: LogSpec) -> set[str | None]:
    """The labels that an SDK gives outside the test. One that --treated or --control names is an arm."""
    named, texts = comparable_arms(spec.treated, spec.control), set(folded.values())
    outside = set(filter(NOT_ENROLLED.fullmatch, texts))
    if "true" not in texts and len(texts - outside) > 2:  # PostHog answers false outside an experiment
        outside.add("false")
    off = set(filter(SWITCHED_OFF.fullmatch, texts))
    if spec.control or "control" in texts:  # otherwise one of these may well be the control
        off |= {"off", "default"}
    arms = texts - outside - off - {""}
    if len(arms) > 1 and (spec.control or arms - comparable_arms(spec.treated)):
        outside |= off
    return {label for label, text in folded.items() if text in outside - named}
