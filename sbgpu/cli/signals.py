"""Ctrl-C, SIGTERM and a closed terminal ask the run to stop. A second Ctrl-C quits at once."""

import math
import os
import signal
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from sbgpu.cli.console import Exit

_ECHO_SECONDS = 0.05
"""`timeout` and some launchers deliver one Ctrl-C twice: to the process, and to its group."""


@contextmanager
def stop_on_signals(announce: Callable[[], None]) -> Iterator[threading.Event]:
    """Python's handlers wait until a long BLAS call returns, so a thread reads the signals as they arrive."""
    stop = threading.Event()
    if threading.current_thread() is not threading.main_thread():
        yield stop
        return
    numbers = [signal.SIGINT, signal.SIGTERM]
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        numbers.append(signal.SIGHUP)
    receiver, sender = socket.socketpair()
    sender.setblocking(False)

    def watch() -> None:
        first = math.inf
        while received := receiver.recv(1):
            if received[0] == signal.SIGINT and time.monotonic() - first > _ECHO_SECONDS:
                os._exit(Exit.INTERRUPTED)
            if received[0] in numbers and not stop.is_set():
                first = time.monotonic()
                stop.set()
                announce()

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    descriptor = signal.set_wakeup_fd(sender.fileno(), warn_on_full_buffer=False)
    handlers = {number: signal.signal(number, lambda *_: None) for number in numbers}
    try:
        yield stop
    finally:
        for number, handler in handlers.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        signal.set_wakeup_fd(descriptor)
        sender.shutdown(socket.SHUT_WR)
        watcher.join()
        sender.close()
        receiver.close()
