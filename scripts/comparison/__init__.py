"""The parts of scripts/compare.py.

| module | holds |
|---|---|
| `cases` | what is run: a module for each group of cases |
| `catalogue` | finds the cases by name |
| `versions` | runs cases against one version of the source, in a child process, and caches them |
| `worker` | that child process |
| `outcomes` | turns what a case returns, raises and warns of into JSON |
| `differences` | compares two outcomes |
| `networks`, `scenes` | invented scenarios and recordings, for the cases |
"""
