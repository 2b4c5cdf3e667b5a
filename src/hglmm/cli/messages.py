"""The library's remedies, in the words of the command line."""

import re

_FLAGS = (
    (r"\b(trials|weights|frequencies|fix|start|bounds|group|block)=(?=[ ,.;]|$)", r"--\1"),
    (r"\b(by|per|at|draws|above|within|control|cluster|part|shapes)=(?=[ ,.;]|$)", r"--\1"),
    (r"\b(by|df|kind|contrast)='([\w -]+)'", r"--\1 \2"),
    (r"\bat=\{'([^']+)': \[0, 1\]\}", r"--at \1=0 --at \1=1"),
    (r", (or|as in) where=(\{.*\})?", r", \1 a file of those rows"),
    (r"Leave out --cluster", "Give --cluster none"),
    (r"\bpairwise=True", "--pairwise"),
    (r"hglmm\.average_effects", "--population"),
    (r"\baggregate\(average=True\)", "hglmm aggregate --average"),
    (r"hglmm\.integrate\(fit\)", "--integrate"),
    (r"\bfit_(pql|quasi|cloning)\(\)", r"--estimator \1"),
    (r"(Model\.|\b)sample\(\)", "--estimator mcmc"),
    (r"(Model\.|\b)fit\(\)", "--estimator auto"),
    (r"\b(approximation|method)='([\w-]+)'", r"--\1 \2"),
    (r"with the graph passed as context=\{'W': edges\}", "and its file as --graph W=FILE"),
    (r"passed in context", "given as --graph K=FILE"),
    (r"a pair \(lower, upper\); None leaves a side open", "LOW:HIGH, and either side may be empty"),
    (
        r"Give coords, such as \['x', 'y'\](, or a GeoDataFrame)?",
        "Give the table columns named x and y, or lon and lat",
    ),
)


def reworded(message: object) -> str:
    """Return a message with the Python arguments that it names replaced by their flags."""
    text = str(message)
    for pattern, words in _FLAGS:
        text = re.sub(pattern, words, text)
    return text
