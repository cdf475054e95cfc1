"""The planner for a known waveform, where each site has a value function of its own.

1. Fix the area that the plan is held to (areas.py).
2. Size equal links, which are both the start and the baseline (equal.py).
3. Search for sites and capacities by outer approximation (search.py).
4. Design the spectra for those capacities. If that design misses a target, search again for a
   tighter one (tightening.py).
5. Keep the better of that design and equal links, and report the lower bound and the prices.

A site's value function is the most information about range that a capacity can buy
(value_function.py). The search counts on that. A real design has actual spectra, and can have less.
Its planned error is its worst error or, with outages, the worst after any one site fails.
"""

from typing import NamedTuple

import numpy as np

from cranpos.design.design import Design, make_design
from cranpos.design.problem import Problem
from cranpos.design.records import PlanReport
from cranpos.errors import ProofGaveUp, SolveError, warn
from cranpos.optimize.oran.network_design import design_sections
from cranpos.optimize.planning import areas, equal
from cranpos.optimize.planning.criterion import ErrorCriterion
from cranpos.optimize.planning.master import MasterDuals, SearchStopped
from cranpos.optimize.planning.outer_approximation import OuterApproximation
from cranpos.optimize.planning.planner import EQUAL_LINKS_ARE_BEST, Planner, SolverSettings
from cranpos.optimize.planning.refusals import check_limits, check_reachable
from cranpos.optimize.planning.report import capacity_prices, complete_report, shadow_prices
from cranpos.optimize.planning.search import (
    NoPlanFound,
    SearchResult,
    relaxation_bound,
    reported_bound,
    search,
)
from cranpos.optimize.planning.tightening import Attempt, tighten_until_met
from cranpos.optimize.planning.value_function import make_value_function
from cranpos.output import format_length
from cranpos.physics.geometry.coverage import assessed_fraction
from cranpos.physics.geometry.worst_case import WorstCase
from cranpos.progress import progress
from cranpos.solvers.driver import Driver

# Without a budget, a link is guessed to have this multiple of its minimum capacity. The guess only
# sets the start and the model's units.
_TYPICAL_OVER_MIN_CAPACITY = 8
# The message for a missed target names this many limits at most.
_MAX_LIMITS_NAMED = 5


class _Answer(NamedTuple):
    """The result of a search, and the real design on its capacities."""

    design: Design
    search: SearchResult


class KnownWaveformPlanner(Planner):
    """Plans by outer approximation. After `run`, `outer.master` holds the MILP with its cuts."""

    def __init__(self, problem: Problem, request: PlanReport, settings: SolverSettings) -> None:
        super().__init__(problem, request, settings)
        sites_needed = ErrorCriterion(problem.layout, request.outages).sites_needed
        check_limits(problem, self.network, request, sites_needed)
        self._values = make_value_function(problem, self.network)

        # The lower bound for the user's own target or budget. It is None until a search has given
        # one, and infinite if the master problem is infeasible. A failed proof never sets it.
        self._lower_bound: float | None = None
        self._last_design: Design | None = None
        # The most recent design, of any attempt, whose planned error was infinite.
        self._unbounded_design: Design | None = None

        self._affordable_sites, self._typical_capacity = self._estimate_links()
        # The sites that the area is drawn for, or None if it is drawn for all.
        self._area_sites = self._choose_sites_for_area() if request.coverage else None
        self._criterion = self._make_criterion()
        if request.target_m:
            check_reachable(problem, self._criterion, request.target_m, self._area_note)

        self._equal = self._design_equal_links()
        self.outer = self._make_outer_approximation()

    def _open_solver(self, settings: SolverSettings) -> Driver:
        return settings.open(linear=True)

    # The area.

    def _estimate_links(self) -> tuple[int, np.ndarray]:
        """Return how many sites the limits allow, and about how large each link would be."""
        network = self.network
        spend = self.objective.spend
        budget = self.objective.limit.maximum

        link_spending = spend.weight * network.min_capacity + spend.per_link
        # What the cheapest 1, 2, 3, ... links take at their minimum capacity.
        total_spending = np.sort(link_spending[network.ceiling > 0]).cumsum()
        count = min(network.most_sites, int(np.searchsorted(total_spending, budget, "right")))

        if budget < np.inf and spend.weight.any():
            spare_per_link = (budget - total_spending[count - 1]) / count
            typical = network.min_capacity + spare_per_link / spend.weight.mean()
        else:
            typical = _TYPICAL_OVER_MIN_CAPACITY * network.min_capacity
        return count, np.minimum(typical, network.ceiling)

    def _choose_sites_for_area(self) -> np.ndarray | None:
        """Return a heuristic's choice of sites, as a mask, or None if all can be connected."""
        network = self.network
        coverage = self.request.coverage
        target_m = self.request.target_m
        count = self._affordable_sites
        criterion = ErrorCriterion(self.problem.layout, self.request.outages)
        curves = self._values.curves(self._typical_capacity)

        if coverage and target_m and network.must_choose_sites:
            return areas.cheapest_sites_for_target(
                criterion, network, curves, count, coverage, target_m
            )
        if count >= np.count_nonzero(network.ceiling):
            return None
        if coverage:
            return areas.best_sites_for_coverage(criterion, network, curves, count, coverage)
        return areas.widest_sites(criterion, network, curves, count)

    def _make_criterion(self) -> ErrorCriterion:
        sites = self.network.ceiling > 0 if self._area_sites is None else self._area_sites
        curves = self._values.curves(self._typical_capacity)
        return areas.criterion_for_sites(
            self.problem, curves, sites, self.request.outages, self.request.coverage
        )

    @property
    def _area_note(self) -> str:
        """What a message must add if its claim holds only for an area that a heuristic drew."""
        if self.request.coverage or self._area_sites is not None:
            return " over the area that was chosen"
        return ""

    def _shrink_area(self) -> None:
        """Start again, for the widest area that a choice of sites within the limits covers."""
        full_share = assessed_fraction(self._criterion.layout)
        self._area_sites = self._choose_sites_for_area()
        self._criterion = self._make_criterion()
        self._lower_bound = None
        warn(
            f"no choice within the limits was found that covers the {full_share:.2%} of the region "
            "that all sites could. The plan and its lower bound are for the "
            f"{assessed_fraction(self._criterion.layout):.2%} that a quick choice covers. "
            "Its hardest corners then rule: a lower coverage gives a far smaller error."
        )
        self.outer = self._make_outer_approximation()

    # Real designs.

    def _design_for(self, capacity: np.ndarray, tolerance: float | None = None) -> Design:
        """Return the design with the best spectra for `capacity`, `(sites,)`.

        Its worst case is proven to the relative `tolerance`, or with None to that of the request.
        """
        request = self.request
        if tolerance is not None:
            request = request.model_copy(update={"proof_tolerance": tolerance})

        # The last capacities that were proven usually become the plan, so their design is cached.
        last = self._last_design
        if last and last.plan == request and np.array_equal(last.problem.capacity, capacity):
            return last

        problem = self.problem.with_capacity(capacity)
        # Only an O-RAN radio has a resource grid. It sends whole blocks, and not shares of bins.
        if problem.resource_grid:
            design = design_sections(problem, "plan", "optimal", plan=request)
        else:
            allocation = problem.buildable(problem.optimum.allocation)
            design = make_design(problem, allocation, "plan", "optimal", plan=request)
        self._last_design = design
        return design

    def _prove(self, capacity: np.ndarray, tolerance: float) -> WorstCase:
        """Return the worst case that planning counts on for `capacity`, `(sites,)`."""
        has_real_information = self._values.is_exact and not self.problem.resource_grid
        is_plain_worst_case = not (
            self.problem.layout.has_obstacles or self.request.outages or self.request.coverage
        )
        if has_real_information and is_plain_worst_case:
            # The design's own proof is then the same one, so it need not be made twice.
            return self._design_for(capacity, tolerance).worst_case_bound
        return self._criterion.prove(self._values.curves(capacity), tolerance)

    @progress("Sizing equal links")
    def _design_equal_links(self) -> Design | None:
        """Return the baseline of equal links to every site, or None if the limits allow none."""
        network = self.network
        if network.most_sites < np.count_nonzero(network.ceiling):
            return None
        if self.request.outages and network.must_choose_sites:
            return None  # The failure of every candidate site would take a proof of its own.

        if self.objective.target_m is not None:
            return tighten_until_met(self.objective.target_m, self._equal_links_for_target)
        capacity = equal.equal_for_budget(network, self.objective.limit)
        return None if capacity is None else self._design_for(capacity)

    def _equal_links_for_target(self, target_m: float) -> Attempt[Design] | None:
        capacity = equal.equal_for_target(self._criterion, self._values, self.network, target_m)
        if capacity is None:
            return None
        design = self._design_for(capacity, equal.TOLERANCE)
        return Attempt(result=design, reached_m=design.planned_error_m)

    # The search.

    def _make_outer_approximation(self) -> OuterApproximation:
        start = self._typical_capacity if self._equal is None else self._equal.problem.capacity
        return OuterApproximation(
            criterion=self._criterion,
            values=self._values,
            network=self.network,
            driver=self.driver,
            spend=self.objective.spend,
            start=start,
            prove=self._prove,
        )

    def _find_plan(self) -> Design:
        answer = self._search()
        if answer is None and self.problem.layout.has_obstacles and not self.request.coverage:
            # Among obstacles, the sites that may be connected can fail to see all of the area.
            self._shrink_area()
            answer = self._search()
        if answer is None:
            raise self._no_plan()

        design = self._no_worse_than_equal_links(answer.design)
        assert self._lower_bound is not None
        design = self._with_report(design, self._lower_bound, answer.search.duals)
        if design.gap <= design.optimal_gap:
            return design
        if answer.search.stopped is not None:
            return design.with_changes(status=answer.search.stopped.status)
        return design.with_changes(status="feasible")

    def _search(self) -> _Answer | None:
        """Return the plan for the present area, or None if no plan was found that locates in it.

        Raises SolveError if some plans locate, but none was found that meets the target. If the
        solver fails, or the search's proofs keep giving up, SearchStopped is raised with that
        cause. ProofGaveUp is raised if a real design missed the target only for want of a proof.
        """
        if self.objective.target_m is None:
            attempt = self._attempt(None)
            return None if attempt is None else attempt.result

        answer = tighten_until_met(self.objective.target_m, self._attempt)
        if answer is not None:
            return answer
        self._raise_if_proof_gave_up()
        # The target was missed. The plan of least error shows by how much, and which limits bind.
        try:
            closest = search(self.outer, self.objective._replace(target_m=None), self._area_sites)
        except NoPlanFound:
            return None
        raise self._target_beyond_limits(closest)

    def _attempt(self, target_m: float | None) -> Attempt[_Answer] | None:
        """Search once, for `target_m` or with None for the budget, and make the real design.

        Returns None if no plan was found. The first lower bound is stored in `_lower_bound`.
        """
        # Later attempts have a tighter target than the user's, so only the first bound is kept.
        try:
            result = search(
                self.outer, self.objective._replace(target_m=target_m), self._area_sites
            )
        except NoPlanFound as failure:
            if self._lower_bound is None and failure.is_proven:
                self._lower_bound = np.inf
            return None
        if self._lower_bound is None:
            self._lower_bound = result.lower_bound

        # With outages, the design proves each failure again. If such a proof gives up, the design
        # warns of it and its planned error is infinite, so the attempt counts as a miss.
        design = self._design_for(result.best.capacity, result.best.tolerance)
        if design.planned_error_m == np.inf:
            self._unbounded_design = design
        return Attempt(
            result=_Answer(design=design, search=result), reached_m=design.planned_error_m
        )

    def _raise_if_proof_gave_up(self) -> None:
        """Raise ProofGaveUp if that is why an attempt's design had an infinite planned error.

        A design lists a failure as unbounded both at a blind spot and if the proof gave up. So the
        proof is repeated here, to tell the two apart before the target is called missed.
        """
        design = self._unbounded_design
        if design is None:
            return
        criterion = ErrorCriterion(design.area, self.request.outages)
        try:
            criterion.prove(design.curves, self.request.proof_tolerance)
        except ProofGaveUp:
            raise
        except SolveError:
            pass  # The other sites really cannot locate, so that design did miss the target.

    # The outcome.

    def _best_valid(self, designs: list[Design]) -> Design | None:
        """Return the best of the designs that meet any target and keep to all limits, or None."""
        valid = [
            design
            for design in designs
            if self.objective.is_met_by(design.planned_error_m)
            and self.outer.master.allows(design.problem.capacity, self.objective.limit)
        ]
        return self._best_of(valid) if valid else None

    def _no_worse_than_equal_links(self, design: Design) -> Design:
        """Return the best of `design`, equal links, and the capacities halfway between the two.

        The search counts on the best spectra at every gain. A real design serves one gain and
        guards against sidelobes. So unless the value function is exact, `design` may not be best.
        """
        if self._equal is None:
            return design

        designs = [design, self._equal]
        if self.objective.budget and not self._values.is_exact:
            halfway = (design.problem.capacity + self._equal.problem.capacity) / 2
            if (halfway >= self.network.min_capacity).all():
                designs.append(self._design_for(halfway))

        best = self._best_valid(designs)
        if best is None:
            return design
        if best is self._equal:
            return best.with_changes(message=EQUAL_LINKS_ARE_BEST)
        return best

    def _with_report(self, design: Design, lower_bound: float, duals: MasterDuals) -> Design:
        prices = shadow_prices(design, duals, self.network)
        baseline = self._equal
        if baseline and not self.outer.master.meets_constraints(baseline.problem.capacity):
            baseline = None  # Equal links are sized without the MILP, and can break its rules.
        report = complete_report(design, self.network, lower_bound, baseline, prices)
        return design.with_changes(
            solver=self.driver.label, iterations=self.outer.rounds, plan=report
        )

    def _best_so_far(self, stop: SearchStopped) -> Design | None:
        designs = []
        if self._equal is not None:
            designs = [self._equal, self._design_for(self.outer.last_proven)]
        if self.outer.incumbent is not None:
            designs.append(self._design_for(self.outer.incumbent))
        best = self._best_valid(designs)
        if best is None:
            return None

        try:
            lower_bound, duals = relaxation_bound(self.outer, self.objective)
        except (SearchStopped, NoPlanFound):
            return None  # A plan's report needs a lower bound, and the cuts so far give none.
        lower_bound = reported_bound(self.outer, self.objective, lower_bound)
        return self._with_report(best, lower_bound, duals)

    def _no_plan(self) -> SolveError:
        """Return the error for a search that found no plan.

        The message says that no plan exists only if the master problem is infeasible.
        """
        aim = "locates everywhere"
        if self.objective.target_m:
            aim = f"meets a target of {format_length(self.objective.target_m, 6)}"
        if self._lower_bound == np.inf:
            return SolveError(
                f"no plan within the limits {aim}{self._area_note}: too few sites can be connected"
            )
        return SolveError(
            f"no plan within the limits was found that {aim}, though one may exist. "
            "Allow more sites."
        )

    def _target_beyond_limits(self, closest: SearchResult) -> SolveError:
        """Return the error for a missed target. `closest` is the plan of least error."""
        assert self.objective.target_m is not None
        design = self._design_for(closest.best.capacity)
        prices = capacity_prices(design, closest.duals, self.network)
        binding = [price.limit for price in sorted(prices, key=lambda price: -price.price)]
        if len(design.problem.active) == self.request.most_sites:
            binding.insert(0, f"the limit of {self.request.most_sites} sites")
        if not binding:
            binding = ["the target"]
        advice = f"Raise first: {', '.join(binding[:_MAX_LIMITS_NAMED])}."

        # An infeasible master problem proves nothing if the value function is a table. The lower
        # bound on the error is a proof in both cases, since it allows for the table's own error.
        is_infeasible = self._lower_bound == np.inf and self._values.is_exact
        is_proven = is_infeasible or closest.lower_bound > self.objective.target_m
        return self._target_missed(design, is_proven, advice, self._area_note)
