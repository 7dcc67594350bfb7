"""The demapper's fused CPU kernel. `demapper.demap` is its definition."""

from torch import Tensor

from .. import _simd as simd
from .._jit import kernel
from .._simd import LANES, Array, at
from ..link.qam import QAM
from . import lanes_cpu as lanes


def demap(qam: QAM, spectrum: Tensor, channel: Tensor, noise_var: Tensor, prior: Tensor | None) -> Tensor:
    llr = spectrum.real.new_empty(*spectrum.shape, qam.bits)
    arrays = [lanes.as_array(x) for x in (spectrum, channel, noise_var, prior, llr)]
    room = spectrum.shape[2] * (5 + 2 * qam.bits) + len(qam.levels)
    lanes.launch(_demap, (*arrays, qam.levels.float().numpy(), qam.axis_bits), len(spectrum), room)
    return llr


@kernel
def _demap(
    spectrum: Array,
    channel: Array,
    noise_var: Array,
    priors: Array,
    llrs: Array,
    levels: Array,
    depth: int,
    scratch: Array,
    start: int,
    stop: int,
) -> None:
    size, y = spectrum.shape[2] // 2, simd.vectors(scratch)
    h, noise, prior = at(y, 2 * size), at(y, 4 * size), at(y, 5 * size)
    llr, weights = at(prior, 2 * depth * size), at(prior, 4 * depth * size)
    lanes.fill(prior, 2 * depth * size, 0.0)
    for first in range(start, stop, LANES):
        for symbol in range(spectrum.shape[1]):
            lanes.read(spectrum, first, stop, symbol, y)
            lanes.read(channel, first, stop, symbol, h)
            lanes.read(noise_var, first, stop, symbol, noise)
            if len(priors):
                lanes.read(priors, first, stop, symbol, prior)
            for k in range(size):
                gain, re, im = lanes.polar(h[2 * k], h[2 * k + 1])
                values = lanes.times(re, im, y[2 * k], y[2 * k + 1])
                precision = 2 / noise[min(k, noise_var.shape[2] - 1)]
                for axis in range(2):
                    bit = 2 * depth * k + axis
                    lanes.level_priors(at(prior, bit), depth, weights)
                    lanes.level_weights(
                        values[axis], gain, precision, simd.pointer(levels), 1 << depth, weights
                    )
                    lanes.bit_llrs(weights, at(prior, bit), depth, at(llr, bit))
            lanes.write(llr, llrs, first, stop, symbol)
