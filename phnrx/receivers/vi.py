"""Sridharan and Lim's bit-level variational detector."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, view_as_complex, view_as_real
from torch.nn.functional import pad, softplus

from .._checks import check_int, check_positive, check_shape
from .._fourier import fft, ifft, phasor, power
from ..backend import fused_kernel
from ..coefficients import Coefficient, Coefficients
from ..ldpc.decoder import LLR_LIMIT
from ..link.grid import Grid
from ..link.oscillator import AR1, Oscillator
from ..link.phase_prior import HORIZON
from ..link.qam import QAM
from .demapper import demap
from .detector import Detector, Problem
from .smoother import fit_chain, smooth

STEP_COEFFICIENTS = ("phase_damping", "bit_damping", "noise_scale", "phase_heat", "bit_heat", "misfit_heat")
MAX_MISFIT = 4.0  # times the interference that the prior predicts
_HEATS = STEP_COEFFICIENTS[3:]
_FADE = 12.0  # the phase noise's power over N0 at which untempered weights count half


class Beliefs(NamedTuple):
    """The variational posterior Q, with batch axes [frames, symbols]."""

    fields: Tensor  # [K, ..., N, 2] t: half the extrinsic LLR of each bit, by axis
    bit_means: Tensor  # [K, ..., N, 2] b
    symbol_mean: Tensor  # [..., N] d
    symbol_var: Tensor  # [..., N] v
    phase_mean: Tensor  # [..., N] m
    phase_var: Tensor  # [..., N] diag(S)
    precision: Tensor  # [..., N] S^-1 - Phi^-1, which is diagonal
    f2: Tensor  # [...] F2, with the phase measured from its prior mean


class VIDetector(Detector):
    """Mean-field inference of bits and phase in r = (1 + j theta) F^H (h d) + n, one symbol at a time.

    From symbol means d and variances v, each iteration updates the phase and then the bit means b:

        x = F^H (h d)                       e = |x|^2 + mean(|h|^2 v)
        S = (Phi^-1 + (2/N0) diag(e))^-1    m = S ((2/N0) Im(r conj(x)) + Phi^-1 mu)
        w = 1 + m^2 + diag(S)               u = conj(h) F ((1 - j m) r - (w - mean(w)) x)
        t = (2 u dlevel/db - |h|^2 mean(w) denergy/db) / N0        b = tanh(prior / 2 + t)

    The bits go from the sign bit down, with x refreshed for each. The extrinsic LLR is 2 t. The cost is
    O(N log N) a symbol. Pilots are symbols with v = 0, and their common phase is taken out beforehand.

    Args:
        qam: The constellation or its order.
        grid: By default, the paper's.
        oscillator: Gives Phi. By default, the paper's. `AR1` and `Wiener` are used exactly, and other
            oscillators through an AR(1) fit.
        iterations: Iterations in each call.
        fallback: A symbol with F2 = (tr(Phi^-1 S) + m' Phi^-1 m) / 2 above `fallback` x N is demapped
            ignoring phase noise. F2 is near N / 2 when the estimate is right. None turns this off.
        phase_mean: mu in radians, [N] or [symbols, N]. By default, zero.
    """

    chains: Tensor
    phase_power: Tensor
    prior_mean: Tensor

    def __init__(
        self,
        qam: QAM | int = 64,
        grid: Grid | None = None,
        oscillator: Oscillator | None = None,
        iterations: int = 5,
        fallback: float | None = None,
        phase_mean: Tensor | None = None,
    ) -> None:
        super().__init__(qam, grid)
        self.iterations = steps = check_int("the detector's iterations", iterations, 1, 10_000)
        self.fallback = None if fallback is None else check_positive("fallback", fallback)
        prior, size = (oscillator or AR1()).prior(self.grid), self.grid.fft_size
        phase_mean = torch.zeros(size) if phase_mean is None else phase_mean
        check_shape("phase_mean", phase_mean, size)
        self.register_buffer("prior_mean", phase_mean.reshape(-1, size).double(), persistent=False)
        self.register_buffer("chains", fit_chain(prior), persistent=False)
        self.register_buffer("phase_power", prior.common_phase_var(HORIZON) + prior.leakage, persistent=False)
        self.leakage = prior.leakage
        self.coefficients = Coefficients(
            features=3,
            phase_damping=Coefficient(1.0, 0.0, 2.0, "damping", steps),
            bit_damping=Coefficient(1.0, 0.05, 2.0, "damping", steps, 0.5),
            noise_scale=Coefficient(1.0, 0.25, 8.0, "temperature", steps, 0.5),
            phase_heat=Coefficient(0.0, 0.0, 8.0, "temperature", steps, 0.5),
            bit_heat=Coefficient(0.0, 0.0, 8.0, "temperature", steps, 0.5),
            misfit_heat=Coefficient(0.0, 0.0, 8.0, "temperature", steps),
            warm_start=Coefficient(0.0, 0.0, 2.0, "scales", 1, 0.5),
            llr_scale=Coefficient(1.0, 0.1, 3.0, "scales", 1, 0.5),
        )

    def _detect(
        self, problem: Problem, memory: Tensor | None, call: int
    ) -> tuple[Tensor, Tensor, Tensor, None]:
        chain, mean, heat, steps, once = self._setting(problem, call)
        given = problem
        problem, turned = self._centre(problem, mean, heat)
        kernel = fused_kernel("receivers.vi", self.backend, *problem[:4], steps, once, mean)
        if kernel and kernel.supports(self.grid):
            llr, phase, phase_var, f2 = kernel.infer(self.qam, problem, chain, mean, heat, steps, once)
        else:
            beliefs = infer(self.qam, problem, chain, mean, heat, steps, once)
            llr = (2 * once[..., 1, None, None] * self.qam.by_symbol(beliefs.fields)).clamp(
                -LLR_LIMIT, LLR_LIMIT
            )
            phase, phase_var, f2 = beliefs.phase_mean, beliefs.phase_var, beliefs.f2
        phase = phase if turned is None else phase + turned
        if self.fallback is not None:
            lost = (f2 > self.fallback * self.grid.fft_size)[..., None]
            llr = torch.where(lost[..., None], demap(self, given, fft(given.received), given.noise_var), llr)
            phase = torch.where(lost, 0, phase)
            phase_var = torch.where(lost, heat / problem.signal.clamp(min=1e-12), phase_var)
        return llr, phase, phase_var, None

    def _setting(self, problem: Problem, call: int) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
        """The prior's chain and mean by symbol, the interference it predicts, and the coefficients."""
        like, symbols = problem.noise_var, problem.received.shape[1]
        if len(self.prior_mean) not in (1, symbols):
            raise ValueError(f"phase_mean has {len(self.prior_mean)} symbols, but received has {symbols}")
        rows = torch.arange(symbols, device=like.device).clamp(max=HORIZON - 1)
        variance = self.phase_power[rows, None].to(like.dtype)
        heat = variance * problem.signal
        learned, features = set(self.coefficients.weights), None
        if learned:
            features = describe(heat, like, variance, self.qam, tempered=not learned.isdisjoint(_HEATS))
        steps = self.coefficients.table(STEP_COEFFICIENTS, call, like, features)
        once = self.coefficients.table(("warm_start", "llr_scale"), call, like, features)
        if self.grid.has_pilots and self.grid.use_pilots:
            # With the data's means still at zero, the first phase update would fit the pilots to the data.
            steps = steps.clone()
            steps[..., 0, 0] = 0
        mean = self.prior_mean.to(like.dtype).expand(symbols, -1)
        return self.chains[rows].to(like.dtype), mean, heat, steps, once

    def _centre(self, problem: Problem, mean: Tensor, heat: Tensor) -> tuple[Problem, Tensor | None]:
        """De-rotate each symbol by its pilots' common phase, shrunk by the prior. Returns the angle."""
        if not (self.grid.has_pilots and self.grid.use_pilots):
            return problem, None
        pilots = problem.channel * problem.pattern.known
        product = (fft(problem.received * phasor(-mean)) * pilots.conj()).sum(-1, keepdim=True)
        strength = 2 * power(pilots).sum(-1, keepdim=True) * heat
        error = (problem.noise_var + self.leakage * problem.signal) * problem.signal
        turned = (product + 1e-12).angle() * strength / (strength + error).clamp(min=1e-30)
        return problem._replace(received=problem.received * phasor(-turned)), turned

    def free_energy(
        self, received: Tensor, channel: Tensor, noise_var: Tensor | float, prior: Tensor | None = None
    ) -> Tensor:
        """F = KL(Q || prior) - E_Q log p(r | bits, theta) after the last iteration: [..., symbols], in nats.

        It bounds -log p(r) from above. The arguments are those of a call.
        """
        problem = self._pose(received, channel, noise_var, prior, inspect=True)
        chain, mean, heat, *tables = self._setting(problem, 0)
        problem, _ = self._centre(problem, mean, heat)
        q = infer(self.qam, problem, chain, mean, heat, *tables)
        size, (data, _, hidden) = self.grid.fft_size, problem.pattern

        odds = torch.zeros_like(q.fields) if problem.prior is None else self.qam.by_axis(problem.prior)
        total, one = odds + 2 * q.fields, (1 + q.bit_means) / 2
        cross = (one * softplus(-x) + (1 - one) * softplus(x) for x in (odds, total))
        bits = (next(cross) - next(cross)).sum((0, -1)) * data
        pilots = hidden * (power(q.symbol_mean) + q.symbol_var - 1 - q.symbol_var.clamp(min=1e-30).log())

        zeros = torch.zeros_like(q.precision)
        posterior, alone = (smooth(chain, x, zeros, log_det=True).log_det for x in (q.precision, zeros))
        assert posterior is not None and alone is not None
        phase = q.f2 + (posterior - alone - size) / 2

        signal = ifft(problem.channel * q.symbol_mean)
        spread = (power(problem.channel) * q.symbol_var).mean(-1, keepdim=True)
        error = power(problem.received - signal - 1j * q.phase_mean * signal) + q.phase_var * power(signal)
        error = error + (1 + q.phase_mean.square() + q.phase_var) * spread
        fit = error / problem.noise_var + (math.pi * problem.noise_var * problem.scale).log()
        return (phase + (bits + pilots + fit).sum(-1)).reshape(received.shape[:-1])


def describe(heat: Tensor, noise_var: Tensor, variance: Tensor, qam: QAM, tempered: bool) -> Tensor:
    """Each frame's features: 1, and the phase noise against thermal noise and QAM spacing, in (-1, 1).

    Unless `tempered`, they fade to 0 where phase noise swamps thermal noise. The iterations are chaotic
    there, and the larger steps that pay elsewhere make them worse.
    """
    ratios = (heat / noise_var).mean((1, 2)), (variance.mean() * qam.order).expand(len(heat))
    ratio = torch.stack(ratios, -1).detach()
    features = pad((ratio - 1) / (ratio + 1), (1, 0), value=1.0)
    return features if tempered else features / (1 + (ratio[:, :1] / _FADE) ** 4)


def infer(
    qam: QAM, problem: Problem, chain: Tensor, mean: Tensor, heat: Tensor, steps: Tensor, once: Tensor
) -> Beliefs:
    """The definition of the detector.

    Args:
        qam: The constellation.
        problem: The input.
        chain: Phi^-1 of each symbol, [symbols, 4].
        mean: mu, [symbols, N].
        heat: The phase's variance times the signal's power, [frames, symbols, 1].
        steps: `STEP_COEFFICIENTS`, [..., iterations, 6].
        once: warm_start and llr_scale, [..., 1, 2].
    """
    received, channel, noise_var, prior, _, _, (data, known, hidden) = problem
    gain, depth, unit = power(channel), qam.axis_bits, qam.half_spacing
    fields = [gain.new_zeros(*gain.shape, 2)] * depth
    leanings = tuple(fields) if prior is None else (qam.by_axis(prior) / 2).contiguous().unbind()
    bits = [(once[..., 0, None, None] * leaning).tanh() for leaning in leanings]
    other_mean, other_var = known, hidden  # of the subcarriers without data
    phase_mean = mean

    def symbols() -> tuple[Tensor, Tensor]:
        level, variance = _moments(bits, unit)
        return torch.where(data, view_as_complex(level), other_mean), torch.where(data, variance, other_var)

    for row in steps.unbind(-2):
        phase_damping, bit_damping, noise_scale, phase_heat, bit_heat, misfit_heat = row[
            ..., None, None
        ].unbind(-3)
        symbol_mean, symbol_var = symbols()
        signal = ifft(channel * symbol_mean)

        weight = 2 / (noise_scale * noise_var + phase_heat * heat)
        precision = weight * (power(signal) + (gain * symbol_var).mean(-1, keepdim=True))
        information = weight * (received * signal.conj()).imag - precision * mean
        shift, phase_var, _ = smooth(chain, precision, information)
        phase_mean = phase_mean + phase_damping * (mean + shift - phase_mean)

        misfit = power(received - signal - 1j * phase_mean * signal).mean(-1, keepdim=True) - noise_var
        misfit = misfit.clamp(min=0).minimum(MAX_MISFIT * heat)
        temperature = noise_scale * noise_var + bit_heat * heat + misfit_heat * misfit
        stretch = 1 + phase_mean.square() + phase_var
        mean_stretch = stretch.mean(-1, keepdim=True)
        derotated, curvature = received - 1j * phase_mean * received, gain * mean_stretch

        tails = _tails(bits)
        level_slope, energy_slope = torch.full_like(bits[0], -unit), torch.zeros_like(bits[0])
        for i in range(depth):
            if i:
                signal = ifft(channel * symbol_mean)
                level_slope = level_slope * bits[i - 1]
                energy_slope = unit**2 * 2 ** (depth - i + 1) + energy_slope * bits[i - 1]
            matched = channel.conj() * fft(derotated - (stretch - mean_stretch) * signal)
            slope = 2 * view_as_real(matched) * level_slope - curvature[..., None] * energy_slope
            fields[i] = fields[i].lerp(slope * tails[i] / temperature[..., None], bit_damping[..., None])
            old, bits[i] = bits[i], (leanings[i] + fields[i]).tanh()
            symbol_mean = symbol_mean + data * view_as_complex(level_slope * tails[i] * (bits[i] - old))
        other_mean = known + hidden * matched / (curvature + temperature)
        other_var = hidden * temperature / (curvature + temperature)

    # Phi^-1 S = I - diag(precision) S, and Phi^-1 shift = information - precision shift.
    f2 = (1 - precision * phase_var + shift * (information - precision * shift)).sum(-1) / 2
    return Beliefs(torch.stack(fields), torch.stack(bits), *symbols(), phase_mean, phase_var, precision, f2)


def _tails(bits: list[Tensor]) -> list[Tensor]:
    """g_i = 2^(K-1-i) + b_(i+1) g_(i+1), so that level = -A b_0 g_0."""
    tails = [torch.ones_like(bits[0])]
    for power_of_two, bit in enumerate(reversed(bits[1:]), 1):
        tails.insert(0, 2**power_of_two + bit * tails[0])
    return tails


def _moments(bits: list[Tensor], unit: float) -> tuple[Tensor, Tensor]:
    """The mean level on each axis, and the symbol's variance."""
    tails, energy = _tails(bits), torch.ones_like(bits[0])
    for power_of_two, tail in enumerate(reversed(tails[:-1]), 1):
        energy = energy + 2 ** (power_of_two + 1) * tail - 4**power_of_two
    level = -unit * bits[0] * tails[0]
    return level, (unit**2 * energy - level.square()).sum(-1).clamp(min=0)
