"""Sites in space: sight lines, coverage, the position error, and its worst case."""
