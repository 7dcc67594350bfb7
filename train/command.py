"""phnrx-train."""

from omegaconf import DictConfig

from ..cli.app import choose_device, launch, resolved


def train(config: DictConfig) -> None:
    from .fitting import fit  # --help does not wait for Lightning

    settings = resolved(config)
    fit(settings, choose_device(settings["device"]))


def main() -> None:
    launch("phnrx-train", "train", train)


if __name__ == "__main__":
    main()
