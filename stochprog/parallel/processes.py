"""Lanes in local processes. They are fresh interpreters that never import the caller's script."""

import contextlib
import os
import pickle
import subprocess
import sys
import threading
from pathlib import Path

from stochprog.deadline import Stopped
from stochprog.errors import MethodError
from stochprog.parallel.blas import THREAD_COUNTS
from stochprog.parallel.host import Order, Reply
from stochprog.parallel.lane import Lost


class Processes:
    """A lane's process starts with its first order."""

    keeps_lanes = True

    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        self._running: dict[int, subprocess.Popen[bytes]] = {}
        self._lock, self._closed = threading.Lock(), False

    def call(self, order: Order) -> Reply:
        with self._lock:
            if self._closed:
                raise Stopped
            if is_new := order.lane not in self._running:
                self._running[order.lane] = _start()
            process = self._running[order.lane]
        assert process.stdin is not None and process.stdout is not None
        try:
            if is_new:
                pickle.dump(sys.path, process.stdin)
            pickle.dump(order, process.stdin)
            process.stdin.flush()
            return pickle.load(process.stdout)
        except (OSError, EOFError, ValueError, pickle.UnpicklingError) as error:
            with self._lock:
                self._running.pop(order.lane, None)
            _end(process)
            raise Lost(f"its process ended with status {process.returncode}") from error

    def close(self, pool: str) -> None:
        with self._lock:
            self._closed, running = True, list(self._running.values())
        for process in running:
            process.kill()
        for process in running:
            _end(process)


def _start() -> "subprocess.Popen[bytes]":
    try:
        return subprocess.Popen(
            [sys.executable, "-P", str(Path(__file__).with_name("process_main.py"))],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=dict(os.environ) | dict.fromkeys(THREAD_COUNTS, "1"),
            start_new_session=True,  # Ctrl-C is for the caller, which ends its workers itself
        )
    except OSError as error:
        raise MethodError(
            f"a worker process cannot be started ({error.strerror}); use fewer workers"
        ) from error


def _end(process: "subprocess.Popen[bytes]") -> None:
    process.kill()
    process.wait()
    for pipe in filter(None, (process.stdin, process.stdout)):
        with contextlib.suppress(OSError):
            pipe.close()
