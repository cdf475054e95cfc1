"""Readers for the file formats that receivers record in.

`opening` chooses a reader. Each reader (`sigmf`, `wav`, `kiwi`, `headerless`) works out where the
samples lie in its file and when they were taken, and `samples` reads them from there.
docs/reference/recording-formats.md describes the formats.
"""
