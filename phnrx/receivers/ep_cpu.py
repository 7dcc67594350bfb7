"""The EP detector's fused CPU kernel. `ep.infer` is its definition."""

from torch import Tensor

from .. import _simd as simd
from .._jit import kernel
from .._simd import LANES, Array, at, splat
from ..link.qam import QAM
from . import gaussian_cpu as gaussian
from . import lanes_cpu as lanes
from .detector import Problem
from .ep import memory_sizes
from .ep_steps_cpu import Model, Work, iterate, start_afresh
from .lanes_cpu import supports, transform
from .modal import ModalPhase

__all__ = ["infer", "supports"]


def infer(
    qam: QAM,
    model: ModalPhase,
    problem: Problem,
    memory: Tensor | None,
    steps: Tensor,
    fresh: int,
    offset: float,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    (frames, symbols, size), rank, new = problem.received.shape, model.rank, problem.noise_var.new_empty
    width = sum(memory_sizes(rank, size))
    if memory is not None and memory.shape[-1] != width:
        raise ValueError("state comes from another detector")
    outputs = tuple(new(frames, symbols, *shape) for shape in ((size, qam.bits), (size,), (size,), (width,)))
    arrays = tuple(lanes.as_array(x) for x in (*problem[:4], memory, *outputs))
    tables = (
        *(lanes.as_array(x, 1) for x in (model.basis, model.tail, qam.levels, model.blocks, steps)),
        lanes.pattern_array(problem.pattern),
    )
    room = size * (27 + 3 * qam.bits + 2 * rank) + 2 * width + (symbols + 6) * rank * (rank + 1) + 35
    lanes.launch(
        _detect, (arrays, tables, lanes.fft_tables(size), qam.axis_bits, fresh, offset), frames, room
    )
    return outputs  # type: ignore[return-value]


@kernel
def _detect(
    arrays: tuple,
    tables: tuple,
    fft: tuple,
    depth: int,
    fresh: int,
    offset: float,
    scratch: Array,
    start: int,
    stop: int,
) -> None:
    received, channel, noise_vars, priors, memories, llrs, phases, phase_vars, new_memories = arrays
    symbols, n, rank, width = phases.shape[1], phases.shape[2], len(tables[0]), new_memories.shape[2]
    basis, spectrum, levels = simd.pointer(tables[0]), simd.pointer(tables[1]), simd.pointer(tables[2])
    blocks, rows = simd.pointer(tables[3]), simd.pointer(tables[4])
    model = Model(n, rank, depth, basis, spectrum, levels, (simd.pointer(fft[0]), simd.pointer(fft[1])))
    p, bits, each = simd.vectors(scratch), 2 * depth * n, rank * (rank + 1)
    q, r = at(p, 7 * n + bits), at(p, (23 + 2 * rank) * n + bits)
    inputs = p, at(p, 2 * n), at(p, 4 * n), at(p, 5 * n), at(p, 7 * n)
    transforms = q, at(q, 2 * n), at(q, 4 * n), at(q, 6 * n)
    axes = at(q, 8 * n), at(q, 10 * n), at(q, 12 * n), at(q, 14 * n), at(q, 16 * n)
    work = Work(*inputs, *transforms, *axes, r, at(r, 32))
    before, belief, pinned = at(work.small, 3 * each), at(work.small, 4 * each), at(work.small, 5 * each)
    from_later, length = at(work.small, 6 * each), width + bits + 2 * n
    started, resumed = at(from_later, symbols * each), at(from_later, symbols * each + length)
    lanes.fill(work.prior, bits, 0.0)
    for first in range(start, stop, LANES):
        lanes.fill(at(from_later, (symbols - 1) * each), each, 0.0)
        lanes.fill(resumed, each, 0.0)
        for s in range(symbols - 1, 0, -1):
            if len(memories):
                lanes.read_some(memories, first, stop, s, resumed, each)
            gaussian.add(resumed, at(from_later, s * each), rank, belief)
            gaussian.add_own(blocks, s, symbols, rank, belief, belief)
            gaussian.send(blocks, belief, rank, bool(0), at(from_later, (s - 1) * each), work.small)
        lanes.fill(before, each, 0.0)
        for s in range(symbols):
            lanes.read(received, first, stop, s, work.received)
            lanes.read(channel, first, stop, s, work.a)
            lanes.read(noise_vars, first, stop, s, work.b)
            if len(priors):
                lanes.read(priors, first, stop, s, work.prior)
            noise, pattern = 0.5 * work.b[0], at(simd.pointer(tables[5]), 4 * n * s)
            for k in range(n):
                re, im = work.a[2 * k], work.a[2 * k + 1]
                work.gain[k], work.rotation[2 * k], work.rotation[2 * k + 1] = lanes.polar(re, im)
                work.a[2 * k], work.a[2 * k + 1] = re * re + im * im + 2 * noise, splat(0)
            transform(work.a, work.energy, n, model.fft, 1)
            gaussian.add_own(blocks, s, symbols, rank, before, before)
            gaussian.add(before, at(from_later, s * each), rank, belief)
            start_afresh(model, work, belief, pinned, offset, started)
            score = iterate(model, work, (pinned, belief), pattern, noise, rows, fresh, started)
            if len(memories):
                lanes.read(memories, first, stop, s, resumed)
                later, count = at(rows, 4 * fresh), len(tables[4]) - fresh
                other = iterate(model, work, (belief, belief), pattern, noise, later, count, resumed)
                for i in range(length):
                    started[i] = simd.if_less(other, score, started[i], resumed[i])
            lanes.write(started, new_memories, first, stop, s)
            lanes.write(at(started, width), llrs, first, stop, s)
            lanes.write(at(started, width + bits), phases, first, stop, s)
            lanes.write(at(started, width + bits + n), phase_vars, first, stop, s)
            gaussian.add(before, started, rank, belief)
            gaussian.send(blocks, belief, rank, bool(1), before, work.small)
