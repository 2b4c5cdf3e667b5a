"""Saved fits: a zip of JSON and arrays, which docs/saved-fits.md describes. Loading runs no code from the file."""

import io
import json
import math
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hglmm.base.arrays import Array
from hglmm.base.errors import InputError, suppress_warnings
from hglmm.base.version import __version__
from hglmm.design.design import Design
from hglmm.io import files
from hglmm.io.saved.codec import Codec
from hglmm.io.saved.designs import MissingError, pack_design, unpack_design
from hglmm.io.saved.estimates import pack_estimate, unpack_estimate
from hglmm.io.saved.upgrade import upgrade
from hglmm.results.fit import Fit, checked
from hglmm.runtime.memory import TooLargeError, require

FORMAT_VERSION = 3
_SHORT = "Memory is short: free some, or use a larger machine."
_HEADER = 256
"""More than the bytes before an array in its file."""


def save(fit: Fit, path: Any, *, keep: Sequence[str] = ()) -> None:
    """Write a fit, with the columns, graphs and shapes that it uses. An earlier file is replaced only by a whole one.

    `keep` names further columns of the data to save, such as a region to add up by, or a cluster for robust errors.
    """
    design, codec = checked(fit).design, Codec()
    keep = [keep] if isinstance(keep, str) else keep
    content = {"format": "hglmm", "version": FORMAT_VERSION, "written_by": __version__}
    content |= pack_design(design, codec, keep) | {"blocks": pack_estimate(fit.estimate, codec)}
    text = json.dumps(content, indent=1, allow_nan=False, default=int)
    _check_loadable(text, codec, design)
    with files.replacing(path) as draft, zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("fit.json", text)
        for name, array in codec.arrays.items():
            with archive.open(f"arrays/{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array, order="C"), (1, 0), allow_pickle=False)


def _check_loadable(text: str, codec: Codec, design: Design) -> None:
    """A file that will not open is worse than an error now, while the fit is still at hand."""
    if (size := len(text) + sum(array.nbytes + _HEADER for array in codec.arrays.values())) > files.MAX_UNPACKED:
        raise TooLargeError(
            f"The fit would unpack to {size / 1e9:,.1f} GB, and a saved one may have {files.MAX_UNPACKED / 1e9:g} GB."
        )
    try:
        with suppress_warnings():
            again = unpack_design(json.loads(text), codec, design.context | {"(family)": design.outcome.family})
        if not (
            np.array_equal(again.used, design.used) and np.allclose(again.rows.matrix, design.rows.matrix, 1e-9, 0)
        ):
            raise ValueError("its columns would be read in another way")
    except TooLargeError:
        raise
    except ValueError as error:
        raise InputError(f"This fit could not be opened again, so it is not saved: {error}") from None


def load(path: Any, context: Mapping[str, Any] | None = None) -> Fit:
    """Open a saved fit. Nothing is refitted.

    `context` supplies what a file cannot hold: the user's own kernels and functions, under the names that the
    formula uses, and the user's own family, under any name.
    """
    path = files.require_file(path)
    try:
        with zipfile.ZipFile(path) as archive:
            files.check_unpacked(archive, path)
            unpacked = sum(member.file_size for member in archive.infolist())
            require(2.0 * unpacked, f"Opening '{path}'", _SHORT)
            content = json.loads(archive.read("fit.json"))
            _check_version(content, path)
            names = [name for name in archive.namelist() if name.startswith("arrays/")]
            codec = Codec({Path(name).stem: _array(archive.read(name)) for name in names})
        # What the data deserved to be told about was said when they were fitted, and stands in the notes.
        with suppress_warnings():
            given = dict(context or {})
            content = upgrade(content, codec, given)
            design = unpack_design(content, codec, given)
            return Fit(design, unpack_estimate(content["blocks"], codec, design))
    except (MissingError, TooLargeError, PermissionError):
        raise
    except MemoryError:
        raise TooLargeError(f"There is not enough memory to open '{path}'. {_SHORT}") from None
    except Exception as error:
        raise InputError(
            f"'{path}' is damaged, or is not a fit saved by hglmm: {str(error)[:300] or type(error).__name__}"
        ) from None


def _check_version(content: Any, path: Path) -> None:
    if content["format"] != "hglmm" or type(content["version"]) is not int or content["version"] < 1:
        raise ValueError("it names no format version")
    if content["version"] > FORMAT_VERSION:
        raise MissingError(
            f"'{path}' has format version {content['version']}, newer than the {FORMAT_VERSION} that this release "
            "reads. Upgrade hglmm."
        )


def _array(data: bytes) -> Array:
    np.lib.format.read_magic(stream := io.BytesIO(data))
    shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
    if dtype.kind not in "fiubmM":
        raise ValueError("an array holds objects")
    return np.frombuffer(data, dtype, math.prod(shape), stream.tell()).reshape(shape).copy()
