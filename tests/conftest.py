import gc
import os

import pytest

from tests.support.processes import Monitor


def pytest_collection_finish():
    Monitor.may_fork = True
    # The collector would go over all that has been imported, again and again.
    gc.freeze()
    gc.set_threshold(20_000, 10, 10)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome = "failed"
        report.longrepr = f"a skip is a failure under CI: {report.longrepr}"
    return report
