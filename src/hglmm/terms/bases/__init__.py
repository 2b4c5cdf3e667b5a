"""The bases of splines, by the name that `bs=` takes. A new one is a subclass of `Basis`, and an entry here."""

from hglmm.terms.bases.basis import Basis
from hglmm.terms.bases.cubic import Cubic
from hglmm.terms.bases.cyclic import Cyclic
from hglmm.terms.bases.thin_plate import ThinPlate

BASES: dict[str, type[Basis]] = {"tp": ThinPlate, "cr": Cubic, "cc": Cyclic}
