import os

import pytest

from pstwisted.transport.polling import collect_less_often
from tests.support.processes import Monitor


def pytest_collection_finish():
    Monitor.may_fork = True
    collect_less_often()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome = "failed"
        report.longrepr = f"a skip is a failure under CI: {report.longrepr}"
    return report
