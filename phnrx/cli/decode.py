"""phnrx-decode."""

from omegaconf import DictConfig

from .app import choose_device, launch, resolved


def decode(config: DictConfig) -> None:
    from . import decoding  # --help does not wait for this import

    settings = resolved(config)
    decoding.decode(settings, choose_device(settings["device"]))


def main() -> None:
    launch("phnrx-decode", "decode", decode)


if __name__ == "__main__":
    main()
