"""From config keys to the library's objects."""

import math
import re
from typing import Any

import torch

from .._build import build, merged
from .._checks import check_real
from ..backend import set_backend
from ..link.link import SNR_LIMIT_DB, Link
from ..link.oscillator import Oscillator
from ..link.qam import QAM
from ..receivers.presets import assemble
from ..receivers.turbo import TurboReceiver

Settings = dict[str, Any]
MAX_SNRS = 1000
_LINK_GROUPS = ("code", "grid", "channel", "oscillator", "tx_oscillator")
_LINK_VALUES = ("channel_knowledge", "noise_var_error_db", "interleave")
LINK_KEYS = ("qam", *_LINK_GROUPS, *_LINK_VALUES, "assumed_oscillator")


def make_link(settings: Settings, device: torch.device) -> Link:
    qam = build("qam", {"order": settings["qam"]}, QAM)
    parts = {key: build(key, settings[key]) for key in _LINK_GROUPS if settings.get(key)}
    return Link(qam, **parts, **{key: settings[key] for key in _LINK_VALUES if key in settings}).to(device)


def assumed_oscillator(settings: Settings) -> Oscillator | None:
    entry = settings.get("assumed_oscillator")
    return build("assumed_oscillator", entry) if entry else None


def receiver_settings(settings: Settings) -> dict[str, Settings]:
    """Each receiver's entry, under the `decoder` keys that are set for all."""
    entries = settings.get("receivers")
    if not isinstance(entries, dict) or not entries:
        raise ValueError("receivers must name at least one receiver, as in receivers=[vi_turbo]")
    if not isinstance(settings["decoder"], dict) or not all(isinstance(e, dict) for e in entries.values()):
        raise ValueError("decoder and each of receivers must be a group of settings")
    common = {key: value for key, value in settings["decoder"].items() if value is not None}
    return {str(name): merged(entry, {"decoder": common}) for name, entry in entries.items()}


def make_receivers(settings: Settings, link: Link) -> dict[str, TurboReceiver]:
    assumed, receivers = assumed_oscillator(settings), {}
    for name, entry in receiver_settings(settings).items():
        receivers[name] = assemble(name, entry, link, assumed).eval()
        set_backend(receivers[name], settings["backend"])
    return receivers


def parse_snrs(value: Any) -> list[float]:
    """A number, a list, "start:stop:step" with both ends, or "range(start,stop,step)" without the stop."""
    if isinstance(value, str):
        value = _expand(value)
    values = value if isinstance(value, list) else [value]
    if not 0 < len(values) <= MAX_SNRS:
        raise ValueError(f"snr_db must hold from 1 to {MAX_SNRS} values")
    return sorted({round(check_real("snr_db", snr, -SNR_LIMIT_DB, SNR_LIMIT_DB), 6) + 0.0 for snr in values})


def _expand(text: str) -> list[float]:
    call = re.fullmatch(r"range\((.*)\)", text)
    try:
        numbers = [float(part) for part in (call[1].split(",") if call else text.split(":"))]
        start, stop, step = numbers if len(numbers) == 3 else (*numbers, 1.0)
        steps = (stop - start) / step
        count = math.ceil(steps - 1e-9) if call else math.floor(steps + 1e-9) + 1
    except (ValueError, ArithmeticError):
        count, steps = 0, 0
    if count < 1 or 0 < steps < 1 - 1e-9:
        raise ValueError(
            f"snr_db must be a number, a list or start:stop:step such as 18:24:0.5, not {text!r}"
        )
    return [start + i * step for i in range(min(count, MAX_SNRS + 1))]


def describe_link(settings: Settings, link: Link, oscillator: bool = True) -> str:
    """One line for a title."""
    parts = [f"{link.qam.order}-QAM", f"FFT {link.grid.fft_size}", f"({link.code.n}, {link.code.k}) code"]
    entry = settings["oscillator"]
    if oscillator and "rms_deg" in entry:
        parts.append(f"{entry['rms_deg']:g}\N{DEGREE SIGN} rms phase noise")
    elif oscillator and "name" in entry:
        parts.append(str(entry["name"]))
    return ", ".join(parts + ["estimated channel"] * (link.estimator is not None))
