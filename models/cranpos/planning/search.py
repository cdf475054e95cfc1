"""The best plan: the relaxed program first and, where it connects sites only in part, the mixed-integer one."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cranpos.planning.cuts import Cutter, Proven, Question, error_of
from cranpos.planning.relaxation import Certificate, Mix, Stopped
from cranpos.progress import progress

_WHOLE_GAP = 0.008
# Effort is counted, not timed, so that a plan is the same on every machine.
_CHOICES, _NODES = 1200, 300  # The first is shared out by the number of sites.


class Found(NamedTuple):
    best: Proven
    floor: float  # On the score of any plan.
    certificate: Certificate
    stopped: Stopped | None


class Unreachable(Exception):
    """No plan was found within the limits. `proven` says whether there is none."""

    def __init__(self, proven: bool) -> None:
        self.proven = proven


def _first_choices(cutter: Cutter) -> Iterator[np.ndarray]:
    """The sites that the relaxed plan leans on most."""
    order = np.argsort(-cutter.centre.capacity / cutter.network.least, kind="stable")
    total, usable = cutter.centre.connected.sum(), np.count_nonzero(cutter.network.ceiling)
    for count in dict.fromkeys(np.clip([np.floor(total + 0.01), total + 1, 2 * total], 4, usable).astype(int)):
        yield np.isin(np.arange(len(order)), order[:count]) & (cutter.network.ceiling > 0)


class _Choosing:
    def __init__(self, cutter: Cutter, question: Question, floor: float, step: Callable[[str], None]) -> None:
        self.cutter, self.question, self.floor, self.step = cutter, question, floor, step
        self.best: Proven | None = None
        self.tried: set[bytes] = set()

    @property
    def is_done(self) -> bool:
        return (self.best.score if self.best else np.inf) <= self.floor * (1 + max(_WHOLE_GAP, self.cutter.gap))

    def attempt(self, chosen: np.ndarray) -> None:
        self.tried.add(chosen.tobytes())
        found = self.cutter.settle(self.question, chosen, self.best.score if self.best else 1e100, self.step)[0]
        if found and (self.best is None or found.score < self.best.score):
            self.best = found

    def run(self) -> None:
        cutter, question, driver = self.cutter, self.question, self.cutter.driver
        for chosen in list(_first_choices(cutter)):
            if not self.is_done:
                self.attempt(chosen)
        if "highs" in driver.name:
            driver = replace(driver, options={"mip_max_nodes": _NODES, "mip_rel_gap": 1e-3, **driver.options})
        for _ in range(max(_CHOICES // len(question.spend), 2) * driver.takes_integers):
            if self.is_done:
                return
            solution, bound = cutter.relaxation.choose(driver, question.budget, question.precision)
            if bound is not None:
                self.floor = max(self.floor, bound if question.target_m else error_of(bound))
            if solution is None or self.is_done:
                return
            chosen = solution.mix.connected > 0.5
            added = cutter.cut(Mix(chosen * 1.0, solution.mix.capacity * chosen), solution, exact=True)
            if chosen.tobytes() not in self.tried:
                self.attempt(chosen)
            elif not added:
                return


def search(cutter: Cutter, question: Question) -> Found:
    relaxation, stopped = cutter.relaxation, None
    with progress("Planning") as step:
        best, floor = cutter.settle(question, None, 1e100, step)
        certificate = relaxation.certify(question.budget, question.precision)
        if certificate is None or floor >= 1e99:
            raise Unreachable(True)
        floor = certificate.value if question.target_m else error_of(certificate.value)
        if best is None:
            choosing = _Choosing(cutter, question, floor, step)
            try:
                choosing.run()
            except Stopped as error:
                if choosing.best is None:
                    raise
                stopped = error
            if choosing.best is None:
                raise Unreachable(choosing.floor >= 1e99)
            best, floor = choosing.best, choosing.floor
            relaxation.allow(best.capacity > 0)
            certificate = relaxation.certify(question.budget, question.precision) or certificate
    return Found(best, floor / cutter.returns.slack[bool(question.target_m)], certificate, stopped)
