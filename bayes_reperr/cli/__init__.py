"""The command line. It exits 0 when done, 2 on bad input, and 3 if a result failed its checks."""

import atexit
import gc
import io
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path

from bayes_reperr.cli.commands import app
from bayes_reperr.cli.options import repeat_file_options
from bayes_reperr.errors import ConvergenceWarning, DataWarning, InputError


def main(arguments: Sequence[str] | None = None) -> None:
    """Run one command and exit."""
    failed = False
    if "jax" not in sys.modules:  # A program that has loaded it keeps its own settings.
        _keep_compiled_code()
        compile_quickly()
        gc.set_threshold(100_000)  # The usual 700 spends a second on the imports' objects.
        atexit.register(gc.freeze)  # And a last collection of them would spend another.
    if isinstance(sys.stdout, io.TextIOWrapper):  # A site's name may not suit the terminal.
        sys.stdout.reconfigure(errors="backslashreplace")

    def show(message: Warning | str, category: type[Warning], *_: object, **__: object) -> None:
        nonlocal failed
        failed |= issubclass(category, ConvergenceWarning)
        print(f"Warning: {message}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.showwarning = show
        warnings.simplefilter("always", ConvergenceWarning)
        warnings.simplefilter("always", DataWarning)
        try:
            app(
                repeat_file_options(sys.argv[1:] if arguments is None else arguments),
                "bayes-reperr",
            )
        except (InputError, MemoryError) as error:
            exhausted = "The job ran out of memory. Use a smaller region or period, or fewer sites."
            print(
                f"Error: {error if isinstance(error, InputError) else exhausted}", file=sys.stderr
            )
            sys.exit(2)
        except SystemExit as done:
            sys.exit(done.code or (3 if failed else 0))


def compile_quickly() -> None:
    """XLA's plainer code generator takes about half the time, and our programs run as fast.

    XLA reads these flags before its first compilation. That of JAX 0.11 no longer knows the first.
    """
    if tuple(map(int, version("jaxlib").split(".")[:2])) < (0, 11):
        flags = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
        os.environ.setdefault("XLA_FLAGS", flags)


def _keep_compiled_code() -> None:
    """JAX reads these settings on import."""
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        with suppress(OSError, RuntimeError):  # With no home to write to, there is no cache.
            folder = Path(
                os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "bayes-reperr"
            )
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
