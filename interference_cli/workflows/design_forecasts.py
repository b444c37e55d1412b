"""What a step on given clusters will deliver, in days and in the metrics' own units."""

import math
from datetime import datetime, timedelta
from itertools import pairwise
from statistics import median

import numpy as np

from interference_cli.core.clusters.experiment import ClusterExperiment
from interference_cli.core.clusters.planning import Planner, expected_error
from interference_cli.core.clusters.power import StepForecast
from interference_cli.core.data.selection import select
from interference_cli.core.estimates.differences import Difference, t_quantile
from interference_cli.core.notice import Notice
from interference_cli.errors import NotTestableError
from interference_cli.ingest.ramp.loading import Ramp
from interference_cli.options.declarations import Options
from interference_cli.options.times import length_of
from interference_cli.report.design_model import Candidate, Duration, Forecast
from interference_cli.report.model import finite
from interference_cli.report.wording import design as words
from interference_cli.workflows.loading import LoadedRamp

_DAY = timedelta(days=1)
_WEEK_DAYS = 7
_LONGEST_STEP_DAYS = 26 * _WEEK_DAYS
_PLOTTED_DAYS = 8 * _WEEK_DAYS
_USUAL_LIFT = 0.05  # of the mean, where the ramp has not measured one


class Forecaster:
    """Turns the planner's A/A tests into the report's records. What it has to assume is appended to `notices`."""

    def __init__(self, loaded: LoadedRamp, notices: list[Notice]) -> None:
        ramp, options = loaded.ramp, loaded.options
        assert options.days is not None
        selection = select(ramp.shards, ramp.census, range(len(ramp.stages)), options.transform, "uneven")
        exposure = loaded.exposures[0] if loaded.exposures else None
        others = _others(ramp, options)
        self.planner = Planner(ramp.shards, ramp.census, selection, exposure, options.force / 100, others, options.seed)
        self._options, self._days, self._stage_days = options, options.days, _stage_days(ramp, options, notices)
        self._has_whole_windows = ramp.logs is not None  # logs are analysed in those, so spare days add nothing
        self._direct_effects: dict[int, Difference | None] = {}  # by outcome; the same for any clusters
        if self._days < self._stage_days:
            notices.append(Notice("short_step", words.SHORT_STEP))

    def candidate(self, aa_test: ClusterExperiment) -> Candidate:
        """How the first outcome would fare on these clusters."""
        errors = self._errors(aa_test, 0)
        lift, _ = self._lift(errors)
        return Candidate(
            clusters=aa_test.clusters.count,
            containment=aa_test.containment,
            margin=self._margin(errors, self._days),
            expected_error=finite(expected_error(errors, self._stages(self._days), lift, self._options.alpha)),
        )

    def forecast(self, aa_test: ClusterExperiment, outcome: int) -> Forecast:
        """All that the report says of one outcome."""
        errors, alpha = self._errors(aa_test, outcome), self._options.alpha
        lift, is_measured = self._lift(errors)
        stride = math.ceil(self._stage_days if self._has_whole_windows else min(self._stage_days, _WEEK_DAYS))
        lengths = range(stride, _LONGEST_STEP_DAYS + 1, stride) if lift else ()
        plotted = sorted({self._days, *range(stride, max(_PLOTTED_DAYS, 2 * self._days) + 1, stride)})
        without = errors.error_without_clusters(self._stages(self._days), self.planner.past_information)
        return Forecast(
            outcome=self._options.outcome[outcome],
            mean=finite(errors.mean),
            lift=finite(lift),
            is_lift_measured=is_measured,
            margin=self._margin(errors, self._days),
            margin_without_clusters=finite(t_quantile(1 - alpha / 2, np.inf) * without),
            days_needed=next((days for days in lengths if errors.can_tell(lift, self._stages(days), alpha)), None),
            by_days=tuple(Duration(days, self._margin(errors, days)) for days in plotted),
        )

    def _errors(self, aa_test: ClusterExperiment, outcome: int) -> StepForecast:
        if outcome not in self._direct_effects:
            self._direct_effects[outcome] = self.planner.direct_effect(aa_test, outcome)
        return self.planner.forecast(aa_test, outcome, self._direct_effects[outcome])

    def _lift(self, errors: StepForecast) -> tuple[float, bool]:
        """The lift that the step must explain, and whether the ramp measured it."""
        if errors.direct and errors.direct.is_nonzero(self._options.alpha):
            return errors.direct.estimate, True
        return _USUAL_LIFT * (1 if self._options.transform == "log1p" else abs(errors.mean)), False

    def _stages(self, days: int) -> float:
        stages = days / self._stage_days
        return math.floor(stages) if self._has_whole_windows and stages >= 1 else stages

    def _margin(self, errors: StepForecast, days: int) -> float | None:
        around_zero = errors.launch(self._stages(days))
        return finite(around_zero.interval(self._options.alpha)[1]) if around_zero.standard_error > 0 else None


def _others(ramp: Ramp, options: Options) -> float:
    """The treated share in the clusters that are not forced. By default it is that of the last stage."""
    if options.others is not None:
        share = options.others / 100
    else:
        share = round(float(ramp.census.shares[-1]) * (options.traffic[-1] / 100 if options.traffic else 1), 3)
    if share >= 1:
        raise NotTestableError(
            "fully_launched",
            f"{ramp.source}: everyone is treated already. Give --others, the percentage to which the clusters that are "
            "not forced go back.",
        )
    return share


def _stage_days(ramp: Ramp, options: Options, notices: list[Notice]) -> float:
    """How long a stage lasts: the logs' window, --window, or the usual gap between the stages' dates."""
    if ramp.logs:
        return ramp.logs.window_days
    if options.window:
        return length_of(options.window) / _DAY
    try:
        return median((end - start) / _DAY for start, end in pairwise(map(datetime.fromisoformat, ramp.stages)))
    except (ValueError, TypeError):  # the labels are no dates, or there is only one
        notices.append(Notice("stage_length", words.STAGE_LENGTH))
        return _WEEK_DAYS
