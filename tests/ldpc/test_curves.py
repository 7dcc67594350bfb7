"""Published error rates on AWGN, from aff3ct/error_rate_references and the Sionna tutorials."""

import csv
import math

import pytest

from phnrx import AR1, BPDecoder, Channel, Grid, LDPCCode, Link, build_receiver
from phnrx.ldpc.standards import lift, wimax_base
from support import DATA, assert_same_rate, frame_errors, needs_data, noisy_codewords, rng

CURVES = {
    "aff3ct_N480": lambda: BPDecoder(LDPCCode(lift(wimax_base("3/4A", 20), 20)), 40, schedule="layered"),
    "aff3ct_N576_K288_flooding": lambda: BPDecoder(LDPCCode.wimax(576, "1/2"), 100),
    "aff3ct_N576_K288_hlayered": lambda: BPDecoder(
        LDPCCode.wimax(576, "1/2"), 100, "min_sum", "layered", scale=0.825
    ),
    "aff3ct_N648": lambda: BPDecoder(LDPCCode.wifi(648, "5/6"), 40, schedule="layered"),
    "aff3ct_N2048": lambda: BPDecoder(
        LDPCCode.from_file(DATA / "matrices/10GBPS-ETHERNET_1723_2048.alist"), 100
    ),
    "sionna_nr_N1000": lambda: BPDecoder(LDPCCode.nr(500, 1000), 20),
    "sionna_nr_N1200": lambda: BPDecoder(LDPCCode.nr(600, 1200, bits_per_symbol=4), 20),
}


def simulate(name, decoder, ebn0_db, frames):
    code, errors = decoder.code, 0
    snr_db = ebn0_db + 10 * math.log10(code.k / code.n)
    link = Link(16, code, Grid(300), Channel.awgn(), AR1(0), interleave=False) if "N1200" in name else None
    for block in range(frames // 500):
        seed = round(ebn0_db * 100) * 10_000 + block
        if link:
            receiver = build_receiver("no_phase_noise", link, decoder={"iterations": 20})
            errors += frame_errors(receiver, link(500, snr_db + 10 * math.log10(4), rng(seed)))
        else:
            bits, llr = noisy_codewords(code, 500, snr_db, seed)
            errors += int((decoder(llr).bits != bits).any(1).sum())
    return errors, frames // 500 * 500


@pytest.mark.parametrize(
    ("name", "ebn0_db", "errors", "frames"),
    [
        ("aff3ct_N480", 3.0, 108, 2104),
        ("aff3ct_N576_K288_flooding", 1.75, 118, 2577),
        ("aff3ct_N576_K288_hlayered", 1.75, 101, 2131),
        ("aff3ct_N648", 3.5, 110, 1684),
        ("sionna_nr_N1000", 1.5, 521, 7000),
        ("sionna_nr_N1200", 3.25, 329, 1000),
    ],
)
def test_one_quoted_point(name, ebn0_db, errors, frames):
    assert_same_rate(*simulate(name, CURVES[name](), ebn0_db, 4000), errors, frames)


@needs_data
@pytest.mark.long
@pytest.mark.parametrize("name", CURVES)
def test_whole_curve(name):
    """From FER 0.9 to the first point under 1e-3."""
    [path], decoder = (DATA / "curves").glob(f"{name}*"), CURVES[name]()
    for row in csv.DictReader(path.read_text().splitlines()):
        errors, frames, ebn0_db = int(row["frame_errors"]), int(row["frames"]), float(row["ebn0_db"])
        if errors < 0.9 * frames:
            ours = simulate(name, decoder, ebn0_db, max(1000, 130 * frames // errors))
            print(f"{name} {ebn0_db} dB: {ours[0] / ours[1]:.2e} against {errors / frames:.2e}")
            assert_same_rate(*ours, errors, frames)
        if errors < 1e-3 * frames:
            break
