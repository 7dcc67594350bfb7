"""A detector of your own, in the turbo loop.

    python own_detector.py
    phnrx-eval oscillator.rms_deg=6 +receivers.mine.detector._target_=own_detector.CommonPhaseSearch

The second line works from this file's folder.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

import phnrx


class Output(NamedTuple):
    llr: Tensor
    phase: Tensor


class CommonPhaseSearch(nn.Module):
    """Tries a row of common phases, and demaps with the one that lands closest to the constellation.

    phnrx passes `qam`, `grid` and `oscillator` to a constructor that names them.
    """

    angles: Tensor

    def __init__(self, qam: phnrx.QAM, grid: phnrx.Grid, oscillator: phnrx.Oscillator) -> None:
        super().__init__()
        prior = oscillator.prior(grid)
        self.qam, self.demapper, self.leakage = qam, phnrx.Demapper(qam, grid), prior.leakage
        reach = 3 * math.sqrt(prior.common_phase_var()[0])
        self.register_buffer("angles", torch.linspace(-reach, reach, 25), persistent=False)

    def forward(
        self, received: Tensor, channel: Tensor, noise_var: Tensor, prior: Tensor | None = None
    ) -> Output:
        """The loop passes [frames, symbols, N] twice, [frames, symbols], and [frames, symbols, N, bits]."""
        spectrum = torch.fft.fft(received, norm="ortho")
        misses = []
        for angle in self.angles:
            turned = spectrum * torch.exp(-1j * angle)
            misses.append((turned - channel * self.qam.nearest(turned / channel)).abs().square().nansum(-1))
        phase = self.angles[torch.stack(misses).argmin(0)][..., None]
        # The phase also moves within a symbol, and that interference counts as noise.
        noise_var = noise_var + self.leakage * channel.abs().square().mean(-1)
        return Output(self.demapper(received * torch.exp(-1j * phase), channel, noise_var, prior).llr, phase)


def main() -> dict[str, int]:
    link = phnrx.Link(oscillator=phnrx.AR1(rms_deg=6))
    frames = link(256, 24.0, torch.Generator().manual_seed(0))
    detector = CommonPhaseSearch(link.qam, link.grid, link.phase_noise)
    receivers = {
        "ignore_phase_noise": phnrx.build_receiver("ignore_phase_noise", link),
        "mine": phnrx.TurboReceiver(detector, link.interleaver, phnrx.BPDecoder(link.code, 6), iterations=3),
        "ep_turbo": phnrx.build_receiver("ep_turbo", link),
    }
    decoded = {name: receiver(*frames.observed).bits for name, receiver in receivers.items()}
    return {name: int((bits != frames.bits).any(1).sum()) for name, bits in decoded.items()}


if __name__ == "__main__":
    print("Frame errors in 256 frames:", main())
