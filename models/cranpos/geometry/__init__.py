"""Sites in space: sight lines, position error, circles, and the proof of the worst case."""
