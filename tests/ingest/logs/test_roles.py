"""Which columns the reader of logs takes for the unit, the arm, the time and the test, and what the labels mean."""

import re

import polars as pl
import pytest

import interference_cli as ifx
from interference_cli.ingest.formats import nested
from tests.helpers import codes, message
from tests.ingest.logs.forms import assert_like_clean, logs, prepared, screened

unit, time, arm = pl.col("user_id"), pl.col("timestamp"), pl.col("variation_id")
WORDS = arm.replace_strict({0: "control", 1: "treatment"})
IS_EARLY = time < pl.date(2026, 4, 1)


def in_both(**columns):
    return dict.fromkeys(["assignments", "events"], lambda frame: frame.with_columns(**columns))


@pytest.mark.parametrize(
    "user_id",
    [
        pl.lit(None, pl.String),
        pl.when(unit % 3 == 0).then(pl.format("u{}", unit)),
        pl.when(IS_EARLY).then(pl.format("u{}", unit)),
        pl.when(unit % 3 == 0).then(pl.format("u{}", unit)).otherwise(pl.lit("guest")),
    ],
    ids=["empty", "often blank", "blank later", "placeholder"],
)
def test_an_id_with_blanks_loses_to_a_full_one(user_id):
    assert_like_clean(**in_both(user_id=user_id, anonymous_id=unit))


def test_all_tables_use_one_kind_of_id():
    both = in_both(user_id=unit + 1, anonymous_id=unit)["assignments"]
    assert_like_clean(assignments=both, events=lambda frame: frame.rename({"user_id": "anonymous_id"}))
    logged_out = in_both(user_id=pl.when(pl.col("value") > 20).then(unit + 1), anonymous_id=unit)["events"]
    assert "'anonymous_id'" in message(screened(assignments=both, events=logged_out), "column_guessed")
    assert_like_clean(
        assignments=lambda frame: frame.rename({"user_id": "unit_id"}),
        events=lambda frame: frame.with_columns(user_id=pl.format("u{}", unit), stable_id=unit),
    )
    with pytest.raises(ifx.InputError, match="'user_id' and 'anonymous_id' could each be the unit"):
        screened(assignments=in_both(user_id=pl.when(unit % 2 == 0).then(unit), anonymous_id=unit)["assignments"])


def test_the_arms_show_which_of_two_full_ids_was_randomised():
    devices = in_both(device_id=unit * 3 + time.dt.second() % 3, account_id=1)
    assert_like_clean(**devices)
    assert "'device_id' would give other units" in message(screened(**devices), "column_guessed")
    assert "column_guessed" not in codes(screened(**in_both(account_id=unit // 4, anonymous_id=unit + 1)))
    for columns, names in [
        ({"user_id": unit // 2, "anonymous_id": unit}, "'user_id' and 'anonymous_id'"),
        ({"user_id": unit * 3 + time.dt.second() % 3, "account_id": unit}, "'user_id' and 'account_id'"),
    ]:
        with pytest.raises(ifx.InputError, match=f"{names} could each be the unit"):
            screened(**in_both(**columns))


def test_an_account_that_everyone_shares_is_no_unit():
    def optimizely(frame):
        return frame.rename({"user_id": "visitor_id"}).with_columns(account_id=8)

    assert_like_clean(assignments=optimizely, events=optimizely)


@pytest.mark.parametrize(
    "columns",
    [
        {"treatment": None},
        {"variation_id": pl.when(IS_EARLY).then(arm), "variant": WORDS},
        {"variation_id": None, "variant": pl.lit("disabled"), "enabled": arm == 1},
        {"variation_id": None, "variant": pl.when(arm == 1).then(pl.lit("blue")), "enabled": arm == 1},
        {"variation_id": arm.replace_strict({0: "disabled", 1: "enabled"})},
        {"timestamp": None, "event_time": time},
        {"timestamp": pl.when(IS_EARLY).then(time), "event_time": time},
        {"timestamp": pl.when(IS_EARLY).then(time), "time": pl.lit("noon"), "ts": time},
    ],
)
def test_an_arm_or_time_with_blanks_loses_to_a_full_one(columns):
    assert_like_clean(assignments=lambda frame: frame.with_columns(**columns))


@pytest.mark.parametrize(
    "columns",
    [
        {"variant": WORDS.replace({"control": "treatment", "treatment": "control"})},
        {"variation_id": pl.when(IS_EARLY).then(arm), "variant": pl.when(~IS_EARLY).then(WORDS)},
        {"timestamp": pl.when(unit % 5 == 0).then(time), "created_at": time.dt.offset_by("-1y")},
    ],
)
def test_arms_or_times_that_conflict_are_refused(columns):
    with pytest.raises(ifx.InputError, match="could each be the"):
        screened(assignments=lambda frame: frame.with_columns(**columns))


@pytest.mark.parametrize("label", [None, "disabled", "off"])
@pytest.mark.parametrize("options", [{}, {"treated": "treatment", "control": "control"}])
def test_answers_outside_a_rollout_show_no_enrolment(label, options):
    def with_outsiders(frame):
        inside = frame.with_columns(variation_id=WORDS, enabled=True)
        outside = inside.with_columns(
            timestamp=pl.datetime(2026, 3, 2, 0, 0, 1), variation_id=pl.lit(label), enabled=False
        )
        return pl.concat([outside, inside], how="vertical_relaxed").with_columns(group=unit % 3)

    assert_like_clean("traffic", assignments=with_outsiders, **options)


def test_disabled_beside_one_arm_is_the_control():
    labels = arm.replace_strict({0: "disabled", 1: "blue"})
    assert_like_clean(assignments=lambda frame: frame.with_columns(labels), treated="blue")


def test_a_monitored_ramp_needs_its_treated_label():
    def monitored(frame):
        return frame.with_columns(experiment_id=pl.lit("ramp_x1"), variation_id=1 - arm)

    with pytest.raises(ifx.InputError, match="variation 0 is the treatment"):
        screened(assignments=monitored)
    assert_like_clean(assignments=monitored, treated="0")


def parameters(**values):
    """GA4's list of parameters. Each value is a mapping from its typed field to an expression."""
    types = {"string_value": pl.String, "int_value": pl.Int64, "double_value": pl.Float64}
    return pl.concat_list(
        pl.struct(
            key=pl.lit(key),
            value=pl.struct(**{name: typed.get(name, pl.lit(None)).cast(dtype) for name, dtype in types.items()}),
        )
        for key, typed in values.items()
    )


TEST = pl.col("experiment_id")


@pytest.mark.parametrize(
    "columns",
    [
        {"featureName": TEST, "variant": arm},
        {"experiment_id": None, "flag": TEST, "variant": arm},
        {"properties": pl.struct(TEST, arm)},
        {"properties": pl.struct(**{"Experiment name": TEST, "Variant name": WORDS}).struct.json_encode()},
        {"experiment": pl.struct(key=TEST), "variation": pl.struct(id=arm)},
        {"properties_experiment_id": TEST, "properties_variation_id": arm},
        {"event_params": parameters(feature_key={"string_value": TEST}, variant={"int_value": arm})},
        {"kind": pl.lit("feature"), "key": TEST, "variation": arm},
    ],
)
def test_several_tests_are_found_under_any_name_and_the_advice_works(columns):
    frame = logs()["assignments"]
    mixed = pl.concat([frame, frame.with_columns(unit + 1, experiment_id=pl.lit("search"))]).select(
        unit, time, **columns
    )
    with pytest.raises(ifx.InputError, match="several tests") as error:
        screened(assignments=mixed)
    assert_like_clean(assignments=mixed, where=re.search(r'where="(.*)"', str(error.value))[1])


def test_the_two_rules_of_a_rollout_are_one_test():
    frame = logs()["assignments"]
    rules = frame.select(unit, time, arm, featureFlag=pl.lit("cart"), experiment=pl.format("cart-{}", arm))
    both = ["experiment=cart-0", "experiment=cart-1"]
    other = frame.select(unit + 1, time, arm, featureFlag=pl.lit("nav"), experiment=pl.format("nav-{}", arm))
    assert_like_clean(assignments=rules)
    assert_like_clean(assignments=rules.drop("featureFlag"), where=both)
    assert_like_clean(assignments=pl.concat([rules, other]), where="featureFlag=cart")
    with pytest.raises(ifx.InputError, match='where="featureFlag=cart"'):
        screened(assignments=pl.concat([rules, other]))
    with pytest.raises(ifx.InputError, match="several tests"):
        screened(assignments=rules.with_columns(experiment=pl.format("cart-{}", unit % 2)), where=both)


def test_columns_that_only_sound_like_tests_change_nothing():
    assert_like_clean(assignments=lambda frame: frame.with_columns(feature_key=pl.format("f{}", unit % 2)))
    assert_like_clean(assignments=lambda frame: frame.drop("experiment_id").with_columns(flag=unit % 2))


@pytest.mark.parametrize("suffix", ["parquet", "jsonl", "csv"])
def test_ga4_needs_no_column_options(suffix, tmp_path, monkeypatch):
    monkeypatch.setattr(nested, "_SAMPLE_ROWS", 64)  # so that no exposure is among the first rows
    given, value = logs(), pl.col("value")
    events = given["events"].with_columns(pl.when(unit % 2 == 0).then(value.round()).otherwise(value))
    typed = {"int_value": pl.when(unit % 2 == 0).then(value), "double_value": pl.when(unit % 2 == 1).then(value)}
    parts = [
        events.select(unit, time, event_name=pl.lit("purchase"), event_params=parameters(value=typed)),
        given["assignments"].select(
            unit, time, event_name=pl.lit("experiment_viewed"), event_params=parameters(variation_id={"int_value": arm})
        ),
    ]
    frame = pl.concat(parts).with_columns(time.dt.epoch("us"), user_id=pl.lit(None, pl.String), user_pseudo_id=unit)
    path = tmp_path / f"ga4.{suffix}"
    if suffix == "csv":
        as_json = pl.col("event_params").list.eval(pl.element().struct.json_encode()).list.join(",")
        frame.with_columns(event_params="[" + as_json + "]").write_csv(path)
    else:
        frame.write_parquet(path) if suffix == "parquet" else frame.write_ndjson(path)
    found = prepared(**logs(assignments=path, events=path, metric="outcome=sum:event_params.value:purchase"))
    assert found.equals(prepared(**logs(events=events)))


def test_a_filter_that_leaves_no_row_is_not_blamed_on_the_ids():
    with pytest.raises(ifx.InputError, match="`where`"):
        screened(**in_both(device_id=unit), where="experiment_id=none")


def test_launchdarkly_s_flag_values_are_no_outcomes():
    given = logs()
    parts = [
        given["assignments"].select(unit, time, kind=pl.lit("feature"), key=TEST, variation=arm, value=arm),
        given["events"].select(unit, time, kind=pl.lit("custom"), key=pl.lit("order"), metricValue="value"),
    ]
    table = pl.concat(parts, how="diagonal")
    assert prepared(**logs(assignments=table, events=table)).equals(prepared(**logs(metric="outcome=count")))
