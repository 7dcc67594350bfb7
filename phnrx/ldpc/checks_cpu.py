"""One iteration of the CPU decoder: the check updates, a vector of checks at a time.

Plain flooding sum-product works on likelihood ratios, where an edge needs no exp or log. The rest
works on LLRs. The commonest cases are unrolled for each degree, which keeps a check in registers.
"""

import math

from .. import _simd as simd
from .._jit import inline, routine
from .._simd import LANES, Pointer, at, fabs, flip, if_less, maximum, minimum, splat, xor
from .decoder import LLR_LIMIT, SATURATED
from .layout_cpu import Layout, cyclic_reach, fetch, mend, put

_LEAST_ERROR = 1 / (1 + math.exp(LLR_LIMIT))


@inline
def _odd_errors(errors: Pointer, degree: int, out: Pointer) -> None:
    """For each edge, the probability that an odd number of the others is wrong.

    Error probabilities, unlike tanh, keep their precision when they are small.
    """
    odd = splat(0)
    for j in range(degree):
        out[j] = odd
        odd = odd * (1 - 2 * errors[j]) + errors[j]
    odd = splat(0)
    for j in range(degree - 1, -1, -1):
        out[j] = maximum(odd * (1 - 2 * out[j]) + out[j], _LEAST_ERROR)
        odd = odd * (1 - 2 * errors[j]) + errors[j]


@inline
def _update_llrs(
    degree: int, count: int, reach: tuple, view: tuple, inputs: Pointer, switches: tuple
) -> None:
    """Layered updates `posterior`; flooding adds the new messages to `sums`."""
    posterior, sums, _, stored, places, _, row = view
    min_sum, layered, damped = switches
    scale, offset, damping = splat(row[0]), splat(row[1]), splat(row[2])
    errors, out = at(inputs, degree), at(inputs, 2 * degree)
    parity = splat(-1.0 if degree % 2 else 1.0)
    least = second = splat(LLR_LIMIT)
    for j in range(degree):
        x = inputs[j] = fetch(posterior, places[j], count, reach) - stored[j]
        parity = flip(parity, x)
        if min_sum:
            second = minimum(second, maximum(least, fabs(x)))
            least = minimum(least, fabs(x))
        else:
            errors[j] = 1 / (1 + simd.exp(minimum(fabs(x), SATURATED)))
    if not min_sum:
        _odd_errors(errors, degree, out)
        for j in range(degree):
            out[j] = maximum(scale * simd.log_ratio(1 - out[j], out[j]) - offset, 0)
    usual = flip(maximum(scale * least - offset, 0), parity)
    own = flip(maximum(scale * second - offset, 0), parity)
    for j in range(degree):
        x, place = inputs[j], places[j]
        new = flip(if_less(least, fabs(x), usual, own) if min_sum else flip(out[j], parity), x)
        if damped:
            new = simd.clamp(stored[j] + damping * (new - stored[j]), LLR_LIMIT)
        stored[j] = new
        if layered:
            put(posterior, place, count, reach, x + new)
        else:
            put(sums, place, count, reach, fetch(sums, place, count, reach) + new)


@inline
def _update_ratios(
    degree: int, count: int, reach: tuple, view: tuple, inputs: Pointer, crowded: bool
) -> None:
    """`posterior` and `stored` hold exp(LLR). New messages multiply `products`, while that has room."""
    posterior, sums, products, stored, places, full, _ = view
    errors, out = at(inputs, degree), at(inputs, 2 * degree)
    parity = splat(-1.0 if degree % 2 else 1.0)
    for j in range(degree):
        one, zero = fetch(posterior, places[j], count, reach), stored[j]
        inputs[j] = one - zero
        parity = flip(parity, one - zero)
        errors[j] = minimum(one, zero) / (one + zero)
    _odd_errors(errors, degree, out)
    for j in range(degree):
        sign, wrong, right, place = flip(parity, inputs[j]), out[j], 1 - out[j], places[j]
        one, zero = if_less(sign, 0, wrong, right), if_less(sign, 0, right, wrong)
        new = stored[j] = one / zero
        if crowded and full[j]:
            put(sums, place, count, reach, fetch(sums, place, count, reach) + simd.log_ratio(one, zero))
        else:
            put(products, place, count, reach, fetch(products, place, count, reach) * new)


@inline
def _holding_places(degree: int, view: tuple) -> tuple:
    """`view` with its places read beforehand. Read between stores, each would wait for the store before."""
    posterior, sums, products, stored, places, full, row = view
    held = simd.index_registers()
    for j in range(degree):
        held[j] = places[j]
    return posterior, sums, products, stored, held, full, row


@simd.unrolled
@inline
def _layered_min_sum(degree: int, args: tuple) -> None:
    """`_update_llrs` with no damping, in a form that holds one register for each edge."""
    posterior, _, _, stored, places, _, row = args[1]
    inputs, scale, offset = simd.registers(), splat(row[0]), row[1]
    parity = splat(-1.0 if degree % 2 else 1.0)
    least = second = splat(LLR_LIMIT)
    for j in range(degree):
        x = inputs[j] = simd.load(posterior, places[j]) - stored[j]
        parity = xor(parity, x)
        second = minimum(second, maximum(least, fabs(x)))
        least = minimum(least, fabs(x))
    # Clamped to `second`, an input has one of two magnitudes, and its message has the other.
    swap = flip(xor(least, second), parity)
    for j in range(degree):
        new = scale * xor(maximum(minimum(inputs[j], second), -second), swap)
        if offset:
            new -= simd.clamp(new, offset)
        stored[j] = new
        simd.store(posterior, places[j], inputs[j] + new)


@simd.unrolled
@inline
def _uncrowded_ratios(degree: int, args: tuple) -> None:
    view = _holding_places(degree, args[1])
    _update_ratios(degree, LANES, cyclic_reach(args[0]), view, simd.registers(), False)


@routine
def iterate(
    layout: Layout, reach: tuple, memory: tuple, row: Pointer, switches: tuple, coming: tuple
) -> None:
    """One pass over all layers, with `row` holding the scale, the offset and the damping.

    On the way it prefetches `coming`: four pointers and a length, which is fourfold for the first.
    """
    min_sum, layered, ratios = switches
    ahead = 0
    posterior, sums, products, stored, work = memory
    places, full, seams = (
        simd.pointer(layout.places),
        simd.pointer(layout.crowded),
        simd.pointer(layout.seams),
    )
    damped = row[2] != 1 or row[0] > 1
    for layer in range(len(layout.layers)):
        degree, checks = layout.layers[layer, 1], layout.layers[layer, 2]
        crowded = 0
        for j in range(degree if ratios else 0):
            crowded |= full[j]
        for first in range(0, checks, LANES):
            count = min(LANES, checks - first)
            if ahead < coming[4]:
                for line in range(4):
                    simd.prefetch(coming[0], 4 * ahead + line * LANES)
                for other in coming[1:4]:
                    simd.prefetch(other, ahead)
                ahead += LANES
            view = posterior, sums, products, stored, places, full, row
            regular = layout.cyclic and count == LANES and degree <= simd.MAX_UNROLLED
            if regular and ratios and not crowded:
                _uncrowded_ratios(degree, (reach, view))
            elif ratios:
                _update_ratios(degree, count, reach, view, work, True)
            elif regular and min_sum and layered and not damped:
                _layered_min_sum(degree, (reach, view))
            elif regular and not min_sum:
                _update_llrs(degree, LANES, cyclic_reach(reach), view, work, (False, layered, True))
            else:
                _update_llrs(degree, count, reach, view, work, (min_sum, layered, True))
            stored, places, full = at(stored, degree), at(places, degree), at(full, degree)
        if layered and layout.cyclic:
            mend(posterior, seams, degree, layout.block)
            seams = at(seams, 2 * degree)
