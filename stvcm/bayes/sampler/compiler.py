"""How the sampler is compiled."""

from __future__ import annotations

import hashlib
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, TypeVar

from stvcm.runtime import require

numba = require("numba", "bayes")
Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, but NaN and infinity keep their meaning: a proposal that overflows has a
# NaN or -inf acceptance ratio, and so is rejected.
_OPTIONS = {"error_model": "numpy", "fastmath": {"reassoc", "contract"}}


def kernel(function: Function) -> Function:
    """Compile a step that only compiled code calls. Without wrappers it compiles faster."""
    return numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function)


def entry_point(function: Function) -> Function:
    """Compile a function for Python to call: cached on disk, and free to run in threads."""
    try:
        return numba.njit(cache=True, nogil=True, no_cfunc_wrapper=True, **_OPTIONS)(function)
    except RuntimeError:  # there is no folder that the cache can be written to
        return numba.njit(nogil=True, no_cfunc_wrapper=True, **_OPTIONS)(function)


def announcing() -> AbstractContextManager[Any]:
    """A context that says so if anything is compiled in it, and not read from the cache."""
    from numba.core import event

    class Announcer(event.Listener):
        said = False

        def on_start(self, _: Any) -> None:
            if not self.said:
                print("stvcm is compiling its sampler, which takes a minute.", file=sys.stderr)
            self.said = True

        def on_end(self, _: Any) -> None:
            pass

    return event.install_listener("numba:compile", Announcer())


def source_digest() -> int:
    """A number that changes whenever a file of the sampler does."""
    source = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    return int(hashlib.sha256(source).hexdigest()[:12], 16)
