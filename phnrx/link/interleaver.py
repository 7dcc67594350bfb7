"""The one index table that places coded bits on the grid."""

import numpy as np
import torch
from torch import Tensor, nn

from .._checks import check_int, check_shape
from .grid import Grid
from .qam import QAM


class Interleaver(nn.Module):
    """Places n coded bits on the data subcarriers of as few OFDM symbols as hold them.

    The data bits left over are filler: random, and unknown to the receiver.

    Args:
        n: Coded bits in a frame.
        qam: The constellation.
        grid: The grid.
        seed: Selects a pseudo-random permutation, the same in every release. None keeps the bits in
            order: by symbol, then by subcarrier from the lowest frequency, with the filler last.
    """

    positions: Tensor  # [n] each coded bit's place in the flattened [symbols, N, bits] grid
    sources: Tensor  # [places] the coded bit at each place, or n where there is none
    filler: Tensor  # the places of the filler bits

    def __init__(self, n: int, qam: QAM, grid: Grid, seed: int | None = 0) -> None:
        super().__init__()
        self.n = check_int("n", n)
        self.symbols = grid.symbols_for(-(-self.n // qam.bits))
        self.shape = self.symbols, grid.fft_size, qam.bits
        places = torch.arange(int(np.prod(self.shape))).view(self.shape)
        data = grid.pattern(self.symbols).data.cpu()
        free = torch.fft.fftshift(places, 1)[torch.fft.fftshift(data, 1)].flatten()
        if seed is not None:  # NumPy keeps the stream of RandomState fixed
            state = np.random.RandomState(check_int("the interleaver's seed", seed, 0, 2**32 - 1))
            free = free[torch.from_numpy(state.permutation(len(free)))]
        sources = torch.full((places.numel(),), self.n)
        sources[free[: self.n]] = torch.arange(self.n)
        self.register_buffer("positions", free[: self.n], persistent=False)
        self.register_buffer("filler", free[self.n :], persistent=False)
        self.register_buffer("sources", sources, persistent=False)

    def forward(self, values: Tensor) -> Tensor:
        """Place bits or LLRs [..., n] on the grid [..., symbols, N, bits], with zeros elsewhere."""
        check_shape("values", values, self.n)
        if len(self.sources) > self.n:
            values = nn.functional.pad(values, (0, 1))
        return values.gather(-1, self.sources.expand(*values.shape[:-1], -1)).unflatten(-1, self.shape)

    def inverse(self, values: Tensor) -> Tensor:
        """Collect the coded bits' values [..., n] from the grid [..., symbols, N, bits]."""
        check_shape("the LLRs of a frame", values, *self.shape)
        return values.flatten(-3).gather(-1, self.positions.expand(*values.shape[:-3], -1))
