"""The units in which work is counted. No choice of a method rests on a clock, so the same data give the same fit on any
machine. The weights need only be right to a factor of two or so, as they are on any cached processor."""

MULTIPLY = 1.0
"""A multiplication and an addition inside a dense matrix product."""
ENTRY = 20 * MULTIPLY
"""Reading or writing a number in a pass over memory, or over a sparse matrix."""
CALL = 10_000 * ENTRY
"""A step of Python that makes a few calls to NumPy, however small the arrays."""
