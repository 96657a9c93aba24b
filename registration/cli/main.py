"""Find the subcommand, run it, and turn every error into one line and an exit status."""

import ctypes
import gc
import os
import signal
import sys
import threading
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module
from typing import NoReturn

from registration.cli.parser import Parser
from registration.cli.terminal import complain
from registration.core.errors import RegistrationError, RejectedError, UsageError
from registration.core.version import __version__
from registration.runtime.progress import on_first_compiling
from registration.runtime.remedies import called_from

OK, FAILED, USAGE, REJECTED, INTERRUPTED = 0, 1, 2, 3, 130
#: A batch system sends SIGTERM, and a terminal that closes SIGHUP, which Windows lacks.
_ENDING_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
#: Settings of glibc's mallopt.
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_COMPILING = "compiling for this machine, which slows the first run of each kind of job"

#: These share the module `filters`.
FILTER_COMMANDS = {
    "normals": "add a normal to every point",
    "features": "add principal curvatures, their directions and FPFH to every point",
    "curves": "mark the points on ridge and valley lines",
}
#: Each is a module here with `configure(parser)` and `run(arguments)`, which may return a status.
COMMANDS = {
    "align": "register the moving survey to the fixed one, and judge the result",
    "check": "measure a survey's absolute accuracy at checkpoints",
    "multiscan": "register many scans together, and say what to scan again",
    "strips": "measure a survey's flight strips, and adjust them or the boresight",
    "change": "measure what changed between two aligned surveys, and the volumes",
    "apply": "move any data by a saved transform or a matrix",
    "validate": "score methods by how well the aligned data predict held-out heights",
    "view": "look at surveys in a window or a PNG, and pick point pairs for --init",
    **FILTER_COMMANDS,
    "pipeline": "print a ready PDAL pipeline",
    "doctor": "check that the PDAL here runs our stages",
    "demo": "make two sample surveys and align them",
}


class _Terminated(BaseException):
    """A signal to end, by its number. Like Ctrl-C, it unwinds and so removes scratch files."""


@contextmanager
def _unwinding_on_signals() -> Iterator[None]:
    def unwind(number: int, _: object) -> NoReturn:
        if number != signal.SIGTERM:  # A hang-up comes twice: from the shell and from the system.
            signal.signal(number, signal.SIG_IGN)
        raise _Terminated(number)

    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            for number in _ENDING_SIGNALS:
                if signal.getsignal(number) == signal.SIG_DFL:  # Not so under nohup.
                    stack.callback(signal.signal, number, signal.SIG_DFL)
                    signal.signal(number, unwind)
        yield


def script() -> NoReturn:
    """The `pdalreg` executable: `main`, in a process that is set up for one short job."""
    # Importing makes many objects and no garbage, and collecting would only walk through them.
    gc.set_threshold(200_000)
    with suppress(AttributeError, OSError, TypeError):
        # glibc gives each large array back to the system, and then faults the next one in anew.
        tune = ctypes.CDLL(None).mallopt
        tune(_M_MMAP_THRESHOLD, 32 << 20)
        tune(_M_TRIM_THRESHOLD, 256 << 20)
    on_first_compiling(lambda: complain(_COMPILING))
    status = main()
    with suppress(OSError):
        sys.stdout.flush()
        sys.stderr.flush()
    # Every file is closed by now, and taking the libraries apart would only cost time.
    os._exit(status)


def main(argv: Sequence[str] | None = None) -> int:
    # Our matrices are tall and thin, so BLAS threads only spin while the k-d trees want the cores.
    for library in ("OPENBLAS", "MKL"):
        os.environ.setdefault(f"{library}_NUM_THREADS", "1")
    try:
        with _unwinding_on_signals(), called_from("command"):
            return _run(list(sys.argv[1:] if argv is None else argv))
    except RegistrationError as error:
        _complain_of(str(error))
        return {UsageError: USAGE, RejectedError: REJECTED}.get(type(error), FAILED)
    except KeyboardInterrupt:
        complain("interrupted")
        return INTERRUPTED
    except _Terminated as ending:
        complain("terminated")
        return 128 + int(ending.args[0])
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILED
    except Exception as error:
        if os.environ.get("PDALREG_DEBUG"):
            raise
        _complain_of(f"{type(error).__name__}: {error} (set PDALREG_DEBUG=1 for the traceback)")
        return FAILED


def _complain_of(message: str) -> None:
    from registration.io.remote.urls import without_secrets  # Not sooner: --help is quick.

    complain(without_secrets(message))


def _with_urls(arguments: Namespace) -> Namespace:
    """The arguments, with each URL as a name that hides its secret."""
    from registration.io.remote.urls import located

    for name, value in vars(arguments).items():
        own = list(map(located, value)) if isinstance(value, list) else located(value)
        setattr(arguments, name, own)
    return arguments


def _run(argv: list[str]) -> int:
    parser = Parser(
        prog="pdalreg",
        description="Align point clouds and DEMs, and learn when not to trust the result.",
        epilog="Exit status: 0 accepted, 3 rejected, 2 a usage error, 1 any other failure.",
    )
    parser.examples = """
        pdalreg demo
        pdalreg align fixed.laz moving.laz -o aligned.laz --report report.html
        pdalreg align --help
    """
    parser.add_argument("--version", action="version", version=f"pdalreg {__version__}")
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    for name, purpose in COMMANDS.items():
        command = commands.add_parser(name, help=purpose, description=purpose)
        # Only the chosen command is imported, which keeps --help quick.
        if argv[:1] == [name]:
            file = "filters" if name in FILTER_COMMANDS else name
            module = import_module(f"registration.cli.{file}")
            module.configure(command)
            return module.run(_with_urls(command.parse_args(argv[1:]))) or OK
    parser.parse_args(argv)
    raise UsageError("the command must come first")
