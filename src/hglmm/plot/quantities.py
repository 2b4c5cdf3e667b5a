"""What a map or a series shows: a mean, a rate or a relative risk, and the name for it."""

from dataclasses import dataclass

from hglmm.base.errors import InputError
from hglmm.design.exposure import exposure_column, has_expected_counts
from hglmm.observations.parts import MAIN
from hglmm.plot.style import response_label, response_name
from hglmm.results.fit import Fit
from hglmm.results.prediction import PROBABILITY

_TITLES = {"estimate": "{}", "se": "standard error of {}", "lower": "lower limit of {}", "upper": "upper limit of {}"}


@dataclass(frozen=True)
class Quantity:
    """`per` is the argument of `predict` that gives it."""

    name: str
    per: float | None = None
    is_relative: bool = False
    could_be_observation: bool = False
    """Whether it is a mean whose name is also that of a single response."""

    @classmethod
    def of(cls, fit: Fit, kind: str, part: str | None, per: float | None, relative: bool | None) -> "Quantity":
        """Under an offset of expected counts, a mean is shown as a relative risk unless `relative` is false."""
        if relative and per not in (None, 1):
            raise InputError("A relative risk is the rate for one expected case. Give per= or relative=, not both.")
        if relative is None:
            is_mean = kind in ("response", "expected") and part in (None, MAIN)
            relative = is_mean and per in (None, 1) and has_expected_counts(fit.design)
        if relative:
            return cls("relative risk", 1, is_relative=True)
        name = response_label(fit, kind, part)
        if isinstance(per, int | float):
            name += f" per {'unit' if per == 1 else f'{per:,.10g}'} {exposure_column(fit.design)}"
        return cls(name, per, could_be_observation=kind in ("response", "expected") and name == response_name(fit))

    def title(self, column: str, above: float | None = None) -> str:
        """Return the label for one column of its predictions."""
        if column != PROBABILITY:
            return _TITLES[column].format(self.name)
        return f"P({'mean ' if self.could_be_observation else ''}{self.name} > {above:g})"
