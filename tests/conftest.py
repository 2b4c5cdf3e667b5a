import pytest
from hypothesis import HealthCheck, settings

from hglmm.analysis import replicas
from hglmm.runtime.threads import one_core

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=8, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _one_core_for_each_test_process(request):
    if request.node.get_closest_marker("threads"):
        yield
    else:
        with one_core():
            yield


@pytest.fixture(autouse=True)
def _few_simulations_by_default(monkeypatch):
    """Every report runs the simulation tests, and most tests of reports are about something else."""
    monkeypatch.setattr(replicas, "COUNTS", (19,))
