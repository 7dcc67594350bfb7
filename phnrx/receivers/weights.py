"""Weights files: learned numbers, with the settings that they were trained for."""

import json
import os
import warnings
import zipfile
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from .._files import replacing
from .._text import existing_file
from ..coefficients import Coefficients

FORMAT = 1
MAX_BYTES = 1 << 30


def _structure(module: nn.Module) -> dict[str, Any]:
    """The settings that learned coefficients depend on."""
    found = {}
    for path, block in module.named_modules():
        if isinstance(getattr(block, "coefficients", None), Coefficients):
            prefix = f"{path}." if path else ""
            found[f"{prefix}type"] = type(block).__name__
            for key in ("iterations", "resumed_iterations", "rule", "schedule", "scale", "offset"):
                if hasattr(block, key):
                    found[prefix + key] = getattr(block, key)
    return found


def save_weights(
    module: nn.Module, path: str | os.PathLike[str], config: dict[str, Any] | None = None
) -> None:
    """Write the parameters of a receiver, a detector or a decoder.

    Args:
        module: The block.
        path: The file, which is replaced atomically.
        config: Plain values to keep beside the weights, such as the training recipe.
    """
    weights = {name: value.detach().cpu().clone() for name, value in module.state_dict().items()}
    if bad := [name for name, value in weights.items() if not value.isfinite().all()]:
        raise ValueError(f"{bad[0]} is not finite, so it is not saved")
    content = {"format": FORMAT, "settings": _structure(module), "config": json.loads(json.dumps(config))}
    with replacing(Path(path).expanduser()) as file:
        torch.save(content | {"weights": weights}, file)


def read_safely(path: str | os.PathLike[str]) -> Any:
    """A PyTorch file's tensors and plain values. No code in it can run."""
    file = existing_file(path)
    try:
        with zipfile.ZipFile(file) as archive:
            size = sum(member.file_size for member in archive.infolist())
            damaged = size <= MAX_BYTES and archive.testzip()
    except (zipfile.BadZipFile, NotImplementedError):
        raise ValueError(f"{path}: truncated, or not a weights file") from None
    if damaged or size > MAX_BYTES:
        raise ValueError(
            f"{path}: {'damaged' if damaged else f'larger than the limit of {MAX_BYTES >> 20} MiB'}"
        )
    try:
        with warnings.catch_warnings(action="ignore"):
            return torch.load(file, map_location="cpu", weights_only=True)
    except Exception:
        raise ValueError(
            f"{path}: not a phnrx weights file: it holds more than tensors and plain values"
        ) from None


def load_weights(module: nn.Module, path: str | os.PathLike[str]) -> dict[str, Any] | None:
    """Give `module` the parameters in a file, unfolding whatever they need. Returns the file's config.

    The link may differ from the one that they were trained on. The iteration counts, the kind of detector
    and the decoder's rule and schedule may not. After an error, `module` is unchanged.
    """
    content = read_safely(path)
    if isinstance(content, dict) and "pytorch-lightning_version" in content:
        raise ValueError(
            f"{path}: a Lightning checkpoint, not a phnrx weights file; phnrx-train writes best.ckpt"
        )
    if not isinstance(content, dict) or not all(
        isinstance(content.get(k), dict) for k in ("settings", "weights")
    ):
        raise ValueError(f"{path}: not a phnrx weights file")
    if content.get("format") != FORMAT:
        raise ValueError(
            f"{path}: weights format {content.get('format')!r}; this phnrx reads format {FORMAT}"
        )
    structure, weights = _structure(module), content["weights"]
    for key, value in content["settings"].items():
        if structure.get(key) != value:
            raise ValueError(f"{path}: trained for {key}={value}, but this receiver has {structure.get(key)}")

    blocks = {f"{name}.weights.": b for name, b in module.named_modules() if isinstance(b, Coefficients)}
    shapes = {k: [v.shape] for k, v in module.state_dict().items() if not k.startswith(tuple(blocks))}
    if missing := sorted(shapes.keys() - weights.keys()):
        raise ValueError(f"{path}: has no weights for {missing[0]}")
    for prefix, block in blocks.items():
        calls = 1 if prefix == "coefficients.weights." else getattr(module, "iterations", 1)
        for name, spec in block.specs.items():
            shapes[prefix + name] = [torch.Size([rows, block.features]) for rows in (1, calls * spec.steps)]
    for key, value in weights.items():
        if not isinstance(value, Tensor) or value.shape not in shapes.get(key, ()):
            raise ValueError(f"{path}: its weights {key!r} do not fit this receiver")
        if not value.isfinite().all():
            raise ValueError(f"{path}: its weights {key!r} are not finite")
    for prefix, block in blocks.items():
        block.weights = nn.ParameterDict(
            {
                k.removeprefix(prefix): v.to(block.defaults.device)
                for k, v in weights.items()
                if k.startswith(prefix)
            }
        )
    module.load_state_dict(weights)
    return content.get("config")
