import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
from threadpoolctl import ThreadpoolController

from hglmm.runtime import threads
from hglmm.runtime.parallel import Workers
from hglmm.runtime.threads import blas_threads, cores, in_threads

pytestmark = pytest.mark.threads


@pytest.fixture
def limits():
    cores()
    blas = ThreadpoolController().select(user_api="blas")
    with blas.limit(limits=2):
        threaded = [one for one in blas.lib_controllers if one.num_threads == 2]  # Some are built without threads.
        yield lambda: {one.num_threads for one in threaded}


@pytest.mark.parametrize("order", [(0, 1), (1, 0)])
def test_limits_hold_in_threads_that_overlap_and_are_then_restored(limits, order):
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        pools, blocks = (first, second), (blas_threads(parallel=False), blas_threads(parallel=False))
        for pool, block in zip(pools, blocks, strict=True):
            pool.submit(block.__enter__).result()
            assert pool.submit(cores).result() == 2
        for place in order:
            assert pools[place].submit(limits).result() == {1}
            pools[place].submit(blocks[place].__exit__, None, None, None).result()
    assert limits() == {2}


def test_pool_threads_have_one_core_each(limits):
    with blas_threads(parallel=True):
        assert in_threads(lambda item: (item, cores(), limits()), range(5)) == [(k, 1, {1}) for k in range(5)]
        assert max(limits()) == 2
    assert limits() == {2}


def test_a_library_with_a_limit_for_each_thread():
    own = threading.local()
    library = SimpleNamespace(
        internal_api="mkl",
        get_num_threads=lambda: getattr(own, "limit", 4),
        set_num_threads=lambda limit: setattr(own, "limit", limit),
    )
    blas = threads._Blas(library, spare=False)
    blas.enter(1, 1)
    with ThreadPoolExecutor(1) as pool:
        pool.submit(blas.enter, 2, 3).result()
        blas.leave(1)
        assert (library.get_num_threads(), pool.submit(library.get_num_threads).result()) == (4, 3)
        pool.submit(blas.leave, 2).result()
        assert pool.submit(library.get_num_threads).result() == 4


def test_large_data_reach_dask_with_no_warning():
    import dask.config
    from distributed import Client

    data = bytes(range(256)) * 2000
    with (
        dask.config.set({"distributed.admin.large-graph-warning-threshold": "100kB"}),
        Client(processes=False, n_workers=1, dashboard_address=None) as client,
        warnings.catch_warnings(action="error", category=UserWarning),
    ):
        assert Workers(executor=client).map("", lambda place: data[place], [1, -1]) == [1, 255]


def _double(x):
    return 2 * x


@pytest.mark.parametrize("fault", ["full", "nbi", "nbc"])
def test_compiled_code_runs_whatever_befalls_its_cache(fault, tmp_path, monkeypatch):
    import numba
    from numba.core.caching import IndexDataCacheFile

    from hglmm.linalg.compiled import compiled

    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    if fault == "full":
        monkeypatch.setattr(IndexDataCacheFile, "_open_for_write", full)
    assert compiled(_double)(2) == 4
    if fault != "full":
        next(tmp_path.rglob(f"*.{fault}")).write_bytes(b"damaged")
        assert compiled(_double)(2) == 4
        assert (again := compiled(_double))(2) == 4 and again.stats.cache_hits
