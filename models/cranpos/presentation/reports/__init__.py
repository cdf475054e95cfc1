"""Self-contained HTML pages for a design, a fix or a study.

A module for each kind of result returns a `Page`, and `report.py` fills `page.html` with it.
"""
