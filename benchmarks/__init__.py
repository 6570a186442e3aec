"""Measurements, as ratios within one run, on loopback. Run them with ``python -m benchmarks``."""
