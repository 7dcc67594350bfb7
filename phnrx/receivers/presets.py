"""The named receivers. Their settings live in `phnrx.conf`, for Python and the commands alike."""

from collections.abc import Mapping
from importlib.resources import files
from typing import Any

import yaml
from torch import nn

from .._build import build, config_choices, merged
from .._checks import check_choice
from ..coefficients import unfold
from ..ldpc.decoder import BPDecoder
from ..link.link import Link
from ..link.oscillator import Oscillator
from .turbo import TurboReceiver
from .weights import load_weights

_DEFAULTS = {
    "iterations": 3,
    "ideal_oscillator": False,
    "detector": {},
    "decoder": {"iterations": 6},
    "learn": [],
    "shared": False,
    "weights": None,
}


def build_receiver(
    name: str, link: Link, oscillator: Oscillator | None = None, **settings: Any
) -> TurboReceiver:
    """A named receiver for a link, on the link's device. Learned ones come with their shipped weights.

    Args:
        name: Such as "vi_turbo" or "ep_turbo".
        link: Gives the constellation, the grid, the code and the interleaver.
        oscillator: The phase noise that the receiver assumes. By default, the link's true one.
        **settings: The keys of the receiver's config: `iterations=5`, `decoder={"rule": "min_sum"}`,
            `weights="best.ckpt"`, or `weights=None` for an untrained receiver.
    """
    return assemble(name, merged(preset(name), settings), link, oscillator)


def preset(name: str) -> dict[str, Any]:
    """A named receiver's settings."""
    check_choice("the receiver", name, config_choices("receivers"))
    return yaml.safe_load((files("phnrx.conf") / "receivers" / f"{name}.yaml").read_text())


def assemble(
    name: str, settings: Mapping[str, Any], link: Link, oscillator: Oscillator | None
) -> TurboReceiver:
    """The receiver that one entry of `receivers` describes."""
    if not isinstance(settings, Mapping):
        raise ValueError(f"{name} must be a group of settings, not {settings!r}")
    for key in settings:
        check_choice(f"a setting of {name}", key, _DEFAULTS)
    settings = merged(_DEFAULTS, settings)
    assumed = link.phase_noise if oscillator is None else link.seen_by_receiver(oscillator)
    detector = settings["detector"]
    if not isinstance(detector, nn.Module):
        detector = build(f"{name}.detector", detector, qam=link.qam, grid=link.grid, oscillator=assumed)
    receiver = build(
        name,
        {key: settings[key] for key in ("iterations", "ideal_oscillator")},
        TurboReceiver,
        detector=detector,
        interleaver=link.interleaver,
        decoder=build(f"{name}.decoder", settings["decoder"], BPDecoder, code=link.code),
    )
    if (weights := settings["weights"]) is None:
        build(name, {key: settings[key] for key in ("learn", "shared")}, unfold, module=receiver)
    else:
        load_weights(
            receiver, str(files("phnrx.conf") / "weights" / f"{name}.pt") if weights == "shipped" else weights
        )
    return receiver.to(link.precision.device)
