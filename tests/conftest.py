import os
import re
from importlib.util import find_spec

import pytest

# The matrices are small and the tests run side by side, so more threads only slow them.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
# On Linux too, this keeps Ray from swapping 127.0.0.1 for the machine's outward address.
os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"

ABSENT = [name for name in ("torch", "stable_baselines3", "tensorboard") if not find_spec(name)]


def pytest_addoption(parser):
    parser.addoption("--share", metavar="TURN/PARTS", help="Run one of PARTS shares of the tests.")


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    if share := config.getoption("--share"):
        turn, parts = map(int, share.split("/"))
        items[:] = items[turn % parts :: parts]


def pytest_runtest_setup(item):
    if item.get_closest_marker("posix") and os.name != "posix":
        pytest.skip("needs POSIX")


def _skipped_if_it_needs_torch(report):
    """Without the train extra, a test or a file that fails to import it is skipped.

    The report's text is searched, so that this holds for subprocesses and docstrings too.
    """
    if ABSENT and report.failed:
        text = "".join([report.longreprtext, *(content for _, content in report.sections)])
        if found := re.search(f"No module named \\W+({'|'.join(ABSENT)})\\b", text):
            report.outcome, report.longrepr = "skipped", (report.fspath, 0, f"needs {found[1]}")
    return report


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _skipped_if_it_needs_torch((yield))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _skipped_if_it_needs_torch((yield))


@pytest.fixture
def ray_address():
    """A cluster of this machine alone, on loopback, that nothing has connected to yet."""
    from ray.cluster_utils import Cluster

    node = {"num_cpus": 2, "include_dashboard": False, "node_ip_address": "127.0.0.1"}
    cluster = Cluster(initialize_head=True, head_node_args=node)
    yield cluster.address
    cluster.shutdown()
