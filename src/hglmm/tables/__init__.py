"""What a column is: its kind, its levels, its zone and its step, whichever library it comes from."""
