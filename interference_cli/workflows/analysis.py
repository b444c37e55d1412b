"""One test on one ramp: which stages it can use, what the preset makes of the options, and running it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING, Any

from interference_cli.core.data.census import Census, take_census
from interference_cli.core.data.panel import Panel
from interference_cli.core.data.selection import Selection, select
from interference_cli.core.data.shards import Shards
from interference_cli.core.estimates.effects import Effects, estimate_effects
from interference_cli.core.evidence import OutcomeEvidence
from interference_cli.core.horizontal.matching import Matching
from interference_cli.core.horizontal.procedure import horizontal_test, with_spillover
from interference_cli.core.horizontal.spec import HorizontalSpec
from interference_cli.core.horizontal.statistics import MAX_PAIRWISE_STAGES
from interference_cli.core.notice import Notice
from interference_cli.errors import NotTestableError, UsageError, counted, listing
from interference_cli.options.declarations import Options, Test
from interference_cli.scale.runner import Held, InMemory

if TYPE_CHECKING:
    from interference_cli.core.data.graph import Exposure


@dataclass(frozen=True)
class Analysis:
    test: Test
    options: Options
    shards: Shards
    census: Census
    labels: Sequence[str]
    exposures: "Held[Sequence[Exposure]] | None" = None
    uneven_presence: bool = False

    @classmethod
    def of_panel(cls, test: Test, options: Options, panel: Panel, exposures: Sequence["Exposure"] | None) -> "Analysis":
        """An analysis of arrays that are already in memory, as simulations make them."""
        shards, labels = Shards.of(panel), [str(stage) for stage in range(len(panel.treated))]
        return cls(test, options, shards, take_census(shards), labels, InMemory(exposures) if exposures else None)

    @property
    def is_paper(self) -> bool:
        return self.options.preset == "paper"

    @property
    def focal(self) -> str:
        return "column" if self.options.focal_col else self.options.focal or ("random" if self.is_paper else "designed")

    @property
    def controls(self) -> int | str:
        return self.options.controls or (1 if self.is_paper else "all")

    @property
    def statistic(self) -> str | Callable[..., Any]:
        if self.test == "vertical":
            return self.options.statistic or ("regression" if self.is_paper else "score")
        return self.options.statistic or ("trend" if not self.is_paper else "did" if len(self.stages) == 2 else "anova")

    @property
    def method(self) -> str:
        if not self.is_paper:
            return f"{self.test}, default preset"
        count = len(self.stages)
        number = (3 if count == 2 else 5) if self.test == "horizontal" else count if count < 3 else 4
        return f"{self.test}, the paper's Algorithm {number}"

    @cached_property
    def stages(self) -> list[int]:
        shares = self.census.shares
        contrasted = [stage for stage, share in enumerate(shares) if 0 < share < 1]
        if len(contrasted) < (2 if self.test == "horizontal" else 1):
            held = listing(f"{label}: {share:.0%} treated" for label, share in zip(self.labels, shares, strict=True))
            needed = "two stages" if self.test == "horizontal" else "a stage"
            other = " With a graph, the vertical test needs only one." if contrasted else ""
            raise NotTestableError(
                "too_few_stages",
                f"The {self.test} test needs {needed} with both treated and control units. "
                f"The stages are {held}.{other}",
            )
        if self.test == "horizontal":
            return contrasted
        # The paper's focal units never change arm, which at 100% would leave only the first stage's treated.
        return [stage for stage, share in enumerate(shares) if share < 1 or self.focal != "random"]

    @cached_property
    def selection(self) -> Selection:
        stages = self.stages
        if self.test == "vertical" and self.options.allocation is not None and len(stages) > 1:
            raise UsageError("bad_option", "--allocation is for one stage. Choose one with --exp, or leave it out.")
        if self.statistic in ("did", "adjusted-did") and len(stages) > MAX_PAIRWISE_STAGES:
            raise UsageError(
                "bad_option",
                f"--statistic {self.statistic} takes up to {MAX_PAIRWISE_STAGES} stages. Use trend or anova, or --exp.",
            )
        return select(self.shards, self.census, stages, self.options.transform)

    @cached_property
    def effects(self) -> list[Effects]:
        contrasted = [place for place, stage in enumerate(self.stages) if 0 < self.census.shares[stage] < 1]
        return estimate_effects(
            self.shards, self.selection, (contrasted[0], contrasted[-1]) if contrasted[1:] else None
        )

    @cached_property
    def _neighbouring_effects(self) -> dict[tuple[int, int], list[Effects]]:
        pairs = pairwise(range(len(self.stages))) if len(self.stages) > 2 else ()
        return {pair: estimate_effects(self.shards, self.selection, pair) for pair in pairs}

    def steps(self, outcome: int) -> list[Effects]:
        """One outcome's effects by pair of stages: the first against the last, and then each against the next."""
        return [self.effects[outcome], *(effects[outcome] for effects in self._neighbouring_effects.values())]

    def prepare(self) -> "Analysis":
        """This analysis, once the passes that all runs share are done. Raises now if the test cannot run at all."""
        _ = self.effects
        return self

    def notices(self) -> list[Notice]:
        shares = self.census.shares
        found = [
            Notice(
                "stage_left_out",
                f"Stage {label} is {shares[stage]:.0%} treated, so the {self.test} test leaves it out.",
            )
            for stage, label in enumerate(self.labels)
            if stage not in self.stages
        ]
        if self.census.leavers:
            message = f"{counted(self.census.leavers, 'unit')} left treatment, as when a platform reshuffles its arms."
            found.append(Notice("left_treatment", f"{message} The test allows for it."))
        return found

    def evidence(
        self, seed: int, permutations: int, outcomes: Sequence[int] | None = None, spillover: bool = True
    ) -> list[OutcomeEvidence]:
        """One run's evidence on each outcome. `spillover` is off where the vertical test runs beside this one."""
        chosen = range(len(self.selection.outcomes)) if outcomes is None else outcomes
        selection = replace(
            self.selection, outcomes=tuple(chosen), transforms=tuple(self.selection.transforms[n] for n in chosen)
        )
        if self.test == "vertical":
            return self._vertical(selection, self.statistic, self.focal, seed, permutations, self.options.allocation)
        options, controls = self.options, self.controls
        matching = Matching(
            options.matching, controls if isinstance(controls, int) else None, options.caliper, options.match_on_edges
        )
        spec = HorizontalSpec(self.statistic, matching, not self.is_paper, permutations, seed, self.uneven_presence)
        shares = [self.effects[number].shares for number in chosen]
        drift = horizontal_test(self.shards, self.census, selection, shares, self.exposures, spec)
        if not spillover or self.exposures is None or self.is_paper or self.statistic != "trend":
            return drift
        scores = self._vertical(selection, "score", "designed", seed, permutations, None)
        return list(map(with_spillover, drift, scores))

    def _vertical(
        self, selection: Selection, statistic: Any, focal: str, seed: int, permutations: int, allocation: float | None
    ) -> list[OutcomeEvidence]:
        from interference_cli.core.vertical.procedure import VerticalSpec, vertical_test

        assert self.exposures is not None
        return vertical_test(
            self.shards, selection, self.exposures, VerticalSpec(statistic, focal, permutations, seed, allocation)
        )
