"""Reading a Pyomo model as the user left it."""
