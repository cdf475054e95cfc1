"""What the user states: schema, overrides, and readers for their files."""
