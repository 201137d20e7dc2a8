"""Keeps the command's compiled programs, so that a second run compiles nothing."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path

_MOST_BYTES = 2**30


def _folder() -> Path:
    if given := os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA"):
        return Path(given, "pdsolve")
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "pdsolve"


def _prepared() -> str | None:
    """The folder, without its oldest programs if it is full; None if it cannot be written."""
    try:
        folder, total = _folder(), 0
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # it holds code that will be run
        for file in sorted(folder.glob("*-cache"), key=lambda file: -file.stat().st_mtime):
            if (total := total + file.stat().st_size) > _MOST_BYTES:
                file.unlink(missing_ok=True)
    except (OSError, RuntimeError):
        return None
    return str(folder) if os.access(folder, os.W_OK) else None


@contextlib.contextmanager
def caching(is_wanted: bool) -> Iterator[bool]:
    """Sets JAX's persistent cache for a while, and tells whether it is on. JAX's own variables come first."""
    import jax
    from jax.experimental.compilation_cache.compilation_cache import reset_cache

    is_wanted &= jax.config.values["jax_enable_compilation_cache"]
    folder = (jax.config.values["jax_compilation_cache_dir"] or _prepared()) if is_wanted else None
    ours = {"jax_compilation_cache_dir": folder, "jax_persistent_cache_min_compile_time_secs": 0.0}
    before = {name: jax.config.values[name] for name in ours}

    def apply(settings: dict[str, object]) -> None:
        for name, value in settings.items():
            jax.config.update(name, value)
        reset_cache()

    apply(ours)
    try:
        yield folder is not None
    finally:
        apply(before)
