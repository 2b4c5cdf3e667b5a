"""A library that drops or changes a private hook must cost only speed."""

import os
import sys
from types import SimpleNamespace

import numba
import pytest
import threadpoolctl
from numba.core import caching

from hglmm.linalg.compiled import compiled
from hglmm.runtime import threads

pytestmark = pytest.mark.threads


def _triple(x):
    return 3 * x


@pytest.mark.parametrize("change", ["none", "module", "class", "method", "constructor", "attribute"])
def test_code_compiles_without_numbas_cache(change, monkeypatch, tmp_path):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    dispatcher = numba.njit(_triple)
    own_cache = dispatcher._cache
    with monkeypatch.context() as patch:
        patch.setattr(numba, "njit", lambda function, **options: dispatcher)
        if change == "module":
            patch.setitem(sys.modules, "numba.core.caching", None)
        elif change == "class":
            patch.delattr(caching, "FunctionCache")
        elif change == "method":
            patch.setattr(caching, "FunctionCache", type("Bare", (), {"__init__": lambda self, function: None}))
        elif change == "constructor":
            patch.setattr(caching.FunctionCache, "__init__", lambda self, function, further: None)
        elif change == "attribute":
            patch.delattr(dispatcher, "_cache")
        kernel = compiled(_triple)
    assert kernel(2) == 6
    assert (kernel._cache is own_cache) == (change != "none")
    assert any(tmp_path.rglob("*.nbi")) == (change == "none")


class Library:
    """A controller with threadpoolctl's public members only."""

    internal_api = "openblas"
    filepath = "libopenblas.so"
    limit = 4

    def get_num_threads(self):
        return self.limit

    def set_num_threads(self, limit):
        self.limit = limit


@pytest.fixture
def install(monkeypatch):
    def install(**members):
        controller = SimpleNamespace(select=lambda user_api: SimpleNamespace(**members))
        monkeypatch.setattr(threadpoolctl, "ThreadpoolController", lambda: controller)
        libraries = threads._libraries.__wrapped__()
        monkeypatch.setattr(threads, "_libraries", lambda: libraries)

    return install


@pytest.mark.parametrize("private", [{}, {"_real_set_num_threads": lambda limit, scope: None}])
def test_the_public_setter_serves_without_the_private_one(private, install):
    library = Library()
    vars(library).update(private)
    install(lib_controllers=[library])
    with threads.blas_threads(parallel=False):
        assert (library.limit, threads.cores()) == (1, 4)
    assert library.limit == 4


@pytest.mark.parametrize(
    "member", ["lib_controllers", "filepath", "internal_api", "get_num_threads", "set_num_threads"]
)
def test_work_runs_on_the_machines_cores_when_blas_cannot_be_controlled(member, install, monkeypatch):
    if member == "lib_controllers":
        install()
    else:
        monkeypatch.delattr(Library, member)
        install(lib_controllers=[Library()])
    with threads.blas_threads(parallel=True):
        assert threads.cores() == threads._cores_without_blas() <= os.cpu_count()
        assert threads.in_threads(_triple, range(3)) == [0, 3, 6]
