"""Where the `jaxqr` command starts, and `python -m jaxqr` too."""

import atexit
import gc
import os
import signal


def run() -> None:
    """Take over Ctrl-C before the slow imports, in which a KeyboardInterrupt is a traceback or is swallowed."""
    listens = signal.getsignal(signal.SIGINT) is not signal.SIG_IGN  # A shell's background jobs ignore Ctrl-C.
    if listens:
        signal.signal(signal.SIGINT, _stop_before_any_work)
    # Importing and tracing build many lasting objects. At its usual pace the collector takes a sixth of their time.
    gc.set_threshold(100_000)
    from jaxqr.cli import console, main

    if listens:
        signal.signal(signal.SIGINT, console.stop_at_once)
    atexit.register(gc.freeze)  # Or Python would spend half a second collecting what is about to go anyway.
    main(prog_name="jaxqr")


def _stop_before_any_work(*_: object) -> None:
    try:
        os.write(2, b"\nInterrupted.\n")
    finally:
        os._exit(128 + signal.SIGINT)


if __name__ == "__main__":
    run()
