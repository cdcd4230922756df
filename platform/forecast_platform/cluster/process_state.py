"""Keep Ray out of the caller's terminal, and leave the caller's process as it was found."""

import ctypes
import gc
import logging
import os
import random
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

_LOGGERS = ("ray", "ray.data", "ray.train", "ray.tune", "optuna")


@contextmanager
def replaced(owner: object, name: str, value: object) -> Iterator[None]:
    before = getattr(owner, name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, before)


@contextmanager
def environment(values: Mapping[str, str]) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in values}
    os.environ.update(values)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


@contextmanager
def signals_kept() -> Iterator[None]:
    """Ray takes SIGTERM when it starts, also in C++, and resets it when it stops. Tune takes SIGUSR1."""
    numbers = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGUSR1") if hasattr(signal, name)]
    handlers = {number: signal.getsignal(number) for number in numbers}
    try:
        yield
    finally:
        if threading.current_thread() is threading.main_thread():
            for number, handler in handlers.items():
                if handler is not None:
                    signal.signal(number, handler)


@contextmanager
def process_kept() -> Iterator[None]:
    """Undo what importing and running Ray does to the interpreter."""
    variables, hook, factory = dict(os.environ), sys.excepthook, logging.getLogRecordFactory()
    python_state, numpy_state = random.getstate(), np.random.get_state()
    try:
        yield
    finally:
        for name in os.environ.keys() - variables.keys():
            del os.environ[name]
        os.environ.update(variables)
        sys.excepthook = hook
        logging.setLogRecordFactory(factory)
        random.setstate(python_state)
        np.random.set_state(numpy_state)


def collect_garbage_rarely() -> None:
    """For a process of our own: while torch is imported, the collector takes a fifth of the time."""
    gc.set_threshold(100_000, 20, 20)


@contextmanager
def garbage_kept() -> Iterator[None]:
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def release_memory() -> None:
    """glibc keeps what a stage has freed, while the next stage's workers take their own."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


class _LogFile(logging.FileHandler):
    def handleError(self, record: logging.LogRecord) -> None:
        """A full disk is reported by whoever stores the results, not by a traceback for each line."""


@contextmanager
def logs_to(log: Path) -> Iterator[Callable[..., None]]:
    """Send Ray's and Optuna's logs and warnings to a file. Yields a relay for what the workers print."""
    log.parent.mkdir(parents=True, exist_ok=True)
    handler = _LogFile(log, encoding="utf-8")
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(name)s: %(message)s"))
    logger, show = logging.getLogger("ray"), warnings.showwarning

    def relay(data: dict[str, Any], *_: object, **__: object) -> None:
        if text := "\n".join(data["lines"]).strip():
            logger.warning("(%s) %s", data.get("pid"), text)

    def warn(message: Warning | str, category: type[Warning], filename: str, *rest: Any) -> None:
        if {"ray", "optuna"} & {*Path(filename).parts, category.__module__.partition(".")[0]}:
            logger.warning("%s: %s", category.__name__, message)
        else:
            show(message, category, filename, *rest)

    def close() -> None:
        with suppress(OSError):
            handler.close()

    with ExitStack() as stack:
        stack.callback(close)
        for name in _LOGGERS:
            stack.enter_context(replaced(logging.getLogger(name), "handlers", [handler]))
            stack.enter_context(replaced(logging.getLogger(name), "propagate", False))
        stack.enter_context(replaced(warnings, "showwarning", warn))
        yield relay


@contextmanager
def handlers_kept() -> Iterator[None]:
    """Ray's libraries and Optuna install log handlers of their own as they are imported."""
    with ExitStack() as stack:
        for logger in map(logging.getLogger, _LOGGERS):
            stack.enter_context(replaced(logger, "handlers", list(logger.handlers)))
            stack.enter_context(replaced(logger, "propagate", logger.propagate))
        yield
