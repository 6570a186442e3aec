"""The command lines: ``pstmonitor`` and the flags of ``twistd pstmonitor``."""
