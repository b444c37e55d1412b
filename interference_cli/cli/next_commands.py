"""The command that a run suggests next: another one, on the same data and with the options that it takes too."""

from collections.abc import Collection

from interference_cli.cli.flags import Invocation
from interference_cli.options.declarations import flag, names_for
from interference_cli.report.model import ReportRecord, Result
from interference_cli.urls import without_query

_GRAPH_OPTIONS = ("edges", "item_col", "peer_col", "group_col", "similar_on", "cluster_col")


def same_data(invocation: Invocation, command: str, without: Collection[str] = ()) -> list[str]:
    """The words of `command` with this run's data, its config file, and those of its flags that apply."""
    words = ["ifx", command, *invocation.data]
    if "config" in invocation.given:
        words += ["--config", str(invocation.config)]
    for name in names_for(command):
        if name in invocation.given and name in invocation.options and name not in without:
            value = invocation.options[name]
            if isinstance(value, bool):
                words.append(flag(name if value else f"no_{name}"))
            else:
                words += [
                    word for item in (value if isinstance(value, list) else [value]) for word in (flag(name), item)
                ]
    return list(map(without_query, words))


def next_command(invocation: Invocation, report: ReportRecord, command: str, result: Result) -> list[str]:
    """The words of "design" or "estimate" for one result's ramp. Capitals stand for what only the user knows."""
    words = same_data(invocation, command, without=("exp", "outcome") if len(report.results) > 1 else ("exp",))
    if invocation.results:
        words[2:] = ["DATA"]
    elif invocation.options.get("each") and result.ramp:
        words[2 : 2 + len(invocation.data)] = [result.ramp]
    elif (column := invocation.options.get("by")) and result.ramp:
        words += ["--where", f"{column}={result.ramp}"]
    if len({own.outcome for own in report.results}) > 1 or (len(report.results) > 1 and "outcome" in invocation.given):
        words += ["--outcome", result.outcome]
    if command != "design":
        return words
    if not any(invocation.options.get(name) for name in _GRAPH_OPTIONS):
        logs = next((read.logs for read in report.inputs if read.logs), None)
        if logs is None:
            words += ["--edges", "EDGES.csv"]
        elif logs.likely_peer_col:
            words += ["--peer-col", logs.likely_peer_col]
        else:
            words += ["--item-col", logs.likely_item_col or "COLUMN"]
    return [*words, "--output", "plan.csv"]
