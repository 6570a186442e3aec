"""``twistd`` forked from a process that has done its imports, which are most of a start's cost."""

import multiprocessing
import os
import subprocess
import sys

from twisted.scripts import twistd

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(
    ["twisted.scripts.twistd", "pstwisted.tap", "pstwisted.daemon.deploy"]
)


def _run(command, directory, output, environment):
    os.setsid(), os.chdir(directory)
    with open(output, "ab") as file:
        os.dup2(file.fileno(), 1), os.dup2(file.fileno(), 2)
    os.environ.clear(), os.environ.update(environment)
    sys.argv = command
    twistd.run()


class ForkedTwistd:
    """As much of `subprocess.Popen` as the tests use."""

    def __init__(self, command, directory, output):
        arguments = ([*map(str, command)], directory, output, dict(os.environ))
        self._child = _CONTEXT.Process(target=_run, args=arguments, daemon=True)
        self._child.start()
        self.pid, self.kill, self.terminate = (
            self._child.pid,
            self._child.kill,
            self._child.terminate,
        )

    def poll(self):
        return self._child.exitcode

    def send_signal(self, number):
        os.kill(self.pid, number)

    def wait(self, timeout=None):
        self._child.join(timeout)
        if self.poll() is None:
            raise subprocess.TimeoutExpired("twistd", timeout)
        return self.poll()
