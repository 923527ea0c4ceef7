"""Machine code on disk, so that a process does not compile what an earlier one did.

A file is named by a hash of all that its code depends on, and opens with a checksum of that name and the
code, so a stale or damaged one is never used. It appears whole or not at all. Nothing needs the cache: where
it cannot be read or written, the code is compiled.
"""

import hashlib
import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from platformdirs import user_cache_dir

#: The environment variable that names another folder for the cache, or is "off".
VARIABLE = "TORCHSEJ_CACHE"
_MOST_FILES = 4000  # of about 10 kB each; beyond these the oldest go


def cached(key: str, make: Callable[[], bytes]) -> bytes:
    """`make()`, which must depend on nothing but `key`."""
    chosen = os.environ.get(VARIABLE) or user_cache_dir("torchsej", appauthor=False)
    if chosen == "off":
        return make()
    path = Path(chosen).expanduser() / "kernels" / f"{hashlib.sha256(key.encode()).hexdigest()}.kernel"
    with suppress(OSError):
        stored = path.read_bytes()
        if stored == _sealed(path, code := stored[hashlib.sha256().digest_size :]):
            return code
    code = make()
    with suppress(OSError):
        _write(path, _sealed(path, code))
    return code


def _sealed(path: Path, code: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + code).digest() + code


def _write(path: Path, contents: bytes) -> None:
    path.parent.mkdir(0o700, parents=True, exist_ok=True)
    with tempfile.NamedTemporaryFile(dir=path.parent, suffix=path.suffix, delete=False) as partial:
        partial.write(contents)
    os.replace(partial.name, path)
    if len(files := list(path.parent.glob(f"*{path.suffix}"))) > _MOST_FILES:
        for old in sorted(files, key=os.path.getmtime)[: len(files) - _MOST_FILES // 2]:
            old.unlink(missing_ok=True)
