"""Settings that every test shares."""

import os

import live_r
import pytest
from hypothesis import HealthCheck, settings
from hypothesis.internal.conjecture import providers

# Set in the environment so that it holds in subprocesses, and without importing matplotlib.
os.environ["MPLBACKEND"] = "Agg"

settings.register_profile(
    "quick",
    max_examples=25,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("quick")

# Hypothesis also tries the constants in whichever of our modules are imported, so its examples
# would depend on which tests had run before. It has no setting for that.
if hasattr(providers, "_local_constants"):
    providers._get_local_constants = lambda: providers._local_constants


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """Honour `@pytest.mark.r("package", ..., rpy2=True)` before any fixture starts R."""
    for marker in item.iter_markers("r"):
        reason = live_r.why_unavailable(*marker.args, **marker.kwargs)
        if reason is None:
            continue
        if os.environ.get("CFMODEL_REQUIRE_R") == "1":
            pytest.fail(f"{reason}, and CFMODEL_REQUIRE_R=1 forbids skipping.", pytrace=False)
        pytest.skip(reason)
