import re
from datetime import date, timedelta

import polars as pl
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import interference_cli as ifx
from tests.helpers import codes, message
from tests.ingest.logs.forms import prepared
from tests.ingest.logs.sdks import ARMS, MEMORIES, SCHEDULE, START, logged, visits
from tests.ingest.logs.test_ramps import platform

time = pl.col("timestamp")


def refusal(**keywords):
    with pytest.raises(ifx.IfxError) as error:
        prepared(**keywords)
    return error.value


@pytest.mark.parametrize("schedule", [SCHEDULE, None])
@pytest.mark.parametrize(
    ("arms", "memory", "code", "words"),
    [
        ("lowest", "forever", "first_exposures_only", "de-duplication"),
        ("lowest", "workers", "deduplicated_exposures", "`bucketing`"),
        ("lowest", "fortnight", "deduplicated_exposures", "`bucketing`"),
        ("both", "workers", "deduplicated_exposures", "`bucketing`"),
        ("treated only", "none", "treated_only", "`bucketing`"),
        ("leaving", "none", "units_leave_test", "treated units leave the test"),
        ("sticky", "none", "sticky_assignment", "sticky bucketing"),
        ("redrawn", "none", "unstable_assignment", "in both arms"),
        ("default first", "none", "unstable_assignment", "more of the treated units"),
    ],
)
def test_a_log_that_would_bias_the_lift_is_refused_with_its_cause(arms, memory, code, words, schedule):
    error = refusal(**logged(arms, memory) | {"schedule": schedule})
    assert (error.code, words in error.message) == (code, True)


@pytest.mark.parametrize(("arms", "memory"), [("lowest", "day"), ("traffic", "forever"), ("both", "none")])
def test_a_log_that_shows_enough_gives_no_lift(arms, memory):
    lifts = [
        ifx.screen(**logged(arms, memory, units=3000, seed=seed), permutations=19).results[0].readout
        for seed in range(4)
    ]
    scores = [3.92 * lift.estimate / (lift.high - lift.low) for lift in lifts]
    assert abs(sum(scores)) < 3 * len(scores) ** 0.5


@pytest.mark.parametrize("seed", range(4))
def test_a_flag_on_one_page_is_no_deduplication(seed):
    keywords = logged(units=3000, seed=seed)
    at_checkout = keywords["assignments"].sample(fraction=0.3, seed=seed).sort(time)
    daily = at_checkout.with_columns(day=time.dt.date()).unique(["user_id", "variation_id", "day"], keep="first")
    assert prepared(**keywords | {"assignments": daily.drop("day")}).height


def test_losing_one_arm_to_an_exclusion_is_not_testable():
    assert ifx.screen(**logged("default first")).results[0].verdict == "not_testable"
    attributes = visits().select("user_id", kept=(pl.col("bucket") > 0.1) | (pl.col("other_bucket") > 0.2)).unique()
    error = refusal(**logged(), attributes=attributes, where={"kept": True})
    assert (error.code, "more of the treated units" in error.message) == ("exclusion_by_arm", True)
    fair = visits().select("user_id", kept=pl.col("other_bucket") > 0.2).unique()
    assert "exclusion_by_arm" not in codes(ifx.screen(**logged(), attributes=fair, where={"kept": True}))


def test_percentages_that_are_all_too_small_are_not_taken_for_partial_traffic():
    assert SCHEDULE in refusal(**logged() | {"schedule": "2026-03-02=5,2026-03-16=12.5,2026-03-30=25"}).message


def test_a_repeated_percentage_is_no_step_unless_it_marks_a_reshuffle():
    daily = {START + timedelta(n): (10, 25, 50)[n // 14] for n in range(42)}
    assert prepared(**logged() | {"schedule": daily}).equals(prepared(**logged()))
    assert "reshuffled" in codes(ifx.screen(**platform({0: 0.5, 14: 0.5}, 28, reshuffle_at=14), permutations=39))


def test_too_many_steps():
    hourly = {START + timedelta(hours=n): 1 + n / 25 for n in range(1000)}
    assert "the limit is 64" in refusal(**logged() | {"schedule": hourly}).message


def test_a_short_first_day_is_no_step():
    keywords = platform({0.57: 0.5}, 28, units=20_000) | {"schedule": None}
    assert refusal(**keywords).message.endswith('schedule="2026-03-02=50"')


def test_outcomes_of_the_first_visit_leave_the_drift_test_little():
    keywords = logged("traffic")
    first_visits = keywords["assignments"].unique("user_id", keep="first").select("user_id", time)
    report = ifx.screen(**keywords | {"events": pl.concat([first_visits, keywords["events"].drop("value")[::40]])})
    assert "little to go on" in message(report, "few_later_events")
    assert report.inputs[0].logs.events_in_windows < first_visits.height / 4


schedules = st.dictionaries(
    st.sampled_from([2, 9, 16, 19, 30]).map(lambda day: date(2026, 3, day)),
    st.sampled_from([5, 10, 25, 50]),
    max_size=3,
)


@settings(max_examples=25, deadline=None, derandomize=True)
@example("sticky", "none", {date(2026, 3, 2): 10, date(2026, 3, 16): 25}, 2000)
@given(st.sampled_from(list(ARMS)), st.sampled_from(list(MEMORIES)), schedules, st.sampled_from([300, 2000]))
def test_advice_is_never_refused_in_turn(arms, memory, schedule, units):
    keywords = logged(arms, memory, units=units) | {"schedule": schedule or None}
    try:
        prepared(**keywords)
    except ifx.IfxError as error:
        for advice in re.findall('schedule="([^"]+)"', error.message):
            assert prepared(**keywords | {"schedule": advice}).height


def test_an_index_that_reverses_the_arms_is_not_taken_silently():
    keywords = logged(units=3000)
    reversed_arms = keywords["assignments"].select(
        "user_id", time, variation=1 - pl.col("variation_id"), value="variation_id"
    )
    assert "'variation'" in refusal(**keywords | {"assignments": reversed_arms}).message
    assert "arms swapped" in refusal(**keywords | {"assignments": reversed_arms.drop("value")}).message


def test_sampled_exposures_get_a_warning():
    keywords = logged(units=3000)
    assert "unlogged_activity" not in codes(ifx.screen(**keywords, permutations=19))
    sampled = keywords["assignments"].sample(fraction=0.3, seed=0)
    assert "unlogged_activity" in codes(ifx.screen(**keywords | {"assignments": sampled}, permutations=19))
