"""Which of a model's columns are its time, its areas, its visits and its responses."""

from hglmm.analysis.reference_grid import factor_columns
from hglmm.design.design import Design
from hglmm.terms.clock import Clock
from hglmm.terms.nodes import Nodes
from hglmm.terms.term import Term, random_terms


def _column_behind(design: Design, term: Term, text: str) -> str | None:
    """Return the first column that one of the term's inputs reads: `year` for `factor(year)`."""
    expression = design.parts[term.part].locators[term.label].inputs.get(text)
    return next((name for name in (expression.names() if expression else ()) if name in design.frame), None)


def levels_column(design: Design, term: Term) -> str | None:
    """Return the factor that has an effect of the term for each level, such as the species or the visit."""
    inputs = design.parts[term.part].locators[term.label].inputs
    others = [text for text in inputs if text not in term.pattern.inputs]
    return _column_behind(design, term, others[0]) if others and term.amplitude.size > 1 else None


def response_column(design: Design) -> str | None:
    """Return the column that says which of several responses a row holds: that of `family_by`, or of loadings."""
    named = [one.text for one in design.outcome.source_inputs]
    loaded = [levels_column(design, term) for term in design.terms if term.has_loadings]
    return next(filter(None, [*named, *loaded]), None)


def time_term(design: Design) -> tuple[Term, str] | None:
    """Return the first series, or else the first term with `time=`, and the name of its time."""
    for term in design.terms:
        if isinstance(term.pattern.base, Clock):
            return term, term.pattern.inputs[0]
    return next(((term, term.pattern.time.inputs[0]) for term in design.terms if term.pattern.time), None)


def layer_columns(term: Term) -> list[str]:
    """Return the inputs of a term's `time=` and `by=`. It has another map at each of their values."""
    return [name for factor in (term.pattern.time, term.pattern.copies) if factor for name in factor.inputs]


def area_column(design: Design) -> str | None:
    """Return the column of the model's first term on a graph, or None."""
    terms = (term for term in random_terms(design.terms) if isinstance(term.pattern.base, Nodes))
    return next((_column_behind(design, term, term.pattern.inputs[0]) for term in terms), None)


def visit_and_arm(design: Design) -> tuple[str, str] | None:
    """Return the visits of a repeated-measures model, and the first factor that interacts with them; or None."""
    terms = (term for term in random_terms(design.terms) if not term.has_loadings)
    factors, fixed = factor_columns(design), design.formula.fixed
    for visit in (name for term in terms if (name := levels_column(design, term)) in factors):
        for product in fixed.products:
            columns = [name for text in product for name in fixed.factors[text].names() if name in factors]
            if visit in columns and len(set(columns)) == 2:
                return str(visit), next(name for name in columns if name != visit)
    return None
