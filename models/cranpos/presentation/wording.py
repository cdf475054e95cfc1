"""Judgements and phrases that summaries, pictures and pages share, so that they agree."""

from cranpos.design.design import Design


def is_solution(design: Design) -> bool:
    """Return whether the solve that made this design succeeded. A failed one can leave a design."""
    return design.status in ("optimal", "local_optimum", "feasible")


def mark_if_sampled(label: str, is_sampled: bool) -> str:
    """Return the label of a worst case, with "sampled" before it if the case is not proven."""
    return f"sampled {label}" if is_sampled else label


def plural(noun: str, count: int) -> str:
    """Return the form of a regular noun that goes with this count."""
    return noun if count == 1 else f"{noun}s"
