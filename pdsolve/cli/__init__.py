"""The `pdsolve` command. Nothing heavy is imported until the arguments are known to be good."""

import contextlib
import io
import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence

from pdsolve.cli.arguments import BROKEN_PIPE, NOT_SOLVED, SOLVED, parser
from pdsolve.cli.cache import caching

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Runs the command line, and returns its exit code."""
    args = parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name may be beyond the terminal's encoding
    try:
        with _interruptible():
            if args.command == "demo":
                from pdsolve.demo import demo

                with caching(args.cache):
                    code = SOLVED if demo(args.instances, args.seed) else NOT_SOLVED
            else:
                from pdsolve.cli.solve import solve_files

                code = solve_files(args)
        sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python complains as it exits
        return BROKEN_PIPE
    return code


@contextlib.contextmanager
def _interruptible() -> Iterator[None]:
    """Lets Ctrl-C end the process at once. Python's own handler would wait for compiled code to return."""
    is_main_thread = threading.current_thread() is threading.main_thread()
    if not is_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
