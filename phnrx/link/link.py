"""`Link`: simulated frames, from bits to received samples."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from .._checks import check_choice, check_flag, check_int, check_real, has_values
from .._fourier import ifft, phasor
from ..ldpc.code import LDPCCode
from .channel import Channel, Fading
from .estimation import ChannelEstimator
from .grid import Grid
from .interleaver import Interleaver
from .oscillator import AR1, Oscillator
from .qam import QAM

SNR_LIMIT_DB = 100.0


class Observation(NamedTuple):
    """A receiver's arguments."""

    received: Tensor
    """Time samples without the cyclic prefix, complex [frames, symbols, N]."""
    channel: Tensor
    """The frequency response as the receiver knows it, complex [frames, symbols or 1, N]."""
    noise_var: Tensor
    """N0 as the receiver knows it, [frames]."""


class Frames(NamedTuple):
    """The output of `Link`."""

    bits: Tensor
    """Information bits as floats 0 and 1, [frames, k]."""
    symbols: Tensor
    """What the subcarriers carry, pilots included, complex [frames, symbols, N]."""
    phase: Tensor
    """The phase noise of both ends in radians, from the phase reference if any, [frames, symbols, N]."""
    observed: Observation
    """What a receiver gets."""
    ideal: Observation
    """What it would get from the same bits, fading and thermal noise with perfect oscillators."""


class Link(nn.Module):
    """r = diag(exp(j theta)) F^H diag(h) d + n for each OFDM symbol. A frame holds one codeword.

    With no arguments, this is the link of Sridharan and Lim. `.double()` simulates in double precision.

    Args:
        qam: The constellation or its order.
        code: By default, WiMAX rate 3/4A of length 2304.
        grid: By default, 64 data subcarriers at 20 MHz with a prefix of 16.
        channel: By default, 10 Rayleigh taps that are new each symbol.
        oscillator: The receiver's. By default, `AR1` with 3 degrees rms and 100 kHz.
        tx_oscillator: The transmitter's, whose phase noise passes through the channel.
        channel_knowledge: "perfect", or "estimated" from a training symbol before the frame. That symbol
            suffers phase noise and thermal noise, and the estimate's error is added to `noise_var`.
        noise_var_error_db: How far above the truth the `noise_var` given to receivers is.
        interleave: False sends the coded bits in order.
    """

    precision: Tensor

    def __init__(
        self,
        qam: QAM | int = 64,
        code: LDPCCode | None = None,
        grid: Grid | None = None,
        channel: Channel | None = None,
        oscillator: Oscillator | None = None,
        tx_oscillator: Oscillator | None = None,
        channel_knowledge: str = "perfect",
        noise_var_error_db: float = 0.0,
        interleave: bool = True,
    ) -> None:
        super().__init__()
        check_choice("channel_knowledge", channel_knowledge, ("perfect", "estimated"))
        self.qam = qam if isinstance(qam, QAM) else QAM(qam)
        self.code = code or LDPCCode.wimax()
        self.grid = grid = grid or Grid()
        self.fading = Fading(channel or Channel.rayleigh(), grid)
        self.oscillator, self.tx_oscillator = oscillator or AR1(), tx_oscillator
        self.noise_var_error_db = check_real("noise_var_error_db", noise_var_error_db, -60, 60)
        seed = 0 if check_flag("interleave", interleave) else None
        self.interleaver = Interleaver(self.code.n, self.qam, grid, seed)
        self.symbols = self.interleaver.symbols
        self.estimator = ChannelEstimator(grid) if channel_knowledge == "estimated" else None
        if self.estimator and self.fading.fading == "symbol":
            raise ValueError("an estimated channel must last a frame: set the channel's fading to frame")

        both = self.oscillator + tx_oscillator if tx_oscillator else self.oscillator
        self.phase_noise = self.seen_by_receiver(both)
        self.leakage = self.phase_noise.prior(grid).leakage if self.estimator else 0.0
        self.referenced = self.phase_noise.variance is None
        length = (self.symbols + self.referenced) * grid.symbol_length
        self.rx_sampler = self.oscillator.sampler(length, grid.sample_rate)
        self.tx_sampler = tx_oscillator.sampler(length, grid.sample_rate) if tx_oscillator else None
        self.register_buffer("precision", torch.zeros(0), persistent=False)

    def seen_by_receiver(self, oscillator: Oscillator) -> Oscillator:
        """`oscillator` as a prior for this link: an estimated channel absorbs the training symbol's phase."""
        return oscillator.referenced() if self.estimator else oscillator

    def ebn0_db(self, snr_db: float) -> float:
        """Eb/N0 at that Es/N0, with no charge for prefix, pilots or filler."""
        return snr_db - 10 * math.log10(self.qam.bits * self.code.k / self.code.n)

    @property
    def bits_per_subcarrier(self) -> float:
        """Information bits per used subcarrier and symbol. Pilots and filler lower it."""
        return self.code.k / (self.symbols * self.grid.used_count)

    def forward(
        self, frames: int, snr_db: float | Tensor, generator: torch.Generator | None = None
    ) -> Frames:
        """Simulate `frames` frames.

        Args:
            frames: How many.
            snr_db: Es/N0 per used subcarrier at unit mean channel gain: one number, or one per frame.
            generator: The source of all randomness, on the link's device.
        """
        frames, dtype = check_int("frames", frames, 0), self.precision.dtype
        noise_var = self._noise_var(frames, snr_db)
        bits, symbols = self._transmit(frames, generator)
        sent = symbols
        if self.estimator:
            training = torch.view_as_complex(self.grid.training_table.to(dtype))
            sent = torch.cat([training.expand(frames, 1, -1), symbols], 1)
        gains = self.fading(frames, self.symbols, generator, dtype)
        response = gains @ self.fading.paths(dtype)
        noise = torch.randn(sent.shape, generator=generator, dtype=sent.dtype, device=sent.device)
        torch.view_as_real(noise).mul_(noise_var.sqrt()[:, None, None, None])
        clean = signal = ifft(response * sent)

        prefix = self.grid.cyclic_prefix
        phase = total = self._phase(self.rx_sampler, frames, generator)[..., prefix:]
        if self.tx_sampler is not None:
            tx_phase = self._phase(self.tx_sampler, frames, generator)
            total = phase + tx_phase[..., prefix:]
            signal = torch.zeros_like(clean)
            # Each path carries the transmitter's phase from when its samples left.
            for i, (path, delay) in enumerate(zip(self.fading.paths(dtype), self.fading.delays, strict=True)):
                delayed = tx_phase[..., prefix - delay : self.grid.symbol_length - delay]
                signal += ifft(gains[..., i, None] * path * sent) * phasor(delayed)
        observed = self._observe(noise.addcmul(signal, phasor(phase)), response, noise_var, self.leakage)
        ideal = self._observe(clean + noise, response, noise_var, 0.0)
        return Frames(bits, symbols, total[:, -self.symbols :], observed, ideal)

    def _noise_var(self, frames: int, snr_db: float | Tensor) -> Tensor:
        if not isinstance(snr_db, Tensor):
            snr_db = check_real("snr_db", snr_db, -SNR_LIMIT_DB, SNR_LIMIT_DB)
            return self.precision.new_full((frames,), 10 ** (-snr_db / 10))
        if snr_db.shape not in ((), (frames,)):
            raise ValueError(f"snr_db must be one number or have shape [{frames}], not {list(snr_db.shape)}")
        if snr_db.is_cpu and has_values(snr_db):
            check_real("the magnitude of snr_db", float(snr_db.abs().max()), 0, SNR_LIMIT_DB)
        return (10 ** (-snr_db.to(self.precision) / 10)).expand(frames)

    def _transmit(self, frames: int, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
        dtype, filler = self.precision.dtype, self.interleaver.filler
        bits = _random_bits(frames, self.code.k, generator, self.precision.device)
        placed = self.interleaver(self.code.encode(bits))
        if len(filler):
            placed.flatten(1)[:, filler] = _random_bits(frames, len(filler), generator, bits.device)
        symbols = self.qam(placed.to(dtype))
        if self.grid.has_pilots or self.grid.used_count < self.grid.fft_size:
            data = self.grid.pattern(self.symbols).data
            symbols = torch.where(data, symbols, self.grid.pilots(self.symbols, dtype))
        return bits.to(dtype), symbols

    def _phase(self, sampler: nn.Module, frames: int, generator: torch.Generator | None) -> Tensor:
        """The phase in each symbol that is sent, prefix included."""
        phase = sampler(frames, generator, self.precision.dtype).unflatten(1, (-1, self.grid.symbol_length))
        if self.referenced:
            phase = phase - phase[:, :1, self.grid.cyclic_prefix :].mean(-1, keepdim=True)
        return phase if self.estimator else phase[:, -self.symbols :]

    def _observe(self, received: Tensor, response: Tensor, noise_var: Tensor, leakage: float) -> Observation:
        noise_var = noise_var * 10 ** (self.noise_var_error_db / 10)
        if not self.estimator:
            return Observation(received, response, noise_var)
        estimate, error_var = self.estimator(received[:, 0], noise_var, leakage)
        return Observation(received[:, 1:], estimate[:, None], noise_var + error_var)


def _random_bits(frames: int, count: int, generator: torch.Generator | None, device: torch.device) -> Tensor:
    """uint8 [frames, count], drawn eight at a time because the generator is the slow part."""
    octets = torch.randint(
        256, (frames, 1, -(-count // 8)), generator=generator, dtype=torch.uint8, device=device
    )
    return (octets >> torch.arange(8, dtype=torch.uint8, device=device)[:, None] & 1).flatten(1)[:, :count]
