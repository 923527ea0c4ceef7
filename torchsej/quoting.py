"""Commands that are printed for the user to paste, quoted for the shell of this system."""

import re
import shlex
import sys

# What both cmd.exe and PowerShell read as one plain word.
_PLAIN_ON_WINDOWS = re.compile(r"[\w+=:./\\~-]+")


def command(*words: object) -> str:
    """The words, such as flags and paths, as one command line."""
    return " ".join(map(_quoted_for_windows if sys.platform == "win32" else shlex.quote, map(str, words)))


def _quoted_for_windows(word: str) -> str:
    """In double quotes, since cmd.exe knows no others. Backslashes are doubled only before a quote."""
    if _PLAIN_ON_WINDOWS.fullmatch(word):
        return word
    escaped = re.sub(r'(\\*)("|\Z)', lambda found: 2 * found[1] + found[2].replace('"', '\\"'), word)
    return f'"{escaped}"'
