"""The classical detectors: phase from pilots, or from hard decisions."""

import math

import torch
from torch import Tensor, view_as_complex, view_as_real

from .._checks import check_int
from .._fourier import blur, fft, phasor, power
from ..link.grid import Grid
from ..link.oscillator import AR1, Oscillator
from ..link.qam import QAM
from .demapper import demap, polar
from .detector import Detector, Problem
from .modal import Gaussian, ModalPhase, along, cavity, linearise, project, spread

_PILOT_STEPS = 2  # Gauss-Newton steps after the common phase's closed form


class _ModalFit(Detector):
    """A weighted least-squares fit of the phase's modes to reference symbols, under the oscillator's prior
    and smoothed over the frame. The LLRs count the fit's error and the modes left out as noise."""

    def __init__(
        self,
        qam: QAM | int,
        grid: Grid | None,
        oscillator: Oscillator | None,
        rank: int | None,
        decisions: int,
    ) -> None:
        super().__init__(qam, grid)
        self.model = ModalPhase(oscillator or AR1(), self.grid, self.qam, rank, continuity=True)
        self.iterations = decisions

    def _detect(
        self, problem: Problem, memory: Tensor | None, call: int
    ) -> tuple[Tensor, Tensor, Tensor, None]:
        received, channel, noise_var, _, _, _, (data, known, hidden) = problem
        basis, tail = (table.to(noise_var.dtype) for table in (self.model.basis, self.model.tail))
        gain, rotation = polar(channel)
        noise = noise_var + blur(power(channel) + noise_var, tail)
        amplitudes = torch.zeros_like(noise[..., : self.model.rank])
        pilots = self.grid.has_pilots and self.grid.use_pilots
        if pilots:
            common = _unwrap((fft(received) * (channel * known).conj() / noise).sum(-1).angle())
            amplitudes = torch.cat(
                [(common[..., None] / basis[0, 0]).clamp(-30, 30), amplitudes[..., 1:]], -1
            )

        symbols, trust = known, (1 - hidden) * ~data
        spectrum, misfit = received, torch.zeros_like(noise_var)
        for step in range(-_PILOT_STEPS if pilots else -1, self.iterations):
            if step >= 0:
                symbols = torch.where(data, self.qam.nearest(spectrum / gain.clamp(min=1e-6)), known)
                trust = 1 - hidden
            precision = (2 * trust / (noise + misfit)).repeat_interleave(2, -1)
            shift = precision * view_as_real(gain * symbols).flatten(-2)
            axes, slopes = linearise(received * phasor(-amplitudes @ basis), rotation, basis)
            origin = axes - along(amplitudes, slopes)
            amplitudes, covariance = self._smooth(project(origin, slopes, precision, shift))
            # Each axis is judged by the fit to all the others, or a wrong decision would confirm itself.
            mean, doubt = cavity(
                origin + along(amplitudes, slopes), spread(covariance, slopes), precision, shift
            )
            spectrum, doubt = (
                view_as_complex(mean.unflatten(-1, (-1, 2))),
                doubt.unflatten(-1, (-1, 2)).sum(-1),
            )
            if step >= 0:  # wrong decisions leave more error than the fit expects
                excess = (power(spectrum - gain * symbols) - noise - doubt) * data
                misfit = (excess.sum(-1, keepdim=True) / data.sum(-1, keepdim=True).clamp(min=1)).clamp(min=0)
        llr = demap(self, problem, spectrum * rotation.conj(), noise + doubt + misfit)
        return llr, amplitudes @ basis, spread(covariance, basis) + tail.mean(), None

    def _smooth(self, seen: Gaussian) -> tuple[Tensor, Tensor]:
        each = [Gaussian(*parts) for parts in zip(*(x.unbind(1) for x in seen), strict=True)]
        sides = zip(each, self.model.messages(each, True), self.model.messages(each, False), strict=True)
        beliefs = [
            self.model.own(s, len(each), own.information).times(own).times(earlier).times(later)
            for s, (own, earlier, later) in enumerate(sides)
        ]
        return Gaussian(*(torch.stack(parts, 1) for parts in zip(*beliefs, strict=True))).moments()


class PilotDetector(_ModalFit):
    """Estimates the phase from pilots alone, de-rotates, and demaps.

    It minimises sum_k |F (r exp(-j U a))_k - h_k p_k|^2 / (N0 + interference_k) over the pilots p and the
    null subcarriers, plus the prior on a. This is a de-interference filter, so it works with isolated
    pilots. Symbols without pilots are interpolated from their neighbours.

    Args:
        qam: The constellation or its order.
        grid: It must have pilots.
        oscillator: By default, the paper's.
        taps: Inter-carrier taps on each side: U has 2 taps + 1 modes. 0 corrects the common phase alone.
    """

    def __init__(
        self, qam: QAM | int, grid: Grid, oscillator: Oscillator | None = None, taps: int = 0
    ) -> None:
        if not grid.has_pilots:
            raise ValueError("this detector needs a grid with pilots, such as grid=comb")
        super().__init__(qam, grid, oscillator, 2 * check_int("taps", taps, 0, 31) + 1, 0)


class DecisionDirectedDetector(_ModalFit):
    """Detects, fits the phase to the hard decisions as `PilotDetector` does to pilots, and repeats.

    It starts from the pilots where there are any.

    Args:
        qam: The constellation or its order.
        grid: By default, the paper's.
        oscillator: By default, the paper's.
        iterations: Rounds of decisions.
        rank: The number of modes. By default, as many as `EPDetector` takes.
    """

    def __init__(
        self,
        qam: QAM | int = 64,
        grid: Grid | None = None,
        oscillator: Oscillator | None = None,
        iterations: int = 5,
        rank: int | None = None,
    ) -> None:
        super().__init__(qam, grid, oscillator, rank, check_int("the detector's iterations", iterations))


def _unwrap(angles: Tensor) -> Tensor:
    jumps = torch.diff(angles, prepend=torch.zeros_like(angles[..., :1]))
    return angles - math.tau * (jumps / math.tau).round().cumsum(-1)
