"""How the CPU kernels are compiled: entry points, the routines that they call, and inlined helpers."""

import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import compiler


class _Unoptimised(compiler.Compiler):
    """Leaves a function's loops to its callers. Optimised alone, they could no longer unroll for a
    constant count. A Numba that ignores this gives the same results, more slowly."""

    def compile_extra(self, function: Any) -> Any:
        library = self.state.targetctx.codegen().create_library(function.__qualname__)
        library.enable_object_caching()
        library._optimize_final_module = library._optimize_functions = lambda *args: None
        self.state.library = library
        return super().compile_extra(function)


# Kernels allocate nothing, and the atomic reference counts of Numba's runtime would stall their loops.
_OPTIONS: dict[str, Any] = {"_nrt": False, "nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_compile: Callable[..., Any] = functools.partial(numba.njit, **_OPTIONS)
inline: Callable[..., Any] = _compile(forceinline=True, no_cpython_wrapper=True, pipeline_class=_Unoptimised)
routine: Callable[..., Any] = _compile(no_cpython_wrapper=True)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile an entry point, cached on disk wherever Numba finds a folder that it may write."""
    # Numba names its cache after the function and watches that one file, not those that it draws on.
    function.__qualname__ += f"_{_sources_digest(Path(function.__code__.co_filename).parent)}"
    try:
        return _compile(cache=True)(function)
    except RuntimeError:
        return _compile()(function)


@functools.cache
def _sources_digest(folder: Path) -> str:
    """Of the kernels in a folder, the definitions that lend them constants, and the vector type."""
    kernels = sorted(folder.glob("*_cpu.py"))
    definitions = [path.with_name(path.name.replace("_cpu", "")) for path in kernels]
    sources = [*kernels, *definitions, Path(__file__), Path(__file__).with_name("_simd.py")]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources if path.exists())).hexdigest()[:8]
