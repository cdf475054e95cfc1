"""Position estimators for simulated trials, and the risk that a sidelobe wins."""
