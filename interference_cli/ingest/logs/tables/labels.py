"""What the labels of an assignment log's arms mean."""

import re
from collections.abc import Sequence

from interference_cli.ingest.logs.spec import LogSpec
from interference_cli.ingest.logs.tables.rows import LogTally
from interference_cli.ingest.ramp.arms import Arm, arms_of, comparable_arms

_NOT_ENROLLED = re.compile(r"hold.?(out|back).*|(not|un).?(enrolled|allocated|assigned|in.?experiment)|undefined|-1")


def arm_labels(tallies: Sequence[LogTally], spec: LogSpec, source: str) -> dict[str | None, Arm]:
    """The arm behind each label. UNKNOWN marks a row that shows no enrolment, such as a holdout's."""
    labels = {arm for tally in tallies for _, arm in tally.cells}
    named = comparable_arms(spec.treated, spec.control)
    folded = {label: (label or "").casefold() for label in labels}
    outside = {label for label, text in folded.items() if _NOT_ENROLLED.fullmatch(text)}
    if "true" not in folded.values() and len(labels - outside) > 2:  # PostHog answers false outside an experiment
        outside |= {label for label, text in folded.items() if text == "false"}
    outside -= {label for label, text in folded.items() if text in named}
    if not named and {folded[label] for label in labels - outside} == {"pass", "fail"}:  # a feature gate's
        arms = arms_of({source: labels - outside}, ["pass"], ["fail"], source)
    else:
        arms = arms_of({source: labels - outside}, spec.treated, spec.control, source)
    return arms | dict.fromkeys(outside, Arm.UNKNOWN)
