"""The scenario: what the user states about the sites, the region, the signal and the fronthaul.

`load.load_scenario` makes a `schema.Scenario` in four steps. It applies the overrides
(`overrides`), validates each table (`validation`), replaces the names of data files by their
contents (`inline`, with the `readers`), and checks the tables against each other (`checks`).
The other modules derive arrays and shapes from a loaded scenario.
"""
