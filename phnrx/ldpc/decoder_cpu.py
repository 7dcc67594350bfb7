"""The decoder's fused CPU kernel. `decoder.propagate` is its definition.

A frame is decoded alone, so that it stays in cache and stops when it is done.
"""

import weakref

import torch
from torch import Tensor

from .. import _simd as simd
from .._simd import LANES, Array, Pointer, at, clamp, exp, load, splat
from ..backend import run_split
from .checks_cpu import iterate
from .decoder import CERTAIN, LLR_LIMIT, SATURATED, Beliefs, Rules
from .graph import TannerGraph
from .layout_cpu import Layout, collect, exchange, fetch, fold, plan, spread

_LAYOUTS: weakref.WeakKeyDictionary[TannerGraph, Layout] = weakref.WeakKeyDictionary()


def propagate(
    graph: TannerGraph, channel: Tensor, messages: Tensor | None, table: Tensor, rules: Rules
) -> Beliefs:
    if (layout := _LAYOUTS.get(graph)) is None:
        layout = _LAYOUTS[graph] = plan(graph)
    frames, new = len(channel), channel.new_empty
    result = Beliefs(
        new(channel.shape), new(channel.shape), new(frames, graph.edges), new(frames, dtype=torch.bool)
    )
    inputs = channel, new(0, 0) if messages is None else messages, table
    arrays = [tensor.detach().contiguous().numpy() for tensor in (*inputs, *result)]
    ratios = not (rules.min_sum or rules.layered) and bool((arrays[2] == (1, 0, 1)).all())
    padded = layout.blocks * (layout.block + LANES) // LANES + 2

    def work(start: int, stop: int) -> None:
        scratch = channel.new_zeros(4 * padded + len(layout.places) + 3 * graph.max_degree + 1, LANES)
        _decode(layout, *arrays, scratch.numpy(), padded, *rules, ratios, start, stop)

    run_split(work, frames, 4)
    return result


@simd.routine
def _satisfied(layout: Layout, reach: tuple, posterior: Pointer, threshold: float) -> bool:
    slot, places = 0, simd.pointer(layout.places)
    for layer in range(len(layout.layers)):
        degree, checks = layout.layers[layer, 1], layout.layers[layer, 2]
        for first in range(0, checks, LANES):
            count, parity = min(LANES, checks - first), 0
            for j in range(degree):
                parity ^= simd.positive_lanes(fetch(posterior, places[slot + j], count, reach) - threshold)
            if parity & ((1 << count) - 1):
                return False
            slot += degree
    return True


@simd.routine
def _believe(layout: Layout, channel: Pointer, memory: tuple, ratios: bool, out: Pointer, keep: bool) -> None:
    """Form `posterior` from the channel and the accumulated messages, and clear the accumulators.

    If `keep`, the sums of the messages go to `out` first.
    """
    posterior, sums, products = memory[:3]
    z = layout.block
    for block in range(layout.blocks):
        fold(at(sums, block * (z + LANES)), z, bool(0))
        if ratios:
            fold(at(products, block * (z + LANES)), z, bool(1))
    if keep:
        collect(layout, sums, out)
    for start in range(0, layout.blocks * (z + LANES), z + LANES):
        for i in range(start, start + z, LANES):
            llr = load(channel, i) + load(sums, i)
            simd.store(sums, i, splat(0))
            if ratios:
                llr = exp(clamp(llr + simd.log_ratio(load(products, i), splat(1)), SATURATED + LLR_LIMIT))
                simd.store(products, i, splat(1))
            simd.store(posterior, i, llr)
        simd.store(posterior, start + z, load(posterior, start))


@simd.kernel
def _decode(
    layout: Layout,
    channel: Array,
    messages: Array,
    table: Array,
    out_posterior: Array,
    out_sums: Array,
    out_messages: Array,
    converged: Array,
    scratch: Array,
    padded: int,
    min_sum: bool,
    layered: bool,
    early_stop: bool,
    ratios: bool,
    start: int,
    stop: int,
) -> None:
    base, slots = simd.vectors(scratch), len(layout.places)
    llr, posterior = simd.floats(base), simd.floats(at(base, padded))
    sums, products = simd.floats(at(base, 2 * padded)), simd.floats(at(base, 3 * padded))
    stored = at(base, 4 * padded)
    memory = posterior, sums, products, stored, at(stored, slots + 1)
    reach = layout.cyclic, simd.pointer(layout.variable), simd.floats(at(stored, slots))
    yes, no = bool(1), bool(0)
    for i in range(padded):
        simd.store(products, i * LANES, splat(1))
    for frame in range(start, stop):
        spread(layout, at(simd.pointer(channel), frame * channel.shape[1]), llr, CERTAIN)
        if len(messages):
            exchange(layout, reach, stored, at(simd.pointer(messages), frame * messages.shape[1]), sums, yes)
            for slot in range(slots if ratios else 0):
                stored[slot] = exp(clamp(stored[slot], LLR_LIMIT))
        else:
            for slot in range(slots):
                stored[slot] = splat(ratios)
        _believe(layout, llr, memory, ratios, sums, no)
        for iteration in range(len(table)):
            iterate(layout, reach, memory, at(simd.floats(table), 3 * iteration), min_sum, layered, ratios)
            if not layered:
                _believe(layout, llr, memory, ratios, sums, no)
            if early_stop and _satisfied(layout, reach, posterior, 1.0 if ratios else 0.0):
                break
        for slot in range(slots if ratios else 0):
            stored[slot] = clamp(simd.log_ratio(stored[slot], splat(1)), LLR_LIMIT)
        exchange(
            layout, reach, stored, at(simd.pointer(out_messages), frame * out_messages.shape[1]), sums, no
        )
        _believe(layout, llr, memory, no, at(simd.pointer(out_sums), frame * channel.shape[1]), yes)
        collect(layout, posterior, at(simd.pointer(out_posterior), frame * channel.shape[1]))
        converged[frame] = _satisfied(layout, reach, posterior, 0.0)
