"""Frames for training and validation, simulated on the training device."""

import torch
from torch import Tensor, nn

from ..link.link import Frames, Link, Observation
from ..receivers.presets import build_receiver
from ..receivers.turbo import TurboReceiver
from ..sweep.blocks import seeded


class Scenario(nn.Module):
    """A link, the receiver under training on it, and the range of SNRs that it is trained for.

    Args:
        link: The link.
        receiver: The receiver.
        snr_db: The lowest and the highest SNR.
        relative: Whether these count from the SNR at which the link has FER 0.1 without phase noise.
    """

    def __init__(
        self, link: Link, receiver: TurboReceiver, snr_db: tuple[float, float], relative: bool
    ) -> None:
        super().__init__()
        self.link, self.receiver = link, receiver
        self.ideal = build_receiver("no_phase_noise", link)
        origin = self._waterfall_db() if relative else 0.0
        self.snr_db = origin + snr_db[0], origin + snr_db[1]

    @torch.no_grad()
    def _waterfall_db(self) -> float:
        low, high = -16.0, 48.0
        while high - low > 0.25:
            middle = (low + high) / 2
            frames = self.link(256, middle, seeded(self.link.precision.device, "calibrate"))
            failed = (self.ideal(*frames.ideal).bits != frames.bits).any(1).float().mean()
            low, high = (middle, high) if failed > 0.1 else (low, middle)
        return low

    def draw(self, count: int, *labels: object) -> Frames:
        """Frames that depend on the labels alone. Training, validation and evaluation use different ones."""
        generator, (low, high) = seeded(self.link.precision.device, *labels), self.snr_db
        snr_db = low + (high - low) * torch.rand(count, generator=generator, device=generator.device)
        return self.link(count, snr_db, generator)

    @torch.no_grad()
    def instructive(self, pool: Frames, count: int) -> tuple[Observation, Tensor]:
        """The `count` frames that the receiver gets right latest or never, and their coded bits.

        Frames that fail even without phase noise come last, since no coefficient can save them.
        """
        history = self.receiver(*pool.observed).bits_by_iteration
        wrong = torch.stack([(bits != pool.bits).any(1) for bits in history])
        # Late successes rank with the failures: they are the frames that a careless step would lose.
        effort = wrong.sum(0).clamp(max=max(len(history) - 1, 1))
        candidates = effort.argsort(descending=True, stable=True)[: 4 * count]
        hopeless = (self.ideal(*(x[candidates] for x in pool.ideal)).bits != pool.bits[candidates]).any(1)
        rank = effort[candidates] * ~(hopeless & wrong[-1, candidates])
        chosen = candidates[rank.argsort(descending=True, stable=True)[:count]]
        return Observation(*(x[chosen] for x in pool.observed)), self.link.code.encode(pool.bits[chosen])
