"""Decodes a stream as a radio saves it: 16-bit I/Q pairs, cyclic prefixes, and silence before the frames.

The file holds no noise variance, so phnrx-decode estimates it. Here a simulation stands in for the radio.
"""

import subprocess

import numpy as np
import torch

import phnrx

SILENCE, GAIN = 500, 4000


def record() -> np.ndarray:
    """Writes radio.npz, and returns the bits that were sent."""
    link = phnrx.Link(channel=phnrx.Channel.rayleigh(fading="frame"), oscillator=phnrx.AR1(rms_deg=6))
    frames = link(10, 30.0, torch.Generator().manual_seed(0))
    received, channel, _ = frames.observed
    with_prefix = torch.cat([received[..., -link.grid.cyclic_prefix :], received], -1)
    stream = torch.cat([received.new_zeros(SILENCE), with_prefix.flatten()])
    pairs = torch.view_as_real(GAIN * stream).round().short()
    np.savez("radio.npz", received=pairs.numpy(), channel=GAIN * channel.numpy())  # both at one scale
    return frames.bits.numpy()


def main() -> int:
    sent = record()
    command = f"phnrx-decode input=radio.npz offset={SILENCE} prefix=true oscillator.rms_deg=6 out=runs/radio"
    subprocess.run(command.split(), check=True)
    return int((np.load("runs/radio/decoded.npz")["bits"] != sent).sum())


if __name__ == "__main__":
    print("Wrong bits:", main())
