"""Channel estimation from a training symbol."""

import torch
from torch import Tensor, nn

from .._checks import check_shape
from .._fourier import fft
from .channel import delay_response
from .grid import Grid


class ChannelEstimator(nn.Module):
    """The LMMSE estimate for a channel whose delays are spread evenly over the cyclic prefix.

    It needs no knowledge of the true profile. The training symbol's common phase becomes part of the
    estimate, so that symbol is the phase reference for what follows.

    Args:
        grid: The grid.
        training: The known symbol, complex [N] in FFT order. By default, the one that `Link` sends.
    """

    listen: Tensor  # [N, modes, 2] from the received spectrum to the modes' amplitudes
    shapes: Tensor  # [modes, N, 2] each mode's frequency response
    strengths: Tensor  # [modes] their variance at unit channel gain

    def __init__(self, grid: Grid, training: Tensor | None = None) -> None:
        super().__init__()
        if training is None:
            training = torch.view_as_complex(grid.training_table.double())
        check_shape("training", training, grid.fft_size)
        used = grid.used.cpu()
        training = training.reshape(grid.fft_size).to("cpu", torch.complex128) * used
        if not training.isfinite().all() or not training.abs().sum():
            raise ValueError("the training symbol must be finite, and not zero on all used subcarriers")
        delays = torch.linspace(0, grid.cyclic_prefix, 2 * grid.cyclic_prefix + 1, dtype=torch.float64)
        paths = delay_response(delays, grid.fft_size) * used / len(delays) ** 0.5
        left, values, right = torch.linalg.svd(paths * training, full_matrices=False)
        keep = values > 1e-5 * values[0]
        self.used_count = grid.used_count
        self.energy = float(training.abs().square().sum())
        tables = {"listen": right[keep].mH, "shapes": left[:, keep].mH @ paths / values[keep, None]}
        for name, table in tables.items():
            self.register_buffer(
                name, torch.view_as_real(table.resolve_conj().contiguous()), persistent=False
            )
        self.register_buffer("strengths", values[keep].square(), persistent=False)

    def forward(self, received: Tensor, noise_var: Tensor, leakage: float = 0.0) -> tuple[Tensor, Tensor]:
        """The estimate [..., N] and its mean error variance [...].

        Args:
            received: The training symbol's samples without the prefix, [..., N].
            noise_var: N0, [...].
            leakage: The phase noise's inter-carrier interference, relative to the signal's power.
        """
        dtype = received.real.dtype
        listen, shapes = (torch.view_as_complex(table.to(dtype)) for table in (self.listen, self.shapes))
        amplitudes = fft(received) @ listen
        gain = amplitudes.abs().square().sum(-1) / self.energy
        noise = (noise_var + leakage * gain)[..., None]
        signal = gain[..., None] * self.strengths.to(dtype)
        trust = signal / (signal + noise).clamp(min=torch.finfo(dtype).tiny)
        error = (trust * noise * shapes.abs().square().sum(-1)).sum(-1) / self.used_count
        return (trust * amplitudes) @ shapes, error
