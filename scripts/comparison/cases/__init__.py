"""The cases, in a module for each group.

A module has a dict `CASES` of functions by name. Each function takes no argument, starts in an
empty folder, and returns what is to be compared. Since it must run against every version, it uses
only public names. It must give the same result whichever cases ran before it.
"""
