"""Hybrid OFDM receivers that defeat oscillator phase noise, in PyTorch."""

from .backend import set_backend
from .coefficients import unfold
from .ldpc.code import LDPCCode
from .ldpc.decoder import BPDecoder, Decoded, DecoderState
from .link.channel import Channel
from .link.estimation import ChannelEstimator
from .link.grid import Grid
from .link.interleaver import Interleaver
from .link.link import Frames, Link, Observation
from .link.oscillator import AR1, Oscillator, Wiener
from .link.phase_prior import PhasePrior
from .link.qam import QAM
from .link.spectra import Mask, PoleZero, SpectralOscillator, standard_oscillator
from .receivers.demapper import Demapper
from .receivers.detector import Detection, DetectorState
from .receivers.ep import EPDetector
from .receivers.noise import estimate_noise_var
from .receivers.presets import build_receiver
from .receivers.rivals import DecisionDirectedDetector, PilotDetector
from .receivers.turbo import Reception, TurboReceiver
from .receivers.vi import VIDetector
from .receivers.weights import load_weights, save_weights

__version__ = "0.1.0"

__all__ = [
    "AR1",
    "QAM",
    "BPDecoder",
    "Channel",
    "ChannelEstimator",
    "DecisionDirectedDetector",
    "Decoded",
    "DecoderState",
    "Demapper",
    "Detection",
    "DetectorState",
    "EPDetector",
    "Frames",
    "Grid",
    "Interleaver",
    "LDPCCode",
    "Link",
    "Mask",
    "Observation",
    "Oscillator",
    "PhasePrior",
    "PilotDetector",
    "PoleZero",
    "Reception",
    "SpectralOscillator",
    "TurboReceiver",
    "VIDetector",
    "Wiener",
    "build_receiver",
    "estimate_noise_var",
    "load_weights",
    "save_weights",
    "set_backend",
    "standard_oscillator",
    "unfold",
]
