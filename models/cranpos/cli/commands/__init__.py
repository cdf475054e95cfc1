"""One module for each command.

Typer makes a command's flags from its function's parameters, and its `--help` from the docstring.
Every module here is imported at start-up, so each imports the numerical code only inside its
functions. That keeps `--help` from loading NumPy.
"""
