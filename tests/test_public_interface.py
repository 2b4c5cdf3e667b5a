"""What was released keeps working: names, import paths, arguments and flags.

`python tests/test_public_interface.py > tests/data/interface/VERSION.json` pins a new release.
"""

import inspect
import json
from functools import reduce
from importlib import import_module
from pathlib import Path

import pytest
import typer

import hglmm
from hglmm.cli.app import app

RELEASES = sorted((Path(__file__).parent / "data/interface").glob("*.json"))


def arguments(function):
    """Each as its name, its kind and whether it may be left out."""
    if not inspect.isfunction(function):
        return None
    parameters = inspect.signature(function).parameters.values()
    return [[one.name, one.kind.name, one.default is not one.empty] for one in parameters]


def flags():
    commands = typer.main.get_command(app).commands
    return {
        name: [flag for one in each.params for flag in (*one.opts, *one.secondary_opts)]
        for name, each in commands.items()
    }


def interface():
    found = {name: getattr(hglmm, name) for name in hglmm.__all__}
    found |= {f"plot.{name}": getattr(hglmm.plot, name) for name in hglmm.plot.__all__}
    found |= {f"datasets.{name}": getattr(hglmm.datasets, name) for name in ("names", "describe", "load")}
    homes = {name: one.__module__ for name, one in found.items() if not inspect.ismodule(one)}
    for name, kind in list(found.items()):
        if inspect.isclass(kind) and not issubclass(kind, BaseException):
            members = (one for one in dir(kind) if one[0] != "_" or (one == "__init__" and name != "Fit"))
            found |= {f"{name}.{member}": getattr(kind, member) for member in members}
    return {"homes": homes, "names": {name: arguments(one) for name, one in found.items()}, "flags": flags()}


@pytest.fixture(params=RELEASES, ids=lambda file: file.stem)
def released(request):
    return json.loads(request.param.read_text())


def test_names_are_where_they_were(released):
    for name, home in released["homes"].items():
        assert getattr(import_module(home), name.rpartition(".")[2]) is reduce(getattr, name.split("."), hglmm)


def test_every_call_that_worked_still_binds(released):
    for name, before in released["names"].items():
        now = arguments(reduce(getattr, name.split("."), hglmm))
        if before is None:
            continue
        ordered = [one[:2] for one in before if one[1] == "POSITIONAL_OR_KEYWORD"]
        assert [one[:2] for one in now[: len(ordered)]] == ordered, name
        assert {one[0] for one in before} <= {one[0] for one in now}, name
        assert {one[0] for one in now if not one[2]} <= {one[0] for one in before if not one[2]}, name


def test_flags_stay(released):
    for command, before in released["flags"].items():
        assert set(before) <= set(flags()[command]), command


if __name__ == "__main__":
    print(json.dumps(interface()))
