"""Names for the kinds of argument that users may give in several forms."""

from collections.abc import Mapping, Sequence
from typing import Protocol, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike


class Frame(Protocol):
    """A frame of any library that narwhals reads, such as polars or pyarrow."""

    @property
    def columns(self) -> Sequence[object]: ...


Table: TypeAlias = pd.DataFrame | Frame | Mapping[str, ArrayLike]
PerRow: TypeAlias = str | ArrayLike
"""A column's name, or a value for each row."""
Seed: TypeAlias = int | np.random.Generator | None
