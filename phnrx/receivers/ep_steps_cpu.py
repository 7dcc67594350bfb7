"""One symbol's iterations in the EP kernel. `ep._run` is their definition, and has the same names."""

from typing import NamedTuple

from .. import _simd as simd
from .._jit import inline, routine
from .._simd import Pointer, Vector, at, maximum, splat
from . import gaussian_cpu as gaussian
from . import lanes_cpu as lanes
from .ep import FREE_STEPS, LEAST_KEPT, PIN
from .lanes_cpu import times, transform


class Model(NamedTuple):
    size: int
    rank: int
    depth: int
    basis: Pointer
    spectrum: Pointer
    levels: Pointer
    fft: tuple


class Work(NamedTuple):
    """One symbol's input, then room. Lengths are in vectors."""

    received: Pointer  # 2 N
    rotation: Pointer  # 2 N
    gain: Pointer  # N
    energy: Pointer  # 2 N: the spectrum of |h|^2 + N0
    prior: Pointer  # N x bits
    derotated: Pointer  # 2 N
    a: Pointer  # 2 N each, for transforms
    b: Pointer
    c: Pointer
    mean: Pointer  # 2 N each, one for each axis
    doubt: Pointer
    g1: Pointer
    g2: Pointer
    slopes: Pointer  # 2 N x K
    weights: Pointer  # 32
    small: Pointer  # 3 Gaussians


@inline
def _track(model: Model, memory: Pointer) -> tuple:
    amplitudes = at(memory, model.rank * (model.rank + 1))
    tail, size = at(amplitudes, model.rank), model.size
    return amplitudes, tail, at(tail, size), at(tail, 2 * size), at(tail, 4 * size), at(tail, 6 * size)


@inline
def _phase(model: Model, amplitudes: Pointer, tail: Pointer, t: int) -> Vector:
    phase = tail[t]
    for i in range(model.rank):
        phase += amplitudes[i] * model.basis[i * model.size + t]
    return phase


@routine
def _linearise(model: Model, work: Work, memory: Pointer) -> None:
    """Set `derotated`, the slopes, and in `mean` the origin."""
    size, rank, x, y = model.size, model.rank, work.derotated, work.b
    amplitudes, tail, _, echo, _, _ = _track(model, memory)
    for t in range(size):
        cos, sin = simd.cos_sin(_phase(model, amplitudes, tail, t))
        x[2 * t], x[2 * t + 1] = times(work.received[2 * t], work.received[2 * t + 1], cos, -sin)
    transform(x, y, size, model.fft, 1)
    for k in range(0, 2 * size, 2):  # the first mode is constant, so its slope follows from z
        re, im = times(work.rotation[k], work.rotation[k + 1], y[k], y[k + 1])
        work.slopes[k * rank], work.slopes[(k + 1) * rank] = im * model.basis[0], -re * model.basis[0]
        work.mean[k] = re - echo[k] - amplitudes[0] * work.slopes[k * rank]
        work.mean[k + 1] = im - echo[k + 1] - amplitudes[0] * work.slopes[(k + 1) * rank]
    for i in range(1, rank):
        for t in range(size):
            value = model.basis[i * size + t]
            work.a[2 * t], work.a[2 * t + 1] = x[2 * t] * value, x[2 * t + 1] * value
        transform(work.a, y, size, model.fft, 1)
        for k in range(0, 2 * size, 2):
            re, im = times(work.rotation[k], work.rotation[k + 1], y[k + 1], -y[k])
            work.slopes[k * rank + i], work.slopes[(k + 1) * rank + i] = re, im
            work.mean[k] -= amplitudes[i] * re
            work.mean[k + 1] -= amplitudes[i] * im


@routine
def _match(
    model: Model,
    work: Work,
    memory: Pointer,
    pattern: Pointer,
    noise: Vector,
    row: Pointer,
    llr: Pointer,
    last: bool,
) -> Vector:
    """Form each axis's cavity, and move its site. The last iteration also gives the LLRs and the score."""
    rank, depth, weights, levels = model.rank, model.depth, work.weights, model.levels
    amplitudes, _, tail_noise, _, site_precision, site_shift = _track(model, memory)
    score = both = positive = splat(0)
    for axis in range(2 * model.size):
        k, slopes, mean = axis // 2, at(work.slopes, axis * rank), work.mean[axis]
        for i in range(rank):
            mean += amplitudes[i] * slopes[i]
        variance = gaussian.variance_along(work.small, rank, slopes)
        boost = 1 / maximum(1 - variance * site_precision[axis], 0.05)
        work.mean[axis], work.doubt[axis] = (
            (mean - variance * site_shift[axis]) * boost,
            row[3] * variance * boost,
        )
    for axis in range(2 * model.size):
        k, mean = axis // 2, work.mean[axis]
        gain, bit = work.gain[k], 2 * depth * k + axis % 2
        sharp = 1 / (
            work.doubt[axis] + row[2] * noise + tail_noise[k] + gain * gain * (0.5 * pattern[4 * k + 3])
        )
        if pattern[4 * k]:
            lanes.level_priors(at(work.prior, bit), depth, weights)
            evidence = lanes.level_weights(mean, gain, sharp, levels, 1 << depth, weights)
            mass = level = variance = splat(0)
            for label in range(1 << depth):
                mass, level = mass + weights[label], level + weights[label] * levels[label]
            level /= mass
            for label in range(1 << depth):
                variance += weights[label] * (levels[label] - level) * (levels[label] - level)
            g1, g2 = (gain * level - mean) * sharp, (1 - gain * gain * variance / mass * sharp) * sharp
            if last:
                score += evidence + 0.5 * simd.log_ratio(mass * mass * sharp, splat(1))
                lanes.bit_llrs(weights, at(work.prior, bit), depth, at(llr, bit))
        else:
            miss = gain * pattern[4 * k + 1 + axis % 2] - mean
            g1, g2 = miss * sharp, sharp
            score += 0.5 * (simd.log_ratio(sharp, splat(1)) - miss * g1)
            for i in range(depth):
                llr[bit + 2 * i] = splat(0)
        work.g1[axis], work.g2[axis] = g1, maximum(g2, 0)
        both, positive = both + g2, positive + maximum(g2, 0)
    kept = maximum(both / maximum(positive, 1e-9), LEAST_KEPT)
    for axis in range(2 * model.size):
        g2 = work.g2[axis] = kept * work.g2[axis]
        precision = g2 / maximum(1 - work.doubt[axis] * g2, 1e-3)
        shift = precision * work.mean[axis] + work.g1[axis] * (1 + work.doubt[axis] * precision)
        site_precision[axis] += row[0] * (precision - site_precision[axis])
        site_shift[axis] += row[0] * (shift - site_shift[axis])
    return score


@routine
def _blur(model: Model, work: Work, correlate: bool) -> None:
    """From real values in `a`, their convolution with the energy, or their even correlation, in `a` again."""
    a, b, energy = work.a, work.b, work.energy
    transform(a, b, model.size, model.fft, 1)
    for k in range(0, 2 * model.size, 2):
        if correlate:
            b[k], b[k + 1] = b[k] * energy[k] + b[k + 1] * energy[k + 1], splat(0)
        else:
            b[k], b[k + 1] = times(b[k], b[k + 1], energy[k], energy[k + 1])
    transform(b, a, model.size, model.fft, -1)
    scale = splat(model.size**-0.5)
    for k in range(0, 2 * model.size, 2):
        a[k], a[k + 1] = maximum(a[k] * scale, 0), splat(0)


@routine
def _update_tail(model: Model, work: Work, memory: Pointer, damping: float) -> Vector:
    """Returns the tail's variance. Two real transforms share one complex one."""
    size, a, b, c, x = model.size, work.a, work.b, work.c, work.derotated
    _, tail, tail_noise, echo, _, _ = _track(model, memory)
    for k in range(0, 2 * size, 2):
        a[k], a[k + 1] = times(work.rotation[k], -work.rotation[k + 1], work.g1[k], work.g1[k + 1])
    transform(a, b, size, model.fft, -1)
    for t in range(size):
        a[2 * t], a[2 * t + 1] = tail[t], b[2 * t] * x[2 * t + 1] - b[2 * t + 1] * x[2 * t]
    transform(a, c, size, model.fft, 1)  # F tail + j F gradient
    for k in range(0, 2 * size, 2):
        a[k], a[k + 1] = 0.5 * (work.g2[k] + work.g2[k + 1]), splat(0)
    _blur(model, work, bool(1))
    total = splat(0)
    for f in range(size):
        curvature = a[2 * f]
        variance = a[2 * f] = model.spectrum[f] / (1 + model.spectrum[f] * curvature)
        # In time, the real part of (curvature - j) c is that of curvature F tail + F gradient.
        c[2 * f], c[2 * f + 1] = times(variance * curvature, -variance, c[2 * f], c[2 * f + 1])
        total += variance
    _blur(model, work, bool(0))
    transform(c, b, size, model.fft, -1)
    for k in range(size):
        noise = 0.5 * a[2 * k]
        tail[k] += damping * (b[2 * k] - tail[k])
        tail_noise[k] += damping * (noise - tail_noise[k])
        for axis in range(2 * k, 2 * k + 2):
            echo[axis] += damping * (noise * work.g1[axis] - echo[axis])
    return total / size


@routine
def start_afresh(
    model: Model, work: Work, belief: Pointer, pinned: Pointer, offset: float, memory: Pointer
) -> None:
    rank, size, root = model.rank, model.size, work.small
    amplitudes, tail, tail_noise, _, _, _ = _track(model, memory)
    for i in range(rank * (rank + 1)):
        pinned[i] = belief[i]
    if offset:
        gaussian.factor(belief, rank, root)
        variance = splat(0)
        for i in range(rank):
            variance += root[i * rank] * root[i * rank]
        pinned[0] += PIN / variance
        pinned[rank * rank] += PIN / variance * (root[rank * rank] + offset * simd.sqrt(variance))
    gaussian.factor(pinned, rank, root)
    for i in range(rank):
        amplitudes[i] = root[rank * rank + i]
    lanes.fill(tail, 8 * size, 0.0)
    for f in range(size):
        work.a[2 * f], work.a[2 * f + 1] = splat(model.spectrum[f]), splat(0)
    _blur(model, work, bool(0))
    for k in range(size):
        tail_noise[k] = 0.5 * work.a[2 * k]


@routine
def iterate(
    model: Model,
    work: Work,
    priors: tuple,
    pattern: Pointer,
    noise: Vector,
    rows: Pointer,
    steps: int,
    memory: Pointer,
) -> Vector:
    """Iterate on `memory`, after which come the LLRs, the phase and its variance. Returns the score."""
    size, rank, posterior = model.size, model.rank, at(work.small, model.rank * (model.rank + 1))
    amplitudes, tail, _, _, site_precision, site_shift = _track(model, memory)
    llr = at(tail, 8 * size)
    score = tail_var = splat(0)
    for step in range(steps):
        _linearise(model, work, memory)
        gaussian.project(work.slopes, work.mean, (site_precision, site_shift), rank, 2 * size, memory)
        gaussian.add(priors[0] if step < steps - FREE_STEPS else priors[1], memory, rank, posterior)
        gaussian.factor(posterior, rank, work.small)
        for i in range(rank):
            amplitudes[i] = work.small[rank * rank + i]
        score = _match(model, work, memory, pattern, noise, at(rows, 4 * step), llr, step == steps - 1)
        tail_var = _update_tail(model, work, memory, rows[4 * step + 1])
    phase = at(llr, 2 * model.depth * size)
    for t in range(size):
        for i in range(rank):
            posterior[i] = splat(model.basis[i * size + t])
        phase[t] = _phase(model, amplitudes, tail, t)
        phase[size + t] = gaussian.variance_along(work.small, rank, posterior) + tail_var
    return score
