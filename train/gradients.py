"""One gradient for each frame, so that a few wild frames cannot steer a step."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from ..coefficients import Coefficients
from ..link.link import Observation
from ..receivers.turbo import TurboReceiver

_GROWTH = 3.0  # each turbo iteration counts this much more in the loss than the one before
_SHARPNESS = 12.0


def soft_error_rate(llr: Tensor, bits: Tensor) -> Tensor:
    """A smooth bit error rate for each frame that does not depend on the LLRs' scale.

    Cross-entropy would reward a receiver for being unsure of the frames that it loses, not for saving them.
    """
    margin = llr * (2 * bits - 1) / llr.square().mean(-1, keepdim=True).add(1e-12).sqrt()
    return torch.sigmoid(-_SHARPNESS * margin).mean(-1)


@contextmanager
def fully_unrolled(receiver: TurboReceiver) -> Iterator[None]:
    """Turn early stopping off, so that every frame runs every iteration."""
    before, receiver.decoder.early_stop = receiver.decoder.early_stop, False
    try:
        yield
    finally:
        receiver.decoder.early_stop = before


@contextmanager
def _copies(receiver: TurboReceiver, frames: int) -> Iterator[dict[nn.Parameter, Tensor]]:
    """Give each frame its own copy of each coefficient's weights."""
    blocks = [block for block in receiver.modules() if isinstance(block, Coefficients)]
    copies = {}
    try:
        for block in blocks:
            for name, weights in block.weights.items():
                copies[weights] = block.per_frame[name] = (
                    weights.detach().expand(frames, -1, -1).requires_grad_()
                )
        yield copies
    finally:
        for block in blocks:
            block.per_frame.clear()


def clipped_gradients(
    receiver: TurboReceiver, observed: Observation, codewords: Tensor
) -> tuple[Tensor, dict[nn.Parameter, Tensor], Tensor]:
    """The mean loss, each parameter's gradient, and the number of frames left out as not finite.

    The loss is `soft_error_rate` of the decoder's output after each turbo iteration. Each frame's gradient
    is cut down to the median norm, and then divided by it, so that a link with wild gradients weighs no more
    than a calm one. Parameters of a user's own detector get the batch's gradient.
    """
    with fully_unrolled(receiver), _copies(receiver, len(codewords)) as copies:
        losses = codewords.new_zeros(len(codewords))
        for posterior in receiver.unroll(*observed)[1]:
            losses = losses / _GROWTH + soft_error_rate(posterior, codewords)
        others = [p for p in receiver.parameters() if p.requires_grad and p not in copies]
        found = torch.autograd.grad(losses.sum(), [*copies.values(), *others], materialize_grads=True)

    each, whole = found[: len(copies)], found[len(copies) :]
    norms = torch.cat([0 * losses.detach()[:, None], *(g.flatten(1) for g in each)], 1).double().norm(dim=1)
    finite = norms.isfinite()
    for gradient in whole:
        finite = finite & gradient.isfinite().all()
    median = norms.where(finite, torch.nan).nanmedian().clamp(min=1e-30)
    factors = norms.maximum(median).reciprocal().where(finite, 0)
    means = [(factors.to(g)[:, None, None] * g.nan_to_num(0, 0, 0)).mean(0) for g in each]
    means += [g.nan_to_num(0, 0, 0) * finite.all() / len(losses) for g in whole]
    loss = losses.detach().where(finite, 0).sum() / finite.sum().clamp(min=1)
    return loss, dict(zip([*copies, *others], means, strict=True)), (~finite).sum()
