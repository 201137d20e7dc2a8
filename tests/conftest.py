"""Tests run in 64-bit mode unless they turn it off."""

import contextlib
import os
from importlib import metadata

# Nearly all of the suite's time is compilation, which these flags shorten. Subprocesses inherit them.
FLAGS = ["--xla_cpu_parallel_codegen_split_count=1"]
if metadata.version("jaxlib").startswith("0.10."):
    FLAGS.append("--xla_cpu_use_fusion_emitters=false")
os.environ.setdefault("XLA_FLAGS", " ".join(FLAGS))
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "true")
os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"  # or the command would write to the home folder
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax  # noqa: E402
import pytest  # noqa: E402

jax.config.update("jax_enable_x64", True)


@pytest.fixture(autouse=True, scope="module")
def _release_programs():
    """Thousands of compiled kernels would exhaust the memory maps that a process may have."""
    yield
    jax.clear_caches()


@pytest.fixture
def compilations(caplog):
    """A context manager that yields a function which lists what was compiled within it."""

    @contextlib.contextmanager
    def watch():
        caplog.clear()
        with jax.log_compiles():
            yield lambda: [r.getMessage()[:80] for r in caplog.records if "Compiling" in r.getMessage()]

    return watch
