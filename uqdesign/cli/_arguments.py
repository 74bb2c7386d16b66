"""The command line. Nothing heavy is imported until there is work to do."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence

from uqdesign._version import __version__
from uqdesign.errors import UqDesignError

# The exit status of an error is the one that argparse gives a bad command line.
_ERROR = 2
# Shells report a signal as 128 plus its number. This is SIGINT.
_INTERRUPTED = 130
# Likewise for SIGPIPE.
_BROKEN_PIPE = 141


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    options = _parser().parse_args(arguments)
    if hasattr(sys.stdout, "reconfigure"):
        # Users' names, and ours, may hold characters that the console lacks.
        sys.stdout.reconfigure(errors="replace")
    try:
        from uqdesign.cli._run import run

        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            passed = run(options)
    except UqDesignError as error:
        print(f"uqdesign: error: {error}", file=sys.stderr)
        return _ERROR
    except KeyboardInterrupt:
        print("uqdesign: interrupted", file=sys.stderr)
        return _INTERRUPTED
    except BrokenPipeError:
        # The reader has seen enough. Python flushes once more as it exits, and must not complain.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _BROKEN_PIPE
    return 1 if options.strict and not passed else 0


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"uqdesign: warning: {message}", file=sys.stderr)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="uqdesign", description="Design under uncertainty for Pyomo models and simulators."
    )
    parser.add_argument("--version", action="version", version=f"uqdesign {__version__}")
    run = parser.add_subparsers(dest="command", required=True).add_parser(
        "run",
        help="solve a study and validate its design",
        description="Solve a study and validate its design by Monte Carlo.",
        epilog="Exit status: 0 on success, 1 if --strict and the validation did not pass, "
        "2 on an error.",
    )
    run.add_argument(
        "study",
        help="reactor, separation, site, simulated_reactor, or a Python file that defines "
        "`problem`, and may define `rule`, `samples`, `runs`, `seed`, `min_feasibility` and "
        "`held_out` inputs",
    )
    run.add_argument(
        "--calibrate", action="store_true", help="go on to the cheapest design that passes"
    )
    run.add_argument(
        "--confidence", type=float, metavar="P", help="required of each limit, for fitted inputs"
    )
    run.add_argument("--samples", type=int, metavar="N", help="Monte Carlo samples")
    run.add_argument("--runs", type=int, metavar="N", help="the most runs of a simulator's design")
    run.add_argument("--seed", type=int, metavar="N", help="seed of every random result")
    run.add_argument(
        "--time-limit",
        type=float,
        metavar="SECONDS",
        help="for each step of the run",
    )
    run.add_argument(
        "--report", metavar="FILE", help="write a report, as .html or as an .xlsx workbook"
    )
    run.add_argument("--save", metavar="FILE", help="save the solution, for uqdesign.load")
    run.add_argument("--verbose", action="store_true", help="print every result in full")
    run.add_argument("--json", action="store_true", help="print the results as JSON")
    run.add_argument("--strict", action="store_true", help="exit 1 unless the validation passed")
    return parser
