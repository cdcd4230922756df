"""Ctrl-C, SIGTERM and a closed terminal all stop a command in the same, orderly way."""

import os
import signal


def interrupt_on_signals() -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    # `nohup` starts a command with SIGHUP ignored, so that it outlives its terminal.
    if not hasattr(signal, "SIGHUP") or signal.getsignal(signal.SIGHUP) == signal.SIG_IGN:
        return
    terminals = [stream for stream in (1, 2) if os.isatty(stream)]

    def hung_up(*_: object) -> None:
        # The shell and the kernel may each send it, and the second must not cut the clean-up short.
        signal.signal(signal.SIGHUP, lambda *_: None)
        for stream in terminals:
            # Writing to a terminal that has closed is an error.
            if not os.isatty(stream):
                os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
        raise KeyboardInterrupt

    signal.signal(signal.SIGHUP, hung_up)
