"""What the commands share: starting Hydra, and turning a user's mistake into a short message."""

import os
import re
import sys
from collections.abc import Callable
from pathlib import Path
from string import Template
from typing import Any, cast

import hydra
import torch
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from .._build import config_choices
from ..sweep.team import disband, launched_as

_MISTAKES = (ValueError, OSError, HydraException, OmegaConfBaseException)


def launch(command: str, config_name: str, task: Callable[[DictConfig], None]) -> None:
    """Run `task` as a Hydra application. HYDRA_FULL_ERROR=1 brings the traceback back."""
    if sys.argv[1:] in (["--help"], ["-h"]):
        print(_help(config_name))
        return
    verbose, arguments = os.environ.get("HYDRA_FULL_ERROR") == "1", sys.argv
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises, rather than prints
    sweeping = bool({"-m", "--multirun"} & set(arguments))
    sys.argv = [arguments[0], *(_respell(argument, sweeping) for argument in arguments[1:])]
    sys.path.append(os.getcwd())  # for a detector in the user's own file

    def alone(config: DictConfig) -> None:
        try:
            task(config)
        except _MISTAKES as error:  # Hydra would add a line, which helps only to tell a multirun's jobs apart
            sys.exit(f"{command}: {printable(_explain(error))}")

    try:
        application = hydra.main(config_path="pkg://phnrx.conf", config_name=config_name, version_base="1.3")
        application(task if sweeping or verbose else alone)()
    except KeyboardInterrupt:
        print(f"{command}: interrupted", file=sys.stderr)
        sys.exit(130)
    except _MISTAKES as error:
        if verbose:
            raise
        sys.exit(f"{command}: {printable(_explain(error))}")
    finally:
        sys.argv = arguments
        sys.path.remove(os.getcwd())
        os.environ["HYDRA_FULL_ERROR"] = str(int(verbose))
        disband()


def _help(config_name: str) -> str:
    """The config's help template, filled in. Hydra's own way takes a second, and lists others' groups too."""
    with hydra.initialize_config_module("phnrx.conf", version_base="1.3"):
        config = hydra.compose(config_name, return_hydra_config=True)
    names = {key.partition("@")[0] for key in config.hydra.runtime.choices} | set(map(str, config))
    groups = [name for name in sorted(names) if config_choices(name)]
    keys = OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
    return Template(config.hydra.help.template).safe_substitute(
        APP_CONFIG_GROUPS="".join(f"  {group}: {', '.join(config_choices(group))}\n" for group in groups),
        CONFIG=OmegaConf.to_yaml(keys),
    )


def _respell(argument: str, sweeping: bool) -> str:
    """Let users write what they mean where Hydra's grammar wants something else."""
    key, _, value = argument.partition("=")
    if key in ("tx_oscillator", "assumed_oscillator"):
        return f"oscillator@{argument}"
    is_range = key == "snr_db" and value.startswith("range(")
    is_path = key.rpartition(".")[2] in ("out", "input", "known", "path", "weights") and value not in (
        "",
        "null",
    )
    if (is_range or is_path) and value[0] not in "'\"" and not (sweeping and "," in value):
        return "{}='{}'".format(key, value.replace("'", r"\'").replace("${", r"\${"))
    return argument


def _explain(error: BaseException) -> str:
    text = str(error)
    if isinstance(error, MissingConfigException) and error.missing_cfg_file:
        group, _, name = error.missing_cfg_file.rpartition("/")
        choices = config_choices(group)
        return (
            f"{group or 'config'}: there is no {name!r}"
            + f"; the choices are {', '.join(choices)}" * bool(choices)
        )
    if isinstance(error, MissingMandatoryValue):
        return f"{error.full_key} must be given, as in {error.full_key}=..."
    if found := re.match(r"Could not override '(.+?)'\.", text):
        hint = " A receiver's keys exist once it is listed in receivers=[...]." * found[1].startswith(
            "receivers."
        )
        return f"unknown key {found[1]!r}; --help lists the keys.{hint}"
    if type(error).__name__ == "OverrideParseException":
        return f"cannot read {getattr(error, 'override', '')!r}: write key=value, and quote unusual values"
    if text.startswith("Ambiguous value"):
        return f"{text.splitlines()[0]}: write a list as key=[a,b], or add --multirun"
    lines = [line.strip() for line in text.splitlines() if line.strip()] or [type(error).__name__]
    return lines[0] if isinstance(error, HydraException | OmegaConfBaseException) else " ".join(lines)


def printable(text: object) -> str:
    """Text with its control characters spelled out, so that it cannot steer a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))


def resolved(config: DictConfig) -> dict[str, Any]:
    """The config as plain values. In a multirun, `out` becomes the job's own folder inside it."""
    settings = cast(dict[str, Any], OmegaConf.to_container(config, resolve=True, throw_on_missing=True))
    if settings["out"] in (None, "") or isinstance(settings["out"], list | dict):
        raise ValueError(f"out must name a folder, not {settings['out']!r}")
    job = HydraConfig.get()
    settings["out"] = job.runtime.output_dir if job.mode == RunMode.MULTIRUN else str(settings["out"])
    settings["out"] = str(Path(settings["out"]).expanduser())
    return settings


def choose_device(name: object) -> torch.device:
    """`auto` takes CUDA where there is one. Under a launcher, each process takes its own GPU."""
    if not re.fullmatch(r"auto|cpu|cuda(:\d{1,3})?", str(name)):
        raise ValueError(f"device must be auto, cpu, cuda or cuda:N, not {name!r}")
    gpus = 0 if name == "cpu" else torch.cuda.device_count()
    if name == "cpu" or (name == "auto" and not gpus):
        return torch.device("cpu")
    index = int(str(name).partition(":")[2] or launched_as()[1] % max(gpus, 1))
    if index >= gpus:
        raise ValueError(f"device={name}, but PyTorch finds {gpus or 'no'} CUDA GPU here; use device=cpu")
    return torch.device("cuda", index)
