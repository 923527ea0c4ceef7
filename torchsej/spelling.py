"""The message for a name that is not among the known ones."""

import difflib
from collections.abc import Collection


def require_known(kind: str, name: object, known: Collection[str]) -> None:
    """Raise a ValueError that offers the nearest known name, unless `name` is one of them."""
    if name in known:
        return
    nearest = difflib.get_close_matches(str(name), list(known), n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    raise ValueError(f"Unknown {kind} {name!r}.{hint} Choose from: {', '.join(known) or 'none'}.")
