"""What the commands print and write. Every output is checked before the work, and no failure stops the others."""

import io
import json
import math
import sys
import textwrap
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

import hglmm
from hglmm.base.errors import InputError, escape_unprintable
from hglmm.cli.messages import reworded
from hglmm.io.files import UnwritableError, as_path, replacing, require_writable
from hglmm.io.maps import rasters
from hglmm.io.tables import export
from hglmm.results.fit import Fit
from hglmm.results.summary import probability_text, text_table

_IMAGES = (".png", ".pdf", ".svg", ".jpg")
_SUFFIXES = {
    "report": (".html", ".htm", ""),
    "map": _IMAGES,
    "plot": _IMAGES,
    "table": export.SUFFIXES,
    "grid": rasters.SUFFIXES,
}
_SUFFIXES_ONLY_READ = (".xls", ".xlsm", ".ods", ".shp", ".dbf", ".json", ".html")
_SUFFIXES_OF_DATA = {*filter(None, export.SUFFIXES), *rasters.SUFFIXES, *_SUFFIXES_ONLY_READ}


def null_if_not_finite(values: Any) -> dict[str, Any]:
    """Replace NaN and infinities, which JSON lacks, by None."""
    return {name: None if isinstance(one, float) and not math.isfinite(one) else one for name, one in values.items()}


def check_outputs(sources: list[Any], **outputs: Path | None) -> None:
    """Raise, before any long work, if an output cannot be written or would replace a file that the command needs."""
    taken = {as_path(source).resolve() for source in sources}
    for kind, path in outputs.items():
        if path is None:
            continue
        if require_writable(path).resolve() in taken:
            raise InputError(f"Writing '{path}' would replace another of this command's files. Choose another name.")
        suffix = path.suffix.casefold()
        if kind in _SUFFIXES and suffix not in _SUFFIXES[kind]:
            raise InputError(f"The {kind} cannot be a '{suffix}' file. Use {', '.join(filter(None, _SUFFIXES[kind]))}.")
        if str(path).startswith("-") or (kind == "fit" and suffix in _SUFFIXES_OF_DATA):
            raise InputError(
                f"'{path}' is no name for a {kind}. Use one such as model{_SUFFIXES.get(kind, ['.fit'])[0]}."
            )
        if kind == "table":
            export.check_target(path)
        taken.add(as_path(path).resolve())


def show(*parts: object, sep: str = "\n", end: str = "\n") -> None:
    try:
        print(*parts, sep=sep, end=end, flush=True)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise UnwritableError(f"Cannot write to standard output: {error.strerror or error}.") from None


def deliver(print_results: Callable[[], object], *files: tuple[Path | None, Callable[[Path], object]]) -> None:
    """Print, and then write each file that was asked for. One that fails does not stop the others."""
    failures: list[Exception] = []
    steps: list[Callable[[], object]] = [print_results, *(partial(write, path) for path, write in files if path)]
    for step in steps:
        try:
            step()
        except Exception as error:
            failures.append(error)
    # A closed pipe, as after `| head`, is reported only if nothing else failed.
    failures = [error for error in failures if not isinstance(error, BrokenPipeError)] or failures
    if len(failures) > 1 and all(isinstance(error, InputError | OSError) for error in failures):
        raise InputError(" ".join(map(str, failures)))
    if failures:
        raise failures[0]


def announce_file(path: Path, layer: str | None = None) -> None:
    print(f"Wrote {path}" + (f", layer '{layer}'" if layer else ""), file=sys.stderr)


def write_fit(found: Fit, keep: Sequence[str], path: Path) -> None:
    hglmm.save(found, path, keep=keep)
    announce_file(path)


def write_table(table: pd.DataFrame, path: Path) -> None:
    announce_file(path, export.write_table(table, path))


def write_grid(grid: Any, path: Path) -> None:
    hglmm.write_grid(grid, path)
    announce_file(path)


def write_figure(inches: tuple[float, float], draw: Callable[[Any], object], path: Path) -> None:
    """Write what `draw` draws on a new figure of this size."""
    from matplotlib.figure import Figure

    figure, buffer = Figure(inches, layout="constrained"), io.BytesIO()
    draw(figure)
    # In memory first: not every image library reports a full disk.
    figure.savefig(buffer, format=path.suffix[1:].casefold(), dpi=150, bbox_inches="tight")
    with replacing(path) as draft:
        draft.write_bytes(buffer.getvalue())
    announce_file(path)


def write_index(results: pd.DataFrame, path: Path, **options: Any) -> None:
    """Write `plot.index` of a table."""
    write_figure((7, 4.5), lambda figure: hglmm.plot.index(results, ax=figure.add_subplot(), **options), path)


def with_labels(results: pd.DataFrame, unnamed: str) -> pd.DataFrame:
    """Return a table of results with its index as its first columns. A level with no name is called `unnamed`."""
    labels = results.index.set_names([name or unnamed for name in results.index.names]).to_frame(index=False)
    return export.beside(labels, pd.DataFrame(results).reset_index(drop=True))


def show_results(results: pd.DataFrame, unnamed: str, *, as_json: bool) -> None:
    """Print a table of results as text or as JSON. Its notes go to standard error."""
    if as_json:
        rows = with_labels(results, unnamed).astype(object)
        show(json.dumps([null_if_not_finite(row) for row in rows.to_dict("records")], indent=2, default=str))
    else:
        labels = [", ".join(map(str, one)) if isinstance(one, tuple) else one for one in results.index]
        shown = pd.DataFrame(results).set_axis(labels)
        if "pvalue" in shown:
            shown["pvalue"] = shown["pvalue"].map(probability_text)
        show(escape_unprintable(text_table(", ".join(name or unnamed for name in results.index.names), shown)))
    show_notes(results.attrs.get("notes", ()))


def show_notes(notes: Sequence[str]) -> None:
    for note in notes:
        print(textwrap.fill(f"Note: {reworded(note)}", 100, break_on_hyphens=False), file=sys.stderr)
