"""The VI detector's fused CPU kernel. `vi.infer` is its definition, and has the same names."""

from torch import Tensor

from .. import _simd as simd
from .._jit import kernel, routine
from .._simd import LANES, Array, Pointer, Vector, at, maximum, splat
from ..ldpc.decoder import LLR_LIMIT
from ..link.qam import QAM
from . import lanes_cpu as lanes
from .detector import Problem
from .lanes_cpu import supports, times, transform
from .vi import MAX_MISFIT

__all__ = ["infer", "supports"]


def infer(
    qam: QAM, problem: Problem, chain: Tensor, mean: Tensor, heat: Tensor, steps: Tensor, once: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The LLRs, the phase, its variance, and F2."""
    shape, new = problem.received.shape, heat.new_empty
    outputs = new(*shape, qam.bits), new(shape), new(shape), new(shape[:2])
    tables = [table.reshape(-1, 1, *table.shape[-2:]) for table in (steps, once)]
    arrays = tuple(lanes.as_array(x) for x in (*problem[:4], heat, *tables, *outputs))
    constants = lanes.as_array(chain, 1), lanes.as_array(mean, 1), lanes.pattern_array(problem.pattern)
    room = shape[2] * (19 + 4 * qam.bits) + arrays[5].shape[2] + 5
    arguments = arrays, constants, lanes.fft_tables(shape[2]), qam.axis_bits, qam.half_spacing
    lanes.launch(_detect, arguments, shape[0], room)
    return outputs


@routine
def _symbols(size: int, depth: int, unit: float, pattern: Pointer, memory: tuple) -> Vector:
    """Set the tails and the data's symbol means from the bit means. Returns mean(|h|^2 v)."""
    _, h, _, _, bits, tails, mean, other_var, _, _, _ = memory
    spread = splat(0)
    for k in range(size):
        variance = other_var[k]
        for axis in range(2 if pattern[4 * k] else 0):
            first = 2 * depth * k + axis
            tail = energy = tails[first + 2 * (depth - 1)] = splat(1)
            for i in range(1, depth):
                place = first + 2 * (depth - i)
                tail = tails[place - 2] = (1 << i) + bits[place] * tail
                energy += (2 << i) * tail - (1 << 2 * i)
            level = mean[2 * k + axis] = -unit * bits[first] * tail
            variance += unit * unit * energy - level * level
        spread += (h[2 * k] * h[2 * k] + h[2 * k + 1] * h[2 * k + 1]) * maximum(variance, 0)
    return spread / size


@routine
def _synthesise(size: int, memory: tuple, tables: tuple) -> None:
    _, h, _, _, _, _, mean, _, signal, work, _ = memory
    for k in range(0, 2 * size, 2):
        work[k], work[k + 1] = times(h[k], h[k + 1], mean[k], mean[k + 1])
    transform(work, signal, size, tables, -1)


@routine
def _update_phase(
    size: int, prior: tuple, weight: Vector, spread: Vector, damping: Vector, memory: tuple
) -> Vector:
    """The smoother as a forward and a backward filter. Returns F2."""
    r, _, _, _, _, _, _, _, x, work, (phase, phase_var, _, _) = memory
    chain, mean = prior
    coupling, seen, passed = chain[0], work, at(work, 2 * size)
    precision = information = f2 = splat(0)
    for t in range(size):
        re, im = x[2 * t], x[2 * t + 1]
        seen[2 * t] = weight * (re * re + im * im + spread)
        seen[2 * t + 1] = weight * (r[2 * t + 1] * re - r[2 * t] * im) - seen[2 * t] * mean[t]
        precision = passed[2 * t] = precision + (
            seen[2 * t] + chain[1 if t == 0 else 3 if t == size - 1 else 2]
        )
        information = passed[2 * t + 1] = information + seen[2 * t + 1]
        share = coupling / (coupling + precision)
        precision, information = share * precision, share * information
    precision = information = splat(0)
    for t in range(size - 1, -1, -1):
        variance = phase_var[t] = 1 / (passed[2 * t] + precision)
        shift = (passed[2 * t + 1] + information) * variance
        phase[t] += damping * (mean[t] + shift - phase[t])
        f2 += 1 - seen[2 * t] * variance + shift * (seen[2 * t + 1] - seen[2 * t] * shift)
        precision += seen[2 * t] + chain[3 if t == size - 1 else 2]
        share = coupling / (coupling + precision)
        precision, information = share * precision, share * (information + seen[2 * t + 1])
    return 0.5 * f2


@routine
def _update_bits(
    size: int, depth: int, unit: float, pattern: Pointer, knobs: tuple, memory: tuple, tables: tuple
) -> None:
    (
        r,
        h,
        prior,
        fields,
        bits,
        tails,
        mean,
        other_var,
        x,
        work,
        (phase, phase_var, level_slope, energy_slope),
    ) = memory
    temperature, mean_stretch, damping = knobs
    spectrum, coolness = at(work, 2 * size), 1 / temperature
    for i in range(depth):
        if i:
            _synthesise(size, memory, tables)
        for t in range(size):
            excess = 1 + phase[t] * phase[t] + phase_var[t] - mean_stretch
            work[2 * t] = r[2 * t] + phase[t] * r[2 * t + 1] - excess * x[2 * t]
            work[2 * t + 1] = r[2 * t + 1] - phase[t] * r[2 * t] - excess * x[2 * t + 1]
        transform(work, spectrum, size, tables, 1)
        for k in range(size):
            matched = times(h[2 * k], -h[2 * k + 1], spectrum[2 * k], spectrum[2 * k + 1])
            curvature = (h[2 * k] * h[2 * k] + h[2 * k + 1] * h[2 * k + 1]) * mean_stretch
            if pattern[4 * k + 3] and i == depth - 1:
                share = 1 / (curvature + temperature)
                mean[2 * k], mean[2 * k + 1], other_var[k] = (
                    matched[0] * share,
                    matched[1] * share,
                    temperature * share,
                )
            if not pattern[4 * k]:
                continue
            for axis in range(2):
                a, place = 2 * k + axis, 2 * (depth * k + i) + axis
                if i:
                    level_slope[a] *= bits[place - 2]
                    energy_slope[a] = unit * unit * (2 << depth - i) + energy_slope[a] * bits[place - 2]
                else:
                    level_slope[a], energy_slope[a] = splat(-unit), splat(0)
                slope = (
                    2 * (matched[1] if axis else matched[0]) * level_slope[a] - curvature * energy_slope[a]
                )
                fields[place] += damping * (slope * tails[place] * coolness - fields[place])
                new = simd.tanh(0.5 * prior[place] + fields[place])
                mean[a] += level_slope[a] * tails[place] * (new - bits[place])
                bits[place] = new


@kernel
def _detect(
    arrays: tuple,
    constants: tuple,
    fft: tuple,
    depth: int,
    unit: float,
    scratch: Array,
    start: int,
    stop: int,
) -> None:
    received, channel, noise_vars, priors, heats, steps, onces, llrs, phases, phase_vars, f2s = arrays
    size, tables = phases.shape[2], (simd.pointer(fft[0]), simd.pointer(fft[1]))
    count, r = 2 * depth * size, simd.vectors(scratch)
    h, mean, x, work = at(r, 2 * size), at(r, 4 * size), at(r, 6 * size), at(r, 8 * size)
    phase, phase_var, other_var = at(r, 12 * size), at(r, 13 * size), at(r, 14 * size)
    estimates = phase, phase_var, at(r, 15 * size), at(r, 17 * size)
    prior = at(r, 19 * size)
    fields, bits, tails, scalars = (
        at(prior, count),
        at(prior, 2 * count),
        at(prior, 3 * count),
        at(prior, 4 * count),
    )
    memory = r, h, prior, fields, bits, tails, mean, other_var, x, work, estimates
    lanes.fill(prior, count, 0.0)
    for first in range(start, stop, LANES):
        lanes.read(onces, first, stop, 0, at(scalars, 3))
        lanes.read(steps, first, stop, 0, at(scalars, 5))
        warm_start, llr_scale = scalars[3], scalars[4]
        warm = len(priors) > 0 and simd.positive_lanes(warm_start) != 0
        for symbol in range(phases.shape[1]):
            chain, phase_mean = simd.pointer(constants[0][symbol]), simd.pointer(constants[1][symbol])
            pattern = simd.pointer(constants[2][symbol])
            lanes.read(received, first, stop, symbol, r)
            lanes.read(channel, first, stop, symbol, h)
            lanes.read(noise_vars, first, stop, symbol, scalars)
            lanes.read(heats, first, stop, symbol, at(scalars, 1))
            if len(priors):
                lanes.read(priors, first, stop, symbol, prior)
            noise_var, heat = scalars[0], scalars[1]
            for i in range(count):
                fields[i], bits[i] = splat(0), simd.tanh(0.5 * warm_start * prior[i]) if warm else splat(0)
            for k in range(size):
                mean[2 * k], mean[2 * k + 1] = splat(pattern[4 * k + 1]), splat(pattern[4 * k + 2])
                other_var[k], phase[k] = splat(pattern[4 * k + 3]), splat(phase_mean[k])
            for step in range(0, steps.shape[2], 6):
                row = at(scalars, 5 + step)
                spread = _symbols(size, depth, unit, pattern, memory)
                _synthesise(size, memory, tables)
                weight = 2 / (row[2] * noise_var + row[3] * heat)
                scalars[2] = _update_phase(size, (chain, phase_mean), weight, spread, row[0], memory)
                misfit = stretch = splat(0)
                for t in range(size):
                    re = r[2 * t] - x[2 * t] + phase[t] * x[2 * t + 1]
                    im = r[2 * t + 1] - x[2 * t + 1] - phase[t] * x[2 * t]
                    misfit, stretch = misfit + re * re + im * im, stretch + phase[t] * phase[t] + phase_var[t]
                misfit = simd.minimum(maximum(misfit / size - noise_var, 0), MAX_MISFIT * heat)
                temperature = row[2] * noise_var + row[4] * heat + row[5] * misfit
                _update_bits(
                    size, depth, unit, pattern, (temperature, 1 + stretch / size, row[1]), memory, tables
                )
            for i in range(count):
                fields[i] = simd.clamp(2 * llr_scale * fields[i], LLR_LIMIT)
            lanes.write(fields, llrs, first, stop, symbol)
            lanes.write(phase, phases, first, stop, symbol)
            lanes.write(phase_var, phase_vars, first, stop, symbol)
            lanes.write(at(scalars, 2), f2s, first, stop, symbol)
