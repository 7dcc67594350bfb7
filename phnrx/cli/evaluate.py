"""phnrx-eval."""

from omegaconf import DictConfig

from .._build import build
from .app import choose_device, launch, resolved


def evaluate(config: DictConfig) -> None:
    from . import experiments  # --help does not wait for this import

    settings = resolved(config)
    if settings["compare"]:
        experiments.compare(settings)
    elif build("export", settings["export"], lambda path, frames: path) is not None:
        experiments.export(settings, choose_device(settings["device"]))
    else:
        experiments.run(settings, choose_device(settings["device"]))


def main() -> None:
    launch("phnrx-eval", "eval", evaluate)


if __name__ == "__main__":
    main()
