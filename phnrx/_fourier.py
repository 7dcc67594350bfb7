"""Unitary transforms along the last axis. Unlike MKL's, they accept an empty batch."""

import torch
from torch import Tensor


def fft(samples: Tensor) -> Tensor:
    return torch.fft.fft(samples, norm="ortho") if samples.numel() else samples + 0j


def ifft(spectrum: Tensor) -> Tensor:
    return torch.fft.ifft(spectrum, norm="ortho") if spectrum.numel() else spectrum + 0j


def blur(values: Tensor, kernel: Tensor) -> Tensor:
    """mean_f kernel[f] values[k - f], circularly, for inputs that are real and not negative."""
    return (ifft(fft(values) * fft(kernel)).real * values.shape[-1] ** -0.5).clamp(min=0)


def phasor(phase: Tensor) -> Tensor:
    """exp(j phase)."""
    return torch.complex(phase.cos(), phase.sin())


def power(values: Tensor) -> Tensor:
    """|values|^2, with a gradient at zero too."""
    return values.real.square() + values.imag.square()
