"""A phnrx detector between Sionna's 5G encoder and its decoder. It needs `pip install sionna-no-rt`.

Both libraries label QAM as TS 38.211 does and define LLR = log P(1) / P(0), so nothing is converted.
"""

import torch
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.mapping import Mapper

import phnrx

FRAMES, SYMBOLS, N, BITS = 32, 6, 64, 6
SNR_DB = 18.0


def main() -> dict[str, int]:
    generator, noise_var = torch.Generator().manual_seed(0), 10 ** (-SNR_DB / 10)
    encoder = LDPC5GEncoder(k=1728, n=SYMBOLS * N * BITS, device="cpu")
    decoder = LDPC5GDecoder(encoder, num_iter=20, device="cpu")
    bits = torch.randint(2, (FRAMES, encoder.k), generator=generator).float()
    symbols = Mapper("qam", BITS, device="cpu")(encoder(bits)).view(FRAMES, SYMBOLS, N)

    grid, oscillator = phnrx.Grid(N), phnrx.AR1(rms_deg=6)
    phase = oscillator.sample(FRAMES, SYMBOLS * grid.symbol_length, grid.sample_rate, generator)
    phase = phase.view(FRAMES, SYMBOLS, -1)[..., grid.cyclic_prefix :]
    noise = noise_var**0.5 * torch.randn(symbols.shape, dtype=symbols.dtype, generator=generator)
    received = torch.exp(1j * phase) * torch.fft.ifft(symbols, norm="ortho") + noise

    errors = {}
    for detector in (phnrx.Demapper(2**BITS, grid), phnrx.EPDetector(2**BITS, grid, oscillator)):
        llr = detector(received, torch.ones(N), noise_var).llr
        errors[type(detector).__name__] = int((decoder(llr.flatten(1)) != bits).any(1).sum())
    return errors


if __name__ == "__main__":
    print(f"Frame errors in {FRAMES} frames:", main())
