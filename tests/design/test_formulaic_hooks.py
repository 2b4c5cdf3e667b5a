"""A formulaic that lacks or changes a private hook costs one feature, with a clear error."""

import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from formulaic import FactorValues, transforms
from formulaic.utils import cast

import hglmm
from hglmm.base.errors import InputError
from hglmm.design.formula import formulaic_hooks, functions

X = np.arange(30.0)
DATA = pd.DataFrame({"y": np.sin(X), "x": X, "flag": X % 2 == 0, "f": list("abc") * 10, "odd": ["a", "__b", "c"] * 10})
TRANSFORMS = ["bs", "cc", "cr", "cs", "poly", "center", "scale", "standardize"]


@pytest.fixture(autouse=True)
def forget_checks():
    formulaic_hooks._passes.cache_clear()
    yield
    formulaic_hooks._passes.cache_clear()


def assert_refused(term, feature):
    with pytest.raises(InputError, match=f"{feature}.*installed version of formulaic"):
        hglmm.Model(f"y ~ {term}", DATA)
    assert hglmm.Model("y ~ x", DATA).design.names == ["Intercept", "x"]


def test_the_installed_formulaic_has_every_hook():
    assert all(formulaic_hooks._keeps_state(name) for name in TRANSFORMS)
    assert hglmm.Model("y ~ flag + odd", DATA).design.names == ["Intercept", "flag", "odd[T.a]", "odd[T.c]"]


@pytest.mark.parametrize("hook", ["__formulaic_metadata__", "__wrapped__"])
def test_a_factor_without_a_private_attribute(monkeypatch, hook):
    original = transforms.C

    def without_hook(*arguments, **options):
        factor = original(*arguments, **options)
        kept = {"__formulaic_metadata__", "__wrapped__"} - {hook}
        return SimpleNamespace(**{name: getattr(factor, name) for name in kept})

    monkeypatch.setattr(transforms, "C", without_hook)
    assert_refused("odd", "two underscores")


def test_a_missing_cast_module(monkeypatch):
    monkeypatch.setitem(sys.modules, "formulaic.utils.cast", None)
    assert_refused("odd", "two underscores")


def test_a_cast_that_loses_columns(monkeypatch):
    original = cast.as_columns

    def first_column(data):
        columns = original(data)
        return FactorValues(dict(list(columns.items())[:1]), metadata=columns.__formulaic_metadata__)

    monkeypatch.setattr(cast, "as_columns", first_column)
    assert_refused("odd", "two underscores")


def test_an_encoder_that_is_ignored(monkeypatch):
    monkeypatch.setattr(formulaic_hooks, "FactorValues", lambda x, encoder=None, **rest: FactorValues(x, **rest))
    assert_refused("flag", "true or false")


@pytest.mark.parametrize("name", TRANSFORMS)
def test_a_missing_transform(monkeypatch, name):
    monkeypatch.delitem(transforms.TRANSFORMS, name)
    assert_refused(f"{name}(x)", name)


def test_a_transform_that_ignores_its_state(monkeypatch):
    monkeypatch.setitem(transforms.TRANSFORMS, "center", lambda x, **options: x - x.mean())
    assert_refused("center(x)", "center")


@pytest.mark.parametrize("term", ["C(f, Sum)", "C(f, Sum())", "C(f, contrasts=Sum)"])
def test_missing_contrasts(monkeypatch, term):
    monkeypatch.delitem(transforms.TRANSFORMS, "Sum")
    for table in (functions.CONTRASTS, functions.CONSTANTS):
        monkeypatch.setitem(table, "Sum", formulaic_hooks.find_contrasts("Sum"))
    assert_refused(term, "Sum")


def test_the_import_needs_no_hook():
    script = (
        "import sys; from formulaic import transforms; "
        "del transforms.TRANSFORMS, transforms.ContrastsRegistry; sys.modules['formulaic.utils.cast'] = None; "
        "import hglmm.design.design"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
