"""The expectation-propagation detector."""

from typing import NamedTuple

import torch
from torch import Tensor, view_as_complex, view_as_real

from .._checks import check_flag, check_int
from .._fourier import blur, fft, ifft, phasor, power
from ..backend import fused_kernel
from ..coefficients import Coefficient, Coefficients
from ..ldpc.decoder import LLR_LIMIT
from ..link.grid import Grid, Pattern
from ..link.oscillator import AR1, Oscillator
from ..link.qam import QAM
from .demapper import polar
from .detector import Detector, Problem
from .modal import Gaussian, ModalPhase, along, cavity, linearise, project, spread

STEP_COEFFICIENTS = ("site_damping", "tail_damping", "noise_scale", "doubt_scale")
# Starting hypotheses for the common phase, call by call, in standard deviations of its prior.
HYPOTHESES = (0.0, 1.9, -1.9, 0.0, 3.0, -3.0)
PIN = 4.0  # a hypothesis's precision, relative to the prior's
FREE_STEPS = 2  # the last iterations of a start, which run without the hypothesis
LEAST_KEPT = 0.15  # of the positive curvatures, when the negative ones are taken out
_FLOOR = 0.05, 0.5  # N0 is raised to the lesser of these shares of the squared half spacing and of the tail


class Track(NamedTuple):
    """One symbol's estimate, from which iterations can resume. The batch axis is frames."""

    amplitudes: Tensor  # [K] a
    tail: Tensor  # [N] the tail's mean
    tail_noise: Tensor  # [N] the variance that its error adds to each axis of a subcarrier
    echo: Tensor  # [2 N] how far each axis has pulled the tail towards itself
    site_precision: Tensor  # [2 N] lambda
    site_shift: Tensor  # [2 N] eta


class Outcome(NamedTuple):
    """What a run of iterations leaves for one symbol."""

    llr: Tensor
    phase: Tensor
    phase_var: Tensor
    memory: Tensor  # `seen`, then the `Track`, flattened
    score: Tensor  # the log probability of each axis given all the others, summed


class _Symbol(NamedTuple):
    received: Tensor
    gain: Tensor  # [N, 1]
    rotation: Tensor
    energy: Tensor  # [N] |h|^2 + N0
    noise_var: Tensor
    prior: Tensor | None
    pattern: Pattern


class EPDetector(Detector):
    """Expectation propagation over the phase, which keeps its uncertainty and needs no pilots.

    The phase is theta = U a + b. U holds the common phase and the leading eigenvectors of the oscillator's
    covariance, and a has a full Gaussian posterior, chained from symbol to symbol. The tail b is diagonal
    in frequency. Each real axis of z = (conj(h) / |h|) F (r exp(-j theta)) has a site (lambda, eta):

        G = dz/da      C = (P + G diag(lambda) G')^-1      a = C (p + G (eta - lambda (z - G' a)))
        cavity mean m and variance s of each axis;  T = s + N0 / 2 + the tail's error
        weights ~ prior(level) exp(-(m - |h| level)^2 / (2 T)), with mean e and variance w
        g1 = (e - m) / T      g2 = (1 - w / T) / T
        lambda -> g2 / (1 - s g2)      eta -> lambda m + g1 (1 + s lambda)

    (P, p) is the prior from the neighbouring symbols. Given a `state`, each symbol both resumes and starts
    afresh from a new hypothesis for its common phase, and keeps the run that predicts its axes better.
    An iteration costs O(K N (K + log N)) a symbol.

    Args:
        qam: The constellation or its order.
        grid: By default, the paper's.
        oscillator: By default, the paper's. Any oscillator is used with its own covariance.
        iterations: Iterations of a fresh start.
        resumed_iterations: Iterations of a resumed run.
        rank: K. By default from 4 to 16, by the phase noise's strength against the QAM spacing.
        continuity: Whether the symbols of a frame are consecutive, and so inform each other.
        hypotheses: Whether later calls start away from the prior's common phase too.
    """

    def __init__(
        self,
        qam: QAM | int = 64,
        grid: Grid | None = None,
        oscillator: Oscillator | None = None,
        iterations: int = 6,
        resumed_iterations: int = 2,
        rank: int | None = None,
        continuity: bool = True,
        hypotheses: bool = True,
    ) -> None:
        super().__init__(qam, grid)
        self.iterations = check_int("the detector's iterations", iterations, 1, 10_000)
        self.resumed_iterations = check_int("resumed_iterations", resumed_iterations, 1, 10_000)
        self.hypotheses = check_flag("hypotheses", hypotheses)
        self.model = ModalPhase(oscillator or AR1(), self.grid, self.qam, rank, continuity)
        steps = self.iterations + self.resumed_iterations
        self.coefficients = Coefficients(
            site_damping=Coefficient(0.7, 0.05, 1.0, "damping", steps, 0.5),
            tail_damping=Coefficient(0.5, 0.05, 1.0, "damping", steps, 0.25),
            noise_scale=Coefficient(1.0, 0.5, 4.0, "temperature", steps, 0.25),
            doubt_scale=Coefficient(1.0, 0.1, 4.0, "temperature", steps, 0.5),
            llr_scale=Coefficient(1.0, 0.25, 3.0, "scales", 1, 0.25),
        )

    def _detect(
        self, problem: Problem, memory: Tensor | None, call: int
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        like = problem.noise_var
        # Far above the SNR that the constellation needs, EP would trust its first decisions too much.
        floor = (_FLOOR[1] * self.model.tail.mean()).clamp(max=_FLOOR[0] * self.qam.half_spacing**2)
        problem = problem._replace(noise_var=like.maximum(floor.to(like.dtype) * problem.signal))
        steps = self.coefficients.table(STEP_COEFFICIENTS, call, like)
        offset = HYPOTHESES[call % len(HYPOTHESES)] * (self.hypotheses and memory is not None)
        kernel = fused_kernel("receivers.ep", self.backend, *problem[:4], memory, steps)
        run = kernel.infer if kernel and kernel.supports(self.grid) and steps.ndim == 2 else infer
        llr, phase, phase_var, memory = run(
            self.qam, self.model, problem, memory, steps, self.iterations, offset
        )
        if "llr_scale" in self.coefficients.weights:
            llr = (self.coefficients("llr_scale", call, like)[..., None, None] * llr).clamp(
                -LLR_LIMIT, LLR_LIMIT
            )
        return llr, phase, phase_var, memory


def memory_sizes(rank: int, size: int) -> list[int]:
    """The parts of a symbol's memory: what it has seen, as a `Gaussian`, then its `Track`."""
    return [rank * rank, rank, rank, size, size, 2 * size, 2 * size, 2 * size]


def infer(
    qam: QAM,
    model: ModalPhase,
    problem: Problem,
    memory: Tensor | None,
    steps: Tensor,
    fresh: int,
    offset: float,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The definition of the detector: the LLRs, the phase, its variance and the new memory.

    `steps` [..., iterations, 4] has `STEP_COEFFICIENTS` for the `fresh` iterations of a start, then for those
    of a resumed run. `offset` is the start's hypothesis.
    """
    (frames, symbols, size), like = problem.received.shape, problem.noise_var
    sizes = memory_sizes(model.rank, size)

    def unpack(flat: Tensor) -> tuple[Gaussian, Track]:
        precision, information, *track = flat.split(sizes, -1)
        return Gaussian(precision.unflatten(-1, (model.rank, model.rank)), information), Track(*track)

    past = [
        unpack(flat)
        for flat in (like.new_zeros(frames, symbols, sum(sizes)) if memory is None else memory).unbind(1)
    ]
    from_later = model.messages([seen for seen, _ in past], forward=False)
    gain, rotation = polar(problem.channel)
    priors = None if problem.prior is None else qam.by_axis(problem.prior.clamp(-LLR_LIMIT, LLR_LIMIT))
    from_earlier, outcomes = from_later[-1], []
    for s in range(symbols):
        symbol = _Symbol(
            problem.received[:, s],
            gain[:, s, :, None],
            rotation[:, s],
            power(problem.channel[:, s]) + like[:, s],
            like[:, s],
            None if priors is None else priors[:, :, s],
            Pattern(*(x[s] for x in problem.pattern)),
        )
        before = model.own(s, symbols, like).times(from_earlier)
        belief = before.times(from_later[s])
        outcome = _run(qam, model, symbol, belief, None, steps[..., :fresh, :], offset)
        if memory is not None:
            resumed = _run(qam, model, symbol, belief, past[s][1], steps[..., fresh:, :], 0.0)
            better = outcome.score > resumed.score
            outcome = Outcome(
                *(
                    x.where(better.view(-1, *[1] * (x.ndim - 1)), y)
                    for x, y in zip(outcome, resumed, strict=True)
                )
            )
        outcomes.append(outcome)
        from_earlier = model.send(before.times(unpack(outcome.memory)[0]), forward=True)
    llr, phase, phase_var, memory, _ = (torch.stack(parts, 1) for parts in zip(*outcomes, strict=True))
    return llr, phase, phase_var, memory


def _run(
    qam: QAM,
    model: ModalPhase,
    symbol: _Symbol,
    belief: Gaussian,
    track: Track | None,
    steps: Tensor,
    offset: float,
) -> Outcome:
    """Iterate on one symbol under the prior `belief`, from `track` or afresh."""
    received, _, rotation, energy, noise_var, prior, _ = symbol
    basis, spectrum = model.basis.to(energy.dtype), model.tail.to(energy.dtype)
    pinned = belief
    if track is None:
        if offset:
            mean, covariance = belief.moments()
            first = torch.eye(model.rank, dtype=mean.dtype, device=mean.device)[0]
            weight = PIN / covariance[:, 0, :1] * first
            target = mean[:, :1] + offset * covariance[:, 0, :1].sqrt()
            pinned = belief.times(Gaussian(weight.diag_embed(), weight * target))
        zeros = energy.new_zeros(len(energy), 2 * energy.shape[1])
        track = Track(
            pinned.moments()[0], torch.zeros_like(energy), blur(energy, spectrum) / 2, zeros, zeros, zeros
        )
    amplitudes, tail, tail_noise, echo, site_precision, site_shift = track

    for step, row in enumerate(steps.unbind(-2)):
        site_damping, tail_damping, noise_scale, doubt_scale = row.split(1, -1)
        derotated = received * phasor(-(amplitudes @ basis + tail))
        axes, slopes = linearise(derotated, rotation, basis)
        origin = axes - echo - along(amplitudes, slopes)
        seen = project(origin, slopes, site_precision, site_shift)
        amplitudes, covariance = (
            (pinned if step < steps.shape[-2] - FREE_STEPS else belief).times(seen).moments()
        )
        mean, doubt = cavity(
            origin + along(amplitudes, slopes), spread(covariance, slopes), site_precision, site_shift
        )
        doubt = doubt_scale * doubt
        total = doubt + (noise_scale * noise_var / 2 + tail_noise).repeat_interleave(2, -1)

        log_weights, g1, g2, score = _match(
            qam, symbol, mean.unflatten(-1, (-1, 2)), total.unflatten(-1, (-1, 2))
        )
        precision = g2 / (1 - doubt * g2).clamp(min=1e-3)
        site_precision = site_precision.lerp(precision, site_damping)
        site_shift = site_shift.lerp(precision * mean + g1 * (1 + doubt * precision), site_damping)

        # The tail takes a step of approximate message passing, one frequency at a time.
        pairs = g1.unflatten(-1, (-1, 2))
        gradient = (ifft(rotation.conj() * view_as_complex(pairs)).conj() * derotated).imag
        curvature = ifft(fft(g2.unflatten(-1, (-1, 2)).mean(-1)).conj().mul(fft(energy)).real).real
        curvature = (curvature * energy.shape[-1] ** -0.5).clamp(min=0)
        tail_var = spectrum / (1 + spectrum * curvature)
        new_noise = blur(energy, tail_var) / 2
        tail = tail.lerp(ifft(tail_var * (curvature * fft(tail) + fft(gradient))).real, tail_damping)
        echo = echo.lerp((new_noise[..., None] * pairs).flatten(-2), tail_damping)
        tail_noise = tail_noise.lerp(new_noise, tail_damping)

    parts = (
        seen.precision.flatten(1),
        seen.information,
        amplitudes,
        tail,
        tail_noise,
        echo,
        site_precision,
        site_shift,
    )
    phase_var = spread(covariance, basis) + tail_var.mean(-1, keepdim=True)
    llr = qam.by_symbol(qam.bit_llrs(log_weights, prior))
    return Outcome(llr, amplitudes @ basis + tail, phase_var, torch.cat(parts, -1), score)


def _match(qam: QAM, symbol: _Symbol, mean: Tensor, total: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The levels' log weights, the slope g1 and curvature g2 of each axis's log evidence, and its sum."""
    gain, (data, known, hidden) = symbol.gain, symbol.pattern
    log_weights = qam.log_weights(mean, gain, total, symbol.prior)
    best = log_weights.detach().amax(0)
    weights = (log_weights - best).clamp(min=-60).exp()
    mass, levels = weights.sum(0), qam.levels.to(mean.dtype).view(-1, 1, 1, 1)
    level = (weights * levels).sum(0) / mass
    variance = gain.square() * (weights * (levels - level).square()).sum(0) / mass
    g1, g2 = (gain * level - mean) / total, (1 - variance / total) / total
    evidence = best + mass.log() - total.log() / 2

    # Pilots, hidden pilots and null subcarriers are Gaussian, with a variance of 0 or 1.
    data, wider = data[:, None], total + gain.square() * hidden[:, None] / 2
    miss = gain * view_as_real(known) - mean
    g1, g2 = g1.where(data, miss / wider).flatten(-2), g2.where(data, 1 / wider).flatten(-2)
    evidence = evidence.where(data, -(miss.square() / wider + wider.log()) / 2)

    # Negative curvatures would make the posterior improper, so the positive ones absorb them.
    positive = g2.clamp(min=0)
    kept = (g2.sum(-1, keepdim=True) / positive.sum(-1, keepdim=True).clamp(min=1e-9)).clamp(min=LEAST_KEPT)
    return log_weights, g1, kept * positive, evidence.sum((1, 2)).detach()
