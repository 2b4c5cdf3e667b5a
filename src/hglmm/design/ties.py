"""Hyperparameters that take another's value, as two fields may share one range."""

from collections.abc import Mapping, Sequence
from typing import Any

from hglmm.base.errors import InputError, choose, quoted
from hglmm.base.parameters import Parameter
from hglmm.terms.term import Term


def checked_ties(given: Any, terms: Sequence[Term], others: Sequence[str]) -> dict[str, str]:
    """Return each tied hyperparameter with the free one whose value it takes in the end, or raise InputError.

    `others` are the names of the model's hyperparameters that belong to no term.
    """
    if not isinstance(given, Mapping):
        raise InputError("tie must be a dict such as {'exponential_2.range': 'exponential.range'}.")
    known = {item.name: (term, item) for term in terms for item in term.all_parameters}
    for pair in given.items():
        for name in pair:
            if choose("hyperparameter", name, [*known, *others]) in others or known[name][0].is_smooth:
                raise InputError(f"'{name}' cannot be tied: only those of groupings, fields, series and areas can.")
        _check_alike(*(known[name] for name in pair))
    ties = {name: _leader(name, given) for name in given}
    for term in terms:
        names = [ties.get(item.name, item.name) for item in term.all_parameters]
        if len(set(names)) < len(names):
            shared = [item.name for item, name in zip(term.all_parameters, names, strict=True) if names.count(name) > 1]
            raise InputError(
                f"{quoted(shared)} are of one term, so they cannot be tied. For one variance, use homdiag()."
            )
    return ties


def _leader(name: str, given: Mapping[str, str]) -> str:
    chain = [name]
    while chain[-1] in given:
        if given[chain[-1]] in chain:
            raise InputError(f"The ties of {quoted(chain)} go round in a circle. Leave one of them free.")
        chain.append(given[chain[-1]])
    return chain[-1]


def _kind(term: Term, item: Parameter) -> tuple[str, float, float]:
    name = item.name[len(term.label) + 1 :].partition("[")[0]
    return "rho" if name == "time_rho" else name, item.lower, item.upper


def _check_alike(follower: tuple[Term, Parameter], leader: tuple[Term, Parameter]) -> None:
    both = f"'{follower[1].name}' and '{leader[1].name}'"
    if _kind(*follower) != _kind(*leader):
        raise InputError(f"{both} are unlike parameters, so they cannot be tied. Tie a range to a range, and so on.")
    if follower[0].part != leader[0].part:
        raise InputError(f"{both} are in different parts of the model, so they cannot be tied.")
    if follower[1].joint or leader[1].joint:
        raise InputError(f"{both} cannot be tied, since other parameters of a term constrain one of them.")
    if follower[1].fixed is not None:
        raise InputError(f"'{follower[1].name}' has a value in the formula, so it cannot be tied too.")
