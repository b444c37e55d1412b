"""--bucketing and --bucket-col. Every SDK here is given its flag directly, and opens no connection."""

import json
import uuid
from contextlib import contextmanager

import numpy as np
import polars as pl
import pytest

import interference_cli as ifx
from tests.helpers import codes, message
from tests.ingest.logs.forms import prepared
from tests.ingest.logs.sdks import START, logged, visits

UNITS = 1200
IDS = [(str(n), str(uuid.UUID(int=n * 7919**7)), f"zoë-😀-{n}", f"00{n}")[n % 4] for n in range(UNITS)]


@contextmanager
def posthog(percent, with_variants):
    from posthog.feature_flags import match_feature_flag_properties

    filters = {"groups": [{"properties": [], "rollout_percentage": 100 if with_variants else percent}]}
    if with_variants:
        variants = [
            {"key": "control", "rollout_percentage": 100 - percent},
            {"key": "test", "rollout_percentage": percent},
        ]
        filters["multivariate"] = {"variants": variants}
    flag = {"key": "new-checkout", "active": True, "filters": filters}
    yield lambda unit: match_feature_flag_properties(flag, unit, {}, bucketing_value=unit) in (True, "test")


@contextmanager
def growthbook(percent, version):
    from growthbook import Experiment, GrowthBook

    weights = [1 - percent / 100, percent / 100]
    experiment = Experiment(key="new-checkout", variations=[False, True], weights=weights, hashVersion=version)
    yield lambda unit: GrowthBook(attributes={"id": unit}).run(experiment).value


@contextmanager
def launchdarkly(percent, seed):
    from ldclient import Context
    from ldclient.impl.evaluator import Evaluator
    from ldclient.impl.events.types import EventFactory
    from ldclient.impl.model import FeatureFlag

    weights = [{"variation": 0, "weight": 1000 * percent}, {"variation": 1, "weight": 1000 * (100 - percent)}]
    rollout = {"variations": weights} | ({"seed": seed} if seed else {})
    definition = {"key": "new-checkout", "version": 1, "on": True, "salt": "a1b2", "variations": [True, False]}
    flag, evaluator = FeatureFlag(definition | {"fallthrough": {"rollout": rollout}}), Evaluator(None, None, None)
    yield lambda unit: evaluator.evaluate(flag, Context.create(unit), EventFactory(False)).detail.value


@contextmanager
def unleash(percent, with_variants):
    from yggdrasil_engine.engine import UnleashEngine

    parameters = {"rollout": str(100 if with_variants else percent), "stickiness": "userId", "groupId": "new-checkout"}
    weights = {"control": 1000 - 10 * percent, "test": 10 * percent} if with_variants else {"test": 1000}
    variants = [{"name": name, "weight": weight, "stickiness": "userId"} for name, weight in weights.items()]
    strategy = {"name": "flexibleRollout", "parameters": parameters, "variants": variants}
    engine = UnleashEngine()
    engine.take_state(
        json.dumps({"version": 2, "features": [{"name": "f", "enabled": True, "strategies": [strategy]}]})
    )
    yield lambda unit: engine.get_variant("f", {"userId": unit}).variant.name == "test"


@pytest.mark.parametrize(
    ("sdk", "way", "bucketing"),
    [
        (posthog, False, "posthog:new-checkout"),
        (posthog, True, "posthog:new-checkout"),
        (growthbook, 1, "growthbook:new-checkout"),
        (growthbook, 2, "growthbook:new-checkout"),
        (launchdarkly, None, "launchdarkly:new-checkout.a1b2"),
        (launchdarkly, 61, "launchdarkly:61"),
        (unleash, False, "unleash:new-checkout"),
        (unleash, True, "unleash:new-checkout"),
    ],
)
def test_first_exposures_give_every_arm_that_the_sdk_would(sdk, way, bucketing):
    truth = []
    for stage, percent in enumerate((10, 25, 50)):
        with sdk(percent, way) as is_treated:
            truth.append(pl.DataFrame({"unit": IDS, "stage": stage, "arm": [is_treated(unit) for unit in IDS]}))
    truth = pl.concat(truth)
    frame = visits(UNITS).with_columns(unit=pl.Series(IDS).gather(visits(UNITS)["user_id"]))
    rows = frame.join(truth, ["unit", "stage"], maintain_order="left").unique("unit", keep="first")
    keywords = logged(units=UNITS) | {
        "assignments": rows.select("unit", "timestamp", "arm"),
        "events": frame.select("unit", "timestamp"),
    }
    stage = ((pl.col("experiment").str.to_datetime() - START).dt.total_days() // 14).cast(pl.Int32)
    found = prepared(**keywords, bucketing=bucketing).with_columns(stage=stage).join(truth, ["unit", "stage"])
    assert found.height == 6 * rows.filter(pl.col("day") < 42).height
    assert found["treatment"].cast(pl.Boolean).equals(found["arm"])
    with pytest.raises(ifx.InputError, match=r"does not fit the log.*Check the seed"):
        prepared(**keywords, bucketing=f"{bucketing}7")


@pytest.mark.parametrize("memory", ["forever", "workers", "fortnight"])
@pytest.mark.parametrize("arms", ["lowest", "highest", "traffic", "both", "treated only"])
def test_with_buckets_deduplication_changes_nothing(arms, memory):
    assert prepared(**logged(arms, memory, with_buckets=True)).equals(prepared(**logged(arms, with_buckets=True)))


@pytest.mark.parametrize(
    ("arms", "schedule"), [("treated only", {}), ("leaving", {"schedule": "2026-03-02=8,2026-03-16=20,2026-03-30=40"})]
)
def test_a_log_of_some_buckets_is_read_for_the_units_active_before(arms, schedule):
    keywords = logged(arms, "forever", with_buckets=True) | schedule
    before = keywords["events"].filter(pl.col("timestamp") < START)
    assert set(prepared(**keywords)["unit"]) == set(before["user_id"])
    report = ifx.screen(**keywords, permutations=39)
    assert report.results[0].readout.low < 0 < report.results[0].readout.high
    assert {"known_buckets", "population"} <= set(codes(report))


def test_without_earlier_events_the_attributes_must_list_both_arms():
    keywords = logged("treated only", with_buckets=True)
    keywords["events"] = keywords["events"].filter(pl.col("timestamp") >= START)
    assert prepared(**keywords)["unit"].n_unique() == keywords["attributes"].height
    with pytest.raises(ifx.InputError, match="does not say who the controls are"):
        prepared(**keywords | {"attributes": keywords["attributes"].join(keywords["assignments"], "user_id", "semi")})


@pytest.mark.parametrize("rounding", [np.floor, np.ceil])
@pytest.mark.parametrize("arms", ["lowest", "highest"])
def test_whole_buckets_from_0_or_from_1(arms, rounding):
    keywords = logged(arms, "forever", with_buckets=True)
    whole = keywords["attributes"].with_columns(rounding(pl.col("slot")))
    assert prepared(**keywords | {"attributes": whole}).equals(prepared(**keywords))


def test_a_default_logged_first_counts_as_assigned():
    report = ifx.screen(**logged("default first", with_buckets=True), permutations=39)
    assert "The others count as assigned" in message(report, "known_buckets")
    assert report.results[0].readout.low < 0 < report.results[0].readout.high


@pytest.mark.parametrize(
    ("arms", "change", "finding"),
    [
        ("lowest", {"schedule": "2026-03-02=10,2026-03-16=27,2026-03-30=50"}, "to 25.0 from 2026-03-16, against 27%"),
        ("treated only", {"schedule": "2026-03-02=10,2026-03-16=30,2026-03-30=50"}, "against 30%"),
        ("sticky", {}, "sticky bucketing"),
        ("lowest", {"attributes": visits().select("user_id", slot="bucket").unique()}, "from 0 to 100 and not"),
        ("lowest", {"attributes": visits().select("user_id", slot=1000 * pl.col("bucket"))}, "no bucket from 0 to 100"),
    ],
)
def test_buckets_that_do_not_fit_are_refused(arms, change, finding):
    with pytest.raises(ifx.InputError, match=finding):
        prepared(**logged(arms, with_buckets=True) | change)


@pytest.mark.parametrize("arms", ["lowest", "treated only"])
@pytest.mark.parametrize("memory", ["none", "forever"])
@pytest.mark.parametrize(
    "schedule",
    ["2026-03-02=10,2026-03-16=25", "2026-03-02=10,2026-03-30=50", "2026-03-02=10,2026-03-16=25,2026-03-23=50"],
)
def test_buckets_do_not_excuse_a_missing_or_misdated_step(arms, memory, schedule):
    with pytest.raises(ifx.InputError, match="contradicts `schedule`"):
        prepared(**logged(arms, memory, with_buckets=True) | {"schedule": schedule})


def test_variants_inside_a_partial_rollout():
    keywords = logged(memory="forever", with_buckets=True)
    enrolled = visits().filter(pl.col("other_bucket") < 0.8)
    keywords["assignments"] = keywords["assignments"].join(enrolled, "user_id", "semi")
    frame = prepared(**keywords | {"schedule": "2026-03-02=8,2026-03-16=20,2026-03-30=40"})
    last = frame.filter(pl.col("experiment") == "2026-04-06").join(
        keywords["attributes"], left_on="unit", right_on="user_id"
    )
    assert last["treatment"].cast(pl.Boolean).equals(last["slot"] < 50)
    assert set(frame["ifx_traffic"]) == {80}
