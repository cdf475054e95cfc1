"""Judgements and phrases that summaries, pictures and pages share, so that they agree."""

from cranpos.design.design import Design


def is_solution(design: Design) -> bool:
    """Return whether the design is from a solve that ended well, and not from one that failed."""
    return design.status in ("optimal", "local_optimum", "feasible")


def mark_if_sampled(label: str, is_sampled: bool) -> str:
    """Put "sampled" before the label of a worst case that is only the worst a search found."""
    return f"sampled {label}" if is_sampled else label


def plural(noun: str, count: int) -> str:
    """Return the form of a regular noun that goes with this count."""
    return noun if count == 1 else f"{noun}s"
