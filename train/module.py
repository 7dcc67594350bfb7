"""The Lightning module."""

from typing import Any

import lightning
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

from .._checks import check_int, check_positive
from ..coefficients import Coefficients
from ..sweep.blocks import block_frames
from .data import Scenario
from .gradients import clipped_gradients


class Unfolding(lightning.LightningModule):
    """Trains one set of weights on several scenarios in turn. An epoch is the steps between validations.

    Attributes:
        errors: The last validation's frames, frame errors, bits and bit errors, [scenarios, 4].
        skipped: The frames so far whose gradient was not finite.
    """

    errors: Tensor
    skipped: Tensor

    def __init__(
        self,
        scenarios: list[Scenario],
        seed: int,
        steps: int,
        frames: int,
        pool: int,
        learning_rate: float,
        validate_every: int,
        validation_frames: int,
    ) -> None:
        super().__init__()
        self.scenarios = scenarios
        self.registered = nn.ModuleList(scenarios)
        self.receiver = scenarios[0].receiver
        self.seed, self.steps = check_int("seed", seed, 0), check_int("train.steps", steps)
        self.frames = check_int("train.frames", frames, 1, 1 << 16)
        self.pool = check_int("train.pool", pool, self.frames, 1 << 20)
        self.learning_rate = check_positive("train.learning_rate", learning_rate)
        self.validate_every = check_int("validation.every", validate_every)
        self.validation_frames = check_int("validation.frames", validation_frames)
        if not list(self.receiver.parameters()):
            raise ValueError("receiver.learn names nothing to learn")
        for scenario in scenarios[1:]:
            for name, block in scenario.receiver.named_modules():
                if isinstance(block, Coefficients):
                    block.weights = self.receiver.get_submodule(name).weights  # type: ignore[assignment]
        self.register_buffer("errors", torch.zeros(len(scenarios), 4, dtype=torch.int64), persistent=False)
        self.register_buffer("skipped", torch.zeros((), dtype=torch.int64))

    def train_dataloader(self) -> DataLoader[Any]:
        steps = min(self.validate_every, max(self.steps - self.global_step, 1))  # the last epoch may be short
        return DataLoader(range(steps), batch_size=None)  # type: ignore[arg-type]

    def val_dataloader(self) -> DataLoader[Any]:
        return DataLoader(range(len(self.scenarios)), batch_size=None)  # type: ignore[arg-type]

    def training_step(self, batch: int, index: int) -> Tensor:
        scenario = self.scenarios[self.global_step % len(self.scenarios)]
        pool = scenario.draw(self.pool, "train", self.seed, self.global_rank, self.global_step)
        loss, gradients, skipped = clipped_gradients(
            scenario.receiver, *scenario.instructive(pool, self.frames)
        )
        self.skipped += self.trainer.strategy.reduce(skipped, reduce_op="sum")
        self.log_dict({"train/loss": loss, "train/skipped_frames": self.skipped.float()})
        # This sum has the clipped gradients as its own, so Lightning and DDP handle them as any others.
        return torch.stack([(parameter * gradient).sum() for parameter, gradient in gradients.items()]).sum()

    def on_validation_epoch_start(self) -> None:
        self.errors.zero_()

    def validation_step(self, batch: int, index: int) -> None:
        """The same frames every time, whatever the seed and the number of processes."""
        scenario = self.scenarios[batch]
        block = block_frames(scenario.link)
        for start in range(0, self.validation_frames, block)[self.global_rank :: self.trainer.world_size]:
            frames = scenario.draw(min(block, self.validation_frames - start), "validate", batch, start)
            wrong = (scenario.receiver(*frames.observed).bits != frames.bits).sum(1)
            ones = torch.ones_like(wrong)
            self.errors[batch] += torch.stack([ones, wrong.sign(), ones * scenario.link.code.k, wrong]).sum(1)

    def validation_rates(self) -> tuple[float, float]:
        """FER and BER, as geometric means over the scenarios. No errors count as half of one."""
        errors = self.trainer.strategy.reduce(self.errors.clone(), reduce_op="sum").double()
        fer, ber = (errors[:, 1::2].clamp(min=0.5) / errors[:, ::2]).log().mean(0).exp().tolist()
        return fer, ber

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.Adam(
            self.receiver.parameters(), self.learning_rate, betas=(0.9, 0.99), eps=1e-12
        )
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, self.steps)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}
