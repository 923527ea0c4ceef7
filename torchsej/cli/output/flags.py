"""Reword a message from the library for a command, whose user types flags and not keywords."""

import re
from collections.abc import Collection

# Quoted text is the user's own, such as a column's name, and a word that touches a slash is part of a path.
_KEYWORD = re.compile(
    r"""(?<!\w)'[^'\n]*'|"[^"\n]*"|(?<![^\s(])(?P<name>[a-z]+(?:_[a-z]+)*)"""
    r"""(?P<equals>=(?P<value>"[\w-]*"|'[\w-]*'|\w+(?:\.\d+)?)?)?(?=[.,:;)]?(?:\s|$))(?! in Python)"""
)


def with_flags(message: str, flags: Collection[str]) -> str:
    """`date=` becomes `--date`, and `rate_units="percent"` becomes `--rate-units percent`.

    Only names among `flags` change, and a plain word changes only as the subject of "must" or "is not".
    """

    def reworded(match: re.Match[str]) -> str:
        name = match["name"] or ""
        flag = f"--{name.replace('_', '-')}"
        is_subject = match.start() == 0 and re.match(r" (must|'[^']*' is not) ", message[match.end() :])
        if flag not in flags or not (match["equals"] or "_" in name or is_subject):
            return match[0]
        value = (match["value"] or "").strip("'\"")
        return flag if value in ("", "True") else f"{flag} {value}"

    return _KEYWORD.sub(reworded, message)
