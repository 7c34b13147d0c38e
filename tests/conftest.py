import jax
import pytest
from hypothesis import HealthCheck, settings

from nlpkit._runtime.machine.routine import Routine
from tests import tiers

jax.config.update("jax_enable_x64", True)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def quick_compilation():
    """For problems that are tiny and many, so that nearly all of their time goes on compiling."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.fixture(params=["interpreted", "compiled"])
def tier(request):
    with tiers.only(request.param):
        yield request.param


@pytest.fixture
def compilations(monkeypatch):
    """Grows by one whenever anything is compiled, by us or by XLA."""
    seen, compile = [], Routine.__init__
    monkeypatch.setattr(Routine, "__init__", lambda *given: compile(*given) or seen.append("ours"))

    def listener(event, _, fun_name="", **__):
        if "backend_compile" in event and "nlpkit_routine" not in fun_name:
            seen.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listener)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listener)


def pytest_addoption(parser):
    parser.addoption("--tier", choices=tiers.PATIENCE, default="chosen", help="how solves are run")


@pytest.fixture(scope="session", autouse=True)
def _the_tier_asked_for(request):
    with tiers.only(request.config.getoption("--tier")):
        yield
