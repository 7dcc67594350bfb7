"""The choice between an algorithm's PyTorch definition and its fused kernel."""

import functools
import importlib
import os
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from types import ModuleType

import torch
from torch import Tensor, nn

from ._checks import check_choice

BACKENDS = ("auto", "torch")


def set_backend(module: nn.Module, backend: str) -> None:
    """Let every block inside `module` use fused kernels ("auto"), or PyTorch alone ("torch")."""
    check_choice("backend", backend, BACKENDS)
    for block in module.modules():
        if hasattr(block, "backend"):
            block.backend = backend  # type: ignore[assignment]


def fused_kernel(name: str, backend: str, data: Tensor, *others: Tensor | None) -> ModuleType | None:
    """The module `phnrx.<name>_<device>` if its kernel may replace the PyTorch form, else None.

    Kernels work in single precision and give no gradient.
    """
    tensors = [data, *(other for other in others if other is not None)]
    if backend == "torch" or data.dtype not in (torch.float32, torch.complex64) or not data.numel():
        return None
    if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors):
        return None
    return _load(f"phnrx.{name}_{data.device.type}")


@functools.cache
def _load(name: str) -> ModuleType | None:
    try:
        return importlib.import_module(name)
    except Exception as error:  # a compiler can fail to load in many ways
        if getattr(error, "name", None) != name:
            _warn_once(f"the fused kernels cannot load, so the slower PyTorch form runs instead: {error}")
        return None


@functools.cache
def _warn_once(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=2)


def run_split(work: Callable[[int, int], None], count: int, grain: int) -> None:
    """Call `work(start, stop)` over range(count) in multiples of `grain`, on torch's number of threads."""
    pieces = -(-count // grain)
    threads = min(torch.get_num_threads(), pieces)
    if threads <= 1:
        work(0, count)
        return
    # Threads take the next span as they come free, since torch's idle threads spin on some cores.
    step = grain * -(-pieces // (8 * threads))
    starts = iter(range(0, count, step))

    def take() -> None:
        for start in starts:
            work(start, min(start + step, count))

    others = [_pool(os.getpid()).submit(take) for _ in range(threads - 1)]
    try:
        take()
    finally:
        for other in others:
            other.result()


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Threads that outlive a call, since a new one starts on its parent's core. A fork needs its own."""
    return ThreadPoolExecutor(os.cpu_count())
