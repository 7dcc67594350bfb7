"""What the detectors' CPU kernels share. Each lane works on another frame.

A complex array of N values is 2 N vectors, with real and imaginary parts in turn. A subcarrier's axes
are therefore entries 2 k and 2 k + 1, and its bits entries k x bits onward.
"""

import functools
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from .. import _simd as simd
from .._jit import inline, routine
from .._simd import LANES, Array, Pointer, Vector, at, maximum, splat
from ..backend import run_split
from ..ldpc.decoder import LLR_LIMIT
from ..link.grid import Grid, Pattern


def supports(grid: Grid) -> bool:
    """The kernels' FFT takes powers of two."""
    return grid.fft_size >= 4 and grid.fft_size & (grid.fft_size - 1) == 0


def as_array(tensor: Tensor | None, axes: int = 2) -> np.ndarray:
    """Float32 with `axes` leading axes and the rest flattened. None becomes an empty array."""
    if tensor is None:
        return np.zeros((0,) * (axes + 1), np.float32)
    tensor = tensor.detach().resolve_conj()
    tensor = torch.view_as_real(tensor) if tensor.is_complex() else tensor
    return tensor.float().contiguous().view(*tensor.shape[:axes], -1).numpy()


def pattern_array(pattern: Pattern) -> np.ndarray:
    """[symbols, 4 N]: data, the known value's two parts, hidden."""
    return as_array(
        torch.stack([pattern.data.float(), pattern.known.real, pattern.known.imag, pattern.hidden], -1), 1
    )


def launch(kernel: Callable[..., None], arguments: Sequence[object], frames: int, vectors: int) -> None:
    """Run `kernel(*arguments, scratch, start, stop)` over the frames, with `vectors` of scratch a thread."""

    def work(start: int, stop: int) -> None:
        kernel(*arguments, torch.empty(vectors, LANES, dtype=torch.float32).numpy(), start, stop)  # aligned

    run_split(work, frames, LANES)


@functools.cache
def fft_tables(size: int) -> tuple[np.ndarray, np.ndarray]:
    """exp(-j 2 pi k / N) as pairs, and the bit-reversed order."""
    bits = size.bit_length() - 1
    order = np.array([int(f"{k:0{bits}b}"[::-1], 2) for k in range(size)], np.int32)
    return np.exp(-2j * np.pi * np.arange(size) / size).astype(np.complex64).view(np.float32), order


@inline
def read(source: Array, first: int, stop: int, symbol: int, target: Pointer) -> None:
    """Transpose one symbol of frames `first` onward into lanes. Spare lanes repeat the last frame."""
    read_some(source, first, stop, symbol, target, source.shape[2])


@routine
def read_some(source: Array, first: int, stop: int, symbol: int, target: Pointer, count: int) -> None:
    width, out = source.shape[2], simd.floats(target)
    for begin in range(0, count, 64):  # in pieces that stay in the first-level cache
        for lane in range(LANES):
            frame = min(first + lane, stop - 1, len(source) - 1)
            row = at(
                simd.pointer(source), (frame * source.shape[1] + min(symbol, source.shape[1] - 1)) * width
            )
            for i in range(begin, min(begin + 64, count)):
                out[i * LANES + lane] = row[i]


@routine
def write(source: Pointer, target: Array, first: int, stop: int, symbol: int) -> None:
    """The reverse of `read`."""
    width, values = target.shape[2], simd.floats(source)
    for begin in range(0, width, 64):
        for lane in range(min(LANES, stop - first)):
            row = at(simd.pointer(target), ((first + lane) * target.shape[1] + symbol) * width)
            for i in range(begin, min(begin + 64, width)):
                row[i] = values[i * LANES + lane]


@routine
def fill(target: Pointer, count: int, value: float) -> None:
    for i in range(count):
        target[i] = splat(value)


@inline
def times(a: Vector, b: Vector, c: Vector, d: Vector) -> tuple[Vector, Vector]:
    """(a + j b) (c + j d)."""
    return a * c - b * d, a * d + b * c


@inline
def _butterfly(out: Pointer, step: int, sign: int, values: tuple) -> None:
    """A radix-4 butterfly on four values in bit-reversed order, written `step` vectors apart."""
    ar, ai, br, bi, cr, ci, dr, di = values
    sr, si, tr, ti = ar + br, ai + bi, ar - br, ai - bi
    ur, ui, vr, vi = cr + dr, ci + di, ci - di, dr - cr
    plus, minus = (2 - sign) * step, (2 + sign) * step
    out[0], out[1], out[2 * step], out[2 * step + 1] = sr + ur, si + ui, sr - ur, si - ui
    out[plus], out[plus + 1], out[minus], out[minus + 1] = tr + vr, ti + vi, tr - vr, ti - vi


@routine
def transform(source: Pointer, out: Pointer, size: int, tables: tuple, sign: int) -> None:
    """The unitary FFT (`sign` 1) or its inverse (-1), out of place."""
    twiddle, order = tables
    scale, half = splat(size**-0.5), size
    for k in range(0, size, 4):
        a = at(source, 2 * order[k])
        b, c, d = at(a, half), at(a, half // 2), at(a, half + half // 2)
        ends = a[0] * scale, a[1] * scale, b[0] * scale, b[1] * scale
        _butterfly(at(out, 2 * k), 2, sign, (*ends, c[0] * scale, c[1] * scale, d[0] * scale, d[1] * scale))
    span, turn = 4, np.float32(sign)
    while 4 * span <= size:
        stride = 2 * size // (4 * span)
        for start in range(0, size, 4 * span):
            for k in range(span):
                p, w = at(out, 2 * (start + k)), k * stride
                b = times(p[2 * span], p[2 * span + 1], twiddle[2 * w], turn * twiddle[2 * w + 1])
                c = times(p[4 * span], p[4 * span + 1], twiddle[w], turn * twiddle[w + 1])
                d = times(p[6 * span], p[6 * span + 1], twiddle[3 * w], turn * twiddle[3 * w + 1])
                _butterfly(p, 2 * span, sign, (p[0], p[1], b[0], b[1], c[0], c[1], d[0], d[1]))
        span *= 4
    for k in range(0, size if span < size else 0, 2):  # a last radix-2 stage
        re, im = times(out[half + k], out[half + k + 1], twiddle[k], turn * twiddle[k + 1])
        out[k], out[k + 1], out[half + k], out[half + k + 1] = (
            out[k] + re,
            out[k + 1] + im,
            out[k] - re,
            out[k + 1] - im,
        )


@inline
def polar(re: Vector, im: Vector) -> tuple[Vector, Vector, Vector]:
    """`demapper.polar`: |h|, and the two parts of conj(h) / |h|."""
    energy = re * re + im * im
    gain = simd.sqrt(maximum(energy, 1e-24))
    return (
        simd.if_less(1e-24, energy, gain, 0),
        simd.if_less(1e-24, energy, re / gain, 1),
        simd.if_less(1e-24, energy, -im / gain, 0),
    )


@inline
def level_priors(prior: Pointer, depth: int, out: Pointer) -> None:
    """The log prior of each level of one axis, from its bits' LLRs at prior[0], prior[2], ..."""
    out[0] = splat(0)
    for i in range(depth):
        llr = simd.clamp(prior[2 * (depth - 1 - i)], LLR_LIMIT)
        for label in range(1 << i):
            out[(1 << i) + label] = out[label] + llr


@inline
def level_weights(
    value: Vector, gain: Vector, precision: Vector, levels: Pointer, count: int, out: Pointer
) -> Vector:
    """Turn the log priors in `out` into posterior weights, the largest 1. Returns the log of that scale."""
    best, curve = splat(-3e38), -0.5 * precision
    for label in range(count):
        error = value - gain * levels[label]
        out[label] += error * error * curve
        best = maximum(best, out[label])
    for label in range(count):
        out[label] = simd.exp(maximum(out[label] - best, -60))
    return best


@inline
def bit_llrs(weights: Pointer, prior: Pointer, depth: int, out: Pointer) -> None:
    """`QAM.bit_llrs` for one axis, to out[0], out[2], ... It uses up `weights`."""
    for i in range(depth):
        half = 1 << (depth - 1 - i)
        zero = one = splat(0)
        for label in range(half):
            zero, one = zero + weights[label], one + weights[half + label]
            weights[label] += weights[half + label]
        out[2 * i] = simd.clamp(simd.log_ratio(one, zero) - simd.clamp(prior[2 * i], LLR_LIMIT), LLR_LIMIT)
