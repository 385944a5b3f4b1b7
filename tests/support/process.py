"""A real `ionizer-gateway` process, whose output goes to a file and which leaves nothing behind."""

import contextlib
import os
import subprocess
import sys
from signal import SIGKILL, SIGTERM

import psutil

from tests.support.waiting import TIMEOUT, wait_until

COMMAND = (sys.executable, "-m", "gateway")


def run_command(*arguments, input="", timeout=60, env=None, **options):
    """Run `ionizer-gateway ARGUMENTS` to its end: `.returncode`, `.stdout`, `.stderr`."""
    return subprocess.run(
        [*COMMAND, *map(str, arguments)],
        input=input,
        capture_output=True,
        encoding="utf-8",
        timeout=timeout,
        env={**os.environ, **(env or {})},
        **options,
    )


class Process:
    def __init__(self, arguments, log_path, env=None):
        self.arguments = list(arguments)
        self.env = dict(env or {})
        self.popen = None
        self._log_path = log_path
        self._log_start = 0
        self._descendants = set()

    def launch(self, **options):
        """Start it and do not wait. `options` are those of `subprocess.Popen`."""
        assert not self.running, "it is running already"
        with self._log_path.open("ab") as log:
            self._log_start = log.tell()
            self.popen = subprocess.Popen(
                [*COMMAND, *map(str, self.arguments)],
                **{"stdin": subprocess.DEVNULL, "cwd": self._log_path.parent, **options},
                stdout=log,
                stderr=log,
                env={**os.environ, **self.env},
                start_new_session=True,
            )
        return self

    @property
    def pid(self):
        return self.popen.pid

    @property
    def running(self):
        return self.popen is not None and self.popen.poll() is None

    @property
    def log(self):
        """Standard output and error since the latest start."""
        return self._log_path.read_bytes()[self._log_start :].decode(errors="replace")

    @property
    def whole_log(self):
        return self._log_path.read_text(errors="replace") if self.popen else ""

    def wait_for_log(self, text, count=1, timeout=TIMEOUT):
        def logged():
            ended = not self.running
            found = self.log.count(text) >= count
            assert found or not ended, f"it exited with {self.popen.returncode}:\n{self.log}"
            return found

        wait_until(logged, f"{text!r} in the log", timeout)

    def children(self):
        """The pids of its living child processes."""
        if not self.running:
            return []
        with contextlib.suppress(psutil.NoSuchProcess):
            children = psutil.Process(self.pid).children(recursive=True)
            self._descendants.update(children)
            return [child.pid for child in children if _is_alive(child)]
        return []

    def child(self, front):
        """The pid of the "opcua" or "web" process, or None while there is none."""
        for pid in self.children():
            with contextlib.suppress(psutil.NoSuchProcess):
                if f"gateway.{front}" in psutil.Process(pid).cmdline():
                    return pid
        return None

    def survivors(self):
        """The pids of all the children ever seen that still live."""
        return [child.pid for child in self._descendants if _is_alive(child)]

    def signal(self, number):
        """To the main process alone."""
        self.children()
        self.popen.send_signal(number)

    def wait(self, timeout=TIMEOUT):
        return self.popen.wait(timeout)

    def stop(self, number=SIGTERM, timeout=TIMEOUT):
        """Send a signal to the main process, and return its exit code."""
        self.signal(number)
        return self.wait(timeout)

    def close(self):
        """Kill it and all that it started, frozen or not."""
        if self.running:
            self.children()
            os.killpg(self.pid, SIGKILL)
        for child in self._descendants:
            with contextlib.suppress(psutil.NoSuchProcess):
                child.kill()
        if self.popen:
            self.popen.wait()
            if self.popen.stdin:
                with contextlib.suppress(BrokenPipeError):
                    self.popen.stdin.close()


def _is_alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
