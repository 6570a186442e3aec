"""Registers ``pstmonitor`` with ``twistd`` and ``twist``."""

from twisted.application.service import ServiceMaker

pstmonitor = ServiceMaker(
    "pstwisted",
    "pstwisted.tap",
    "Check conversations against a probabilistic session type.",
    "pstmonitor",
)
