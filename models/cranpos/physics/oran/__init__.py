"""An O-RAN radio: its grid, its sections, and its block floating point."""
