"""The `torchsej` command: finds the subcommand, and turns a user's mistake into a message and exit code 2.

A run that has not converged is written and printed as any other, and gives exit code 3.

A subcommand is a module in `commands` with `add_arguments(parser)` and `run(arguments)`, which prints its
result for people and returns it as a dict for `--json`. Only the one asked for is imported, and it imports
torch inside `run`, so that help comes at once.
"""

import atexit
import ctypes
import gc
import io
import logging
import os
import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from functools import partial
from importlib import import_module
from itertools import pairwise
from typing import NoReturn

from jsonargparse import ArgumentParser, Namespace

from torchsej import __version__
from torchsej.memory_errors import is_out_of_memory
from torchsej.messages import Message
from torchsej.nesting import parsed
from torchsej.plain_text import json_text
from torchsej.spelling import require_known

COMMANDS = {
    "inspect": "Show how a file was read, and its summary statistics.",
    "learn": "Learn a model from prices, and write a run folder, or a book of them.",
    "update": "Take in the returns after the last date of a run, or of a book's runs.",
    "resume": "Finish an interrupted run, or the interrupted work on a book.",
    "compare": "Compare runs by evidence and by their forecasts.",
    "forecast": "Forecast return, volatility and risk from runs.",
    "risk": "Give the risk of a book of positions, with scenarios and a backtest.",
    "filter": "Give the states and the likelihood at known parameters.",
    "simulate": "Write a price history from a model.",
    "price": "Price options from a run, or value a book with its Greeks.",
    "calibrate": "Fit a run to option quotes.",
    "doctor": "Show the devices, their engines and their speed, for a bug report.",
}
_NOT_CONVERGED = 3
_CLOSED_PIPE = 141  # What a shell reports for a program that SIGPIPE has ended.
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # as in malloc.h


class _Parser(ArgumentParser):
    @property
    def flags(self) -> list[str]:
        return [flag for action in self._actions for flag in action.option_strings]

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        for flag in self.flags:  # jsonargparse names a flag by its key
            message = message.replace(f'Parser key "{flag[2:].replace("-", "_")}"', flag)
        raise ValueError(f"{message}\nSee `{self.prog} --help`.")


def _overview() -> str:
    commands = "\n".join(f"  {name:<10} {purpose}" for name, purpose in COMMANDS.items())
    return f"usage: torchsej COMMAND [options]\n\n{commands}\n\n`torchsej COMMAND --help` lists the options."


def parser_of(name: str) -> _Parser:
    require_known("command", name, COMMANDS)
    parser = _Parser(prog=f"torchsej {name}", description=COMMANDS[name])
    import_module(f"torchsej.cli.commands.{name}").add_arguments(parser)
    parser.add_argument("--json", action="store_true", help="Print the result as JSON, and nothing else.")
    return parser


def _dispatch(name: str, arguments: Namespace) -> int:
    command = import_module(f"torchsej.cli.commands.{name}")
    with redirect_stdout(io.StringIO() if arguments.json else sys.stdout):
        result = command.run(arguments)
    if result is None:  # of several processes, one reports
        return 0
    if arguments.json:
        print(json_text(result))
    return _NOT_CONVERGED if name in ("learn", "update", "resume") and result.get("converged") is False else 0


def _config_first(words: Sequence[str]) -> list[str]:
    """Later arguments win, and what the user typed should win over a file wherever it stands."""
    in_config = [
        word.partition("=")[0] == "--config" or before == "--config"
        for before, word in pairwise(["", *words])
    ]
    return [word for _, word in sorted(zip(in_config, words, strict=True), key=lambda pair: not pair[0])]


def _with_negatives_joined(words: Sequence[str]) -> list[str]:
    """argparse would take a value such as -4e5 or -10% for a flag."""
    joined: list[str] = []
    for word in words:
        if joined and re.fullmatch(r"--[\w.-]+ -[\d.]+([eE][-+]?\d+|%)", f"{joined[-1]} {word}"):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def _keep_freed_memory() -> None:
    """Each date frees and allocates the same megabytes, which glibc would hand back and fault in again."""
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_M_TRIM_THRESHOLD, 2**27)
        mallopt(_M_MMAP_THRESHOLD, 2**25)


def _take_over_process(codes: list[int]) -> None:
    """Settings for a process that runs one command and nothing else. `codes` will get its exit code."""
    # Searching the million lasting objects that torch loads for garbage, and freeing them one by one at the
    # end, would be a quarter of a short command. Exit handlers that are registered later still run first.
    gc.set_threshold(10_000, 50, 50)
    atexit.register(lambda: codes and os._exit(codes[0]))
    _keep_freed_memory()
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name need not fit the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit code. Without `argv` the process is the command's own."""
    codes: list[int] = []
    if argv is None:
        _take_over_process(codes)
    try:
        try:
            code = _run(*((sys.argv[1:] if argv is None else argv) or ["--help"]))
        finally:
            sys.stdout.flush()
    except BrokenPipeError:  # The reader has seen enough, as `head` does.
        code = _CLOSED_PIPE
    codes.append(code)
    return code


@contextmanager
def _news_on_stderr() -> Iterator[None]:
    """Show what the library logs of its work, such as where a run is being written."""
    log, handler = logging.getLogger("torchsej"), logging.StreamHandler(sys.stderr)
    level = log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


def _run(name: str, *words: str) -> int:
    if name in ("-h", "--help", "--version"):
        print(f"torchsej {__version__}" if name == "--version" else _overview())
        return 0
    flags: list[str] = []

    def say(level: str, message: object, *_: object, **__: object) -> None:
        print(f"{level}: {Message(message).for_command(flags)}", file=sys.stderr)

    try:
        with warnings.catch_warnings(), _news_on_stderr():
            warnings.showwarning = partial(say, "warning")
            parser = parser_of(name)
            flags += parser.flags
            given = _config_first(_with_negatives_joined(words))
            return _dispatch(name, parsed(parser.parse_args, given, "the flags or their config file"))
    except BrokenPipeError:
        raise
    except (ValueError, OSError) as error:
        say("error", error)
        return 2
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_memory(error):
            raise
        print("error: There is not enough memory. Use fewer draws, particles or periods.", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return 130
