"""The names that experiment platforms and event pipelines give to columns, kinds of event and arms."""

import re
from functools import cache

from interference_cli.ingest.formats.columns import USUAL_NAMES, plain_name

# Each list is in order of preference, since a platform's export often has several.
DECLARED_UNITS = ("unit", "unit_id")  # these say that they are the unit of randomisation
UNITS = (
    *DECLARED_UNITS,
    *(name for name in USUAL_NAMES["unit"] if name not in DECLARED_UNITS),
    *("subject", "distinct_id", "stable_id", "anonymous_id", "device_id", "user_pseudo_id", "domain_userid"),
    *("anon_id", "cookie_id", "context_key", "user_key", "targeting_key"),
)
TIMES = (
    *("timestamp", "first_exposure_utc", "time", "event_time", "event_timestamp", "ts", "assigned_at", "exposed_at"),
    *("occurred_at", "happened_at", "created_at", "datetime", "derived_tstamp", "collector_tstamp"),
    *("event_date", "date", "day"),
)
POSTHOG_ARM = "$feature_flag_response"
ARMS = (
    *("treatment", "variation_id", "variation", "experiment_group", POSTHOG_ARM),
    *(name for name in USUAL_NAMES["treatment"] if name not in ("variation", "variation_id")),
    *("variation_key", "variation_name", "group_name", "variant_key", "experiment_variant"),
)
FLAG_STATES = ("enabled", "is_enabled", "feature_enabled", "gate_value")  # the arm of a rollout without variants
EXPERIMENTS = (
    *("experiment_id", "experiment", "experiment_key", "experiment_name", "test_id", "test", "test_name", "test_key"),
    *("ab_test", "ab_test_id", "ab_test_name", "exp_id", "exp_name"),
)
# One flag may have several rules, which Eppo and Optimizely log as experiments.
FLAGS = (
    *("$feature_flag", "flag_key", "feature_flag", "feature_key", "feature_name", "flag_name", "feature_flag_key"),
    *("feature_flag_name", "experiment_flag_key", "feature_id", "flag_id", "gate_name", "gate", "toggle_name"),
    *("feature_toggle", "split_name", "flag", "feature"),
)
HOLDBACKS = ("is_holdback", "is_holdout", "in_holdout")
EVENT_KINDS = ("event", "event_name", "event_type")  # unlike the other KINDS, these mean the same inside any object
KINDS = (*EVENT_KINDS, "kind", "type", "action", "name")
EVENT_IDS = ("event_id", "event_uuid", "uuid", "insert_id", "message_id")
CURRENCIES = ("currency", "currency_code")
# These are only suggested, in the command that a run gives as its next step.
ITEMS = tuple(
    f"{thing}_id"
    for thing in (
        "seller",
        "merchant",
        "vendor",
        "host",
        "store",
        "shop",
        "restaurant",
        "zone",
        "listing",
        "product",
        "item",
    )
)
PEERS = ("recipient_id", "recipient", "receiver_id", "to_user_id", "friend_id", "peer_id", "target_user_id")

NOT_ENROLLED = re.compile(r"hold.?(out|back).*|(not|un).?(enrolled|allocated|assigned|in.?experiment)|undefined|-1")
# Beside two arms, these are what an SDK answers outside the rollout. Beside one, they are the control.
SWITCHED_OFF = re.compile(r"disabled|inactive|excluded|ineligible|not.?(eligible|in.?(test|rollout)|bucketed|targeted)")

_EXPOSURE_KINDS = re.compile(
    r"(experiment|abtest|flag|featureflag|feature|gate|config|layer|statsig(gate|config|layer))?exposures?(event|log)?"
    r"|(experiment|abtest|variant|variation)(viewed|started|impression|assignment|assigned|exposed|enrolled)s?"
    r"|(feature|flag|featureflag)(called|evaluated|evaluation)s?"
    r"|viewedexperiment|campaignactivated|getvariant|isenabled"
)
_MONEY = {
    *("amount", "revenue", "price", "spend", "spent", "cost", "sales", "subtotal", "gmv", "fee", "fees", "tax"),
    *("refund", "profit", "payment", "paid", "discount", "earnings", "income", "proceeds", "payout", "tip", "amt"),
}
# "Value" and "total" are money only beside these words, unlike in `total_items`.
_SUMS = re.compile(
    r"(order|event|purchase|total|gross|net|unit|cart|basket|line|item|transaction|tr|booking|checkout|conversion"
    r"|grand|local|sale|invoice|shipping|properties|params)*(value|total|amount|revenue|price|spend|cost|sales)"
    r"(in)?(cents|micros|local)?"
)
_NOT_AMOUNTS = {"count", "n", "num", "number", "qty", "quantity", "rate", "pct", "percent", "is", "has", "id"}
_DURATIONS = {"time", "ms", "seconds", "minutes", "hours", "days"}
_CONVERTED = {
    *("usd", "eur", "gbp", "jpy", "cad", "aud", "chf", "cny", "inr", "brl", "sek", "nok", "dkk", "pln", "mxn", "krw"),
    *("sgd", "hkd", "nzd", "zar", "dollars", "euros", "base", "converted", "normalized", "normalised", "reporting"),
}
_DELIVERY = re.compile(
    # Copies of an event agree on its own time, so any other instant in which they differ is of their delivery.
    r"(.*_)?(at|timestamp|tstamp|ts|utc)(_ms|_micros)?|(event_)?(date|datetime|time)|dt|ds|year|month|day|hour"
    r"|(.*_)?(receiv|load|sent|ingest|insert|process|upload|sync|server|export|collect|updat|partition|batch)[a-z]*"
    r"_(time|date|datetime|dt|on)(_ms)?"
    r"|(kafka|kinesis|pubsub|etl|ingest|ingestion|fivetran|airbyte|sdc|dlt|dbt)_(?!data$).*"
    r"|(.*_)?(offset|partition|shard|retry|retries|attempt|attempts|redelivered)(_id|_count|_number|_no)?"
    r"|(insert|batch|load|sync|job|run|request|delivery|export|import|upload|event_bundle_sequence)_id|batch|delivery_count"
    r"|(source_)?(file|filename|file_name|file_path)|topic|sequence_number|received|loaded|ingested"
    r"|index|index_level_0|level_0|unnamed_0|row|row_?(id|index|idx|nr|no|num|number)"
)


def words_of(name: str) -> list[str]:
    """Split a name in any spelling into its words.

    Examples
    --------
    >>> words_of("properties.orderTotal (USD)")
    ['properties', 'order', 'total', 'usd']
    """
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def is_exposure_kind(kind: str) -> bool:
    """Whether events of this kind are a platform's record of an assignment, such as "Experiment Viewed"."""
    return bool(_EXPOSURE_KINDS.fullmatch(plain_name(kind)))


def is_money(column: str) -> bool:
    """Whether a column or field is named like an amount of money."""
    own_name = re.sub(r"\.(int|double|float)_value$", "", column).rpartition(".")[2]
    words = set(words_of(own_name))
    return bool(_SUMS.fullmatch(plain_name(own_name)) or (words & _MONEY and not words & (_NOT_AMOUNTS | _DURATIONS)))


def is_unconverted_money(column: str) -> bool:
    """Whether a column's name is that of an amount in the event's own currency, as `price` is and `price_usd` not."""
    is_base_price = plain_name(column).endswith("baseprice")  # a price before extras, and not in a base currency
    return is_money(column) and (is_base_price or _CONVERTED.isdisjoint(words_of(column)))


def is_currency(column: str) -> bool:
    """Whether a column or field names the currency of an event's amounts, and not that of a user or of reports."""
    words = words_of(column)
    is_named = re.search(r"(currency|ccy)(iso)?(code|id|type)?$", "".join(words))
    return bool(is_named) and {*_CONVERTED, "user", "traits", "preferred", "display"}.isdisjoint(words)


@cache
def is_delivery_metadata(name: str) -> bool:
    """Whether a column or key says how an event was delivered or exported, so that its copies may differ in it."""
    own_name = name.rpartition(".")[2]
    if not own_name or (own_name.startswith("_") and not own_name.endswith("data")) or own_name == "_metadata":
        return True
    return bool(_DELIVERY.fullmatch("_".join(words_of(own_name))))
