"""The causes: everything other than interference that could produce a finding.

`CAUSES` is the only list of them. The verdict, the advice and every renderer work from its records. To add a cause,
add its record here, and the function that measures it to `workflows/cause_checks.py`. The function is not in this file
because it runs on a loaded ramp, and `report` may not import from `workflows`.
"""

from dataclasses import dataclass
from typing import Literal

Role = Literal["explains_drift", "voids_test"]


@dataclass(frozen=True, kw_only=True)
class Cause:
    """One alternative explanation of a finding, or one fault that voids the test.

    Attributes
    ----------
    code
        Its name in JSON, and the code of its warning. It cannot change once it is released.
    label
        Its name in the checklist.
    role
        What follows if it is found. "explains_drift" gives the verdict `drift_other_cause`, and "voids_test" gives
        `not_testable`. Both apply only to the kinds of result that the `can_mimic` and `matters` fields name.
    advice
        What to do if it is found, in lower case and without a full stop. A cause that voids the test may leave this
        out, and give the fix in its check's detail.
    phrase
        Its name in "The effect changed between stages, but ... accounts for it". The default is the lowercase label.
    caveat
        If it stays open beside a finding, what the advice says after "But first look into".
    can_mimic_drift, can_mimic_graph_finding
        Whether it counts against a finding that rests on a drift, and against one that rests on neighbours' treatment.
    matters_without_rejection
        Whether it also voids a test that found nothing.
    always_listed
        Whether every finding's checklist has a row for it: as open if it was not measured, and as ruled out if it
        cannot mimic a finding on the graph.
    warns_if_found
        Whether finding it also gives a warning.
    """

    code: str
    label: str
    role: Role
    advice: str = ""
    phrase: str = ""
    caveat: str = ""
    can_mimic_drift: bool = True
    can_mimic_graph_finding: bool = False
    matters_without_rejection: bool = False
    always_listed: bool = False
    warns_if_found: bool = True

    def __post_init__(self) -> None:
        if self.role == "explains_drift" and not self.advice:
            raise ValueError(f"The cause {self.code!r} explains a drift, so it needs advice.")


_WAIT_UNTIL_SETTLED = "hold this allocation until the lift is level for two weeks, then test again"

# The checklist shows the explanations and then the faults, each in this order.
CAUSES = {
    cause.code: cause
    for cause in (
        Cause(
            code="calendar",
            label="Seasonality or trend",
            role="explains_drift",
            advice=_WAIT_UNTIL_SETTLED,
            phrase="a trend over time",
            always_listed=True,
        ),
        Cause(
            code="carryover",
            label="Novelty effect",
            role="explains_drift",
            advice=_WAIT_UNTIL_SETTLED,
            phrase="a novelty or learning effect",
            always_listed=True,
            warns_if_found=False,  # it has a warning of its own, which needs no significant drift
        ),
        Cause(
            code="scale_shift",
            label="Change in demand",
            role="explains_drift",
            advice="read the lift in percent, which did not change",
            phrase="a change in overall demand",
            always_listed=True,
        ),
        Cause(
            code="same_allocation",
            label="Time alone",
            role="explains_drift",
            advice="compare stages whose allocations differ, or give --traffic if enrolment grew",
        ),
        Cause(
            code="randomisation",
            label="Faulty randomisation",
            role="voids_test",
            can_mimic_graph_finding=True,
            matters_without_rejection=True,
        ),
        Cause(
            code="unbalanced_covariate",
            label="Unbalanced covariate",
            role="voids_test",
            matters_without_rejection=True,
        ),
        Cause(
            code="differential_missingness",
            label="Uneven attrition",
            role="voids_test",
            warns_if_found=False,  # it has a warning of its own, for every kind of test
        ),
        Cause(
            code="absent_rows",
            label="Absent rows",
            role="voids_test",
            caveat="the absent rows, which can cause a false alarm",
            can_mimic_drift=False,
            can_mimic_graph_finding=True,
        ),
    )
}


def cause_for(code: str) -> Cause:
    """Look up a cause.

    Parameters
    ----------
    code
        The cause's code, which may be unknown if it comes from a result that a later release saved.

    Returns
    -------
    Its record. An unknown cause is labelled with its code and counts as a fault, so that it never excuses a drift.

    Examples
    --------
    >>> cause_for("scale_shift").label
    'Change in demand'
    >>> cause_for("from_a_later_release").role
    'voids_test'
    """
    return CAUSES.get(code) or Cause(code=code, label=code, role="voids_test")
