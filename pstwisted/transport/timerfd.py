"""Linux's timer that is a descriptor, which Python has had only since 3.13."""

import ctypes
import os
import struct
import time

#: An interval, then the time to wait: seconds and nanoseconds of each.
_TIMES = struct.Struct("4l")


class TimerDescriptor:
    """It is readable from when its time is up until it is set again. Making one may `OSError`."""

    def __init__(self) -> None:
        system = ctypes.CDLL(None, use_errno=True)
        self._set = system.timerfd_settime
        self.descriptor: int = system.timerfd_create(time.CLOCK_MONOTONIC, os.O_CLOEXEC)
        if self.descriptor < 0:
            raise OSError(ctypes.get_errno(), "cannot make a timer")

    def set(self, seconds: float) -> None:
        nanoseconds = max(int(seconds * 1e9), 1)  # 0 would stop it.
        self._set(self.descriptor, 0, _TIMES.pack(0, 0, *divmod(nanoseconds, 10**9)), None)
