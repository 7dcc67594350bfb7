import math

import numpy as np
import pytest
import torch
from scipy.signal import welch

from phnrx import AR1, Channel, Grid, Link, Mask, PoleZero, Wiener, standard_oscillator
from support import rng

NAMES = ("set_a", "set_b", "example1", "example2_ue", "example2_bs", "ieee80211ad", "ieee80211n")
MASK = Mask([1e6, 1e3, 1e5, 1e7], [-110, -70, -85, -130])


@pytest.mark.parametrize(
    ("name", "carrier_hz", "levels", "rms_deg"),
    [
        ("set_a", 30e9, [-79.40, -79.45, -83.36, -111.67, -128.82], 2.81),
        ("set_b", 60e9, [-70.16, -76.02, -82.26, -96.25, -125.68], 4.44),
        ("example1", 29.55e9, [-66.69, -87.37, -96.88, -99.39, -109.02], 2.18),
        ("example1", 70e9, [-59.20, -79.88, -89.33, -88.57, -98.13], 7.04),
        ("example2_ue", 30e9, [-71.08, -80.32, -83.05, -98.33, -118.29], 3.54),
        ("ieee80211ad", None, [-90.00, -90.00, -90.04, -93.01, -110.00], 3.11),
    ],
)
def test_check_values(name, carrier_hz, levels, rms_deg):
    oscillator, offsets = standard_oscillator(name, carrier_hz), np.geomspace(1e3, 1e7, 20000)
    np.testing.assert_allclose(oscillator.psd_db([1e3, 1e4, 1e5, 1e6, 1e7]), levels, atol=0.006)
    variance = 2 * np.trapezoid(10 ** (oscillator.psd_db(offsets) / 10), offsets)
    assert math.degrees(math.sqrt(variance)) == pytest.approx(rms_deg, abs=0.006)


def test_carriers_scale_and_masks_interpolate():
    for name in ("set_a", "example2_bs"):
        gain = standard_oscillator(name, 60e9).psd_db(1e5) - standard_oscillator(name, 30e9).psd_db(1e5)
        assert gain == pytest.approx(20 * math.log10(2))
    np.testing.assert_allclose(MASK.psd_db([1, 1e4, 1e9]), [-70, -77.5, -130])


def markov_psd_db(pole, step_var, rate):
    return lambda f: 10 * np.log10(step_var / rate / np.abs(1 - pole * np.exp(-2j * np.pi * f / rate)) ** 2)


RATE, POLE = 122.88e6, math.exp(-2 * math.pi * 100e3 / 122.88e6)
SPECTRA = [
    (o, o.psd_db) for o in (*map(standard_oscillator, NAMES), standard_oscillator("example1", 70e9), MASK)
] + [
    (AR1(3), markov_psd_db(POLE, math.radians(3) ** 2 * (1 - POLE**2), RATE)),
    (Wiener(100), markov_psd_db(1, 2 * math.pi * 100 / RATE, RATE)),
]


@pytest.mark.parametrize(("oscillator", "psd_db"), SPECTRA)
def test_samples_have_the_spectrum(oscillator, psd_db):
    """Within 1 dB from the fourth bin to half the sample rate. 800 tracks leave 0.15 dB of noise a bin."""
    steps = (
        oscillator.sample(800, 4097, RATE, rng()).double().diff().numpy()
    )  # differences keep the window's leakage small
    offsets, density = welch(steps, RATE, nperseg=4096, detrend=False, return_onesided=False)
    band = (offsets > 3.5 * RATE / 4096) & (np.abs(offsets - 187e3) > 45e3) & (np.abs(offsets - 112e3) > 45e3)
    found = density.mean(0)[band] / (2 * np.sin(np.pi * offsets[band] / RATE)) ** 2
    assert np.abs(10 * np.log10(found) - psd_db(offsets[band])).max() < 1


def test_the_papers_common_phase_error():
    prior, lag = AR1().prior(Grid()), (torch.arange(64)[:, None] - torch.arange(64)).abs().double()
    torch.testing.assert_close(
        prior.covariance(), math.radians(3) ** 2 * torch.exp(-2 * math.pi * 0.005 * lag)
    )
    assert math.degrees(prior.common_phase_var().sqrt()) == pytest.approx(2.258, abs=5e-4)
    assert prior.common_phase_exceeds(9) == pytest.approx(3.4e-5, abs=5e-7)


def test_a_spectral_model_reproduces_ar1s_structure_function():
    level = 10 * math.log10(math.radians(3) ** 2 / (math.pi * 10e3))
    found, wanted = (o.structure(2000, 20e6)[30:] for o in (PoleZero(level, [], [10e3]), AR1(3, 10e3)))
    torch.testing.assert_close(found, wanted, rtol=0.015, atol=0)


@pytest.mark.parametrize(
    "settings",
    [
        {"oscillator": AR1(5)},
        {"oscillator": Wiener(300)},
        {"oscillator": standard_oscillator("example1", 70e9)},
        {"oscillator": MASK, "tx_oscillator": AR1(2)},
        {"oscillator": AR1(5), "channel": Channel.awgn(), "channel_knowledge": "estimated"},
    ],
)
def test_the_prior_is_the_covariance_of_the_simulated_phase(settings):
    """Huge power near DC never shows: the phase is measured from the symbol before the frame."""
    link, count = Link(**settings), 5000
    phase, prior = link(count, 20, rng()).phase.double(), link.phase_noise.prior(link.grid)
    for symbol in (0, 5):
        wanted = prior.covariance(symbol)
        assert (phase[:, symbol].T @ phase[:, symbol] / count - wanted).abs().max() < 5 * (
            2 / count
        ) ** 0.5 * wanted.max()
        assert prior.common_phase_var(6)[symbol] == pytest.approx(float(wanted.mean()))
    assert phase.std() < math.radians(15)


def test_modes_are_the_leading_eigenvectors_and_chain_across_symbols():
    prior = AR1(6).prior(Grid())
    modes, centre = prior.modes(8), torch.eye(64) - torch.full((64, 64), 1 / 64, dtype=torch.float64)
    values = torch.linalg.eigvalsh(centre @ prior.covariance() @ centre).flip(0)
    torch.testing.assert_close(modes.basis[:, 1:].square().sum(0), values[:7])
    assert modes.tail.sum() == pytest.approx(float(values[7:].sum()), rel=1e-6)
    phase = Link(oscillator=AR1(6))(20000, 20, rng()).phase.double()
    amplitudes = phase @ torch.linalg.pinv(modes.basis).T
    across = amplitudes[:, 1].T @ amplitudes[:, 0] / 20000
    torch.testing.assert_close(across, modes.transition @ modes.first, atol=5 / 20000**0.5, rtol=0)
