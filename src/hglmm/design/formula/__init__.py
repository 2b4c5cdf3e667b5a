"""A formula's syntax, with R's dialect, and the values of its expressions on a table."""
