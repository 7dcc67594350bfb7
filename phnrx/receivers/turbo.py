"""The turbo loop."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from .._checks import check_flag, check_int, check_shape
from ..coefficients import Coefficient, Coefficients
from ..ldpc.decoder import BPDecoder, Decoded, DecoderState
from ..link.interleaver import Interleaver
from .detector import Detection, broadcast_inputs


class Reception(NamedTuple):
    """The output of `TurboReceiver`. A frame that stopped early keeps its last values."""

    bits: Tensor
    """Information bits as floats 0 and 1, [..., k]."""
    posterior: Tensor
    """The decoder's LLRs of the coded bits, [..., n]."""
    converged: Tensor
    """Whether the frame meets every check, [...]."""
    phase: Tensor
    """The detector's last phase estimate in radians, [..., symbols, N]."""
    bits_by_iteration: tuple[Tensor, ...]
    """`bits` after each turbo iteration."""


class TurboReceiver(nn.Module):
    """A detector and a decoder that exchange extrinsic LLRs. One pass is a loop of one iteration.

    After each iteration the detector's prior is feedback_scale x (the decoder's extrinsic LLRs) +
    own_feedback x (its own LLRs), and the decoder resumes from carry x (its check messages). Unless
    learned, these are 1, 0 and 1. If the decoder stops early, frames that meet every check leave the loop,
    at the price of one host synchronisation an iteration.

    Args:
        detector: Any module called as `detector(received, channel, noise_var, prior)` that returns an
            object with `.llr` and, if it has them, `.phase` and `.state`; see `Detection`.
        interleaver: The link's.
        decoder: Its iterations are per turbo iteration.
        iterations: Turbo iterations.
        ideal_oscillator: Marks a reference receiver, which a sweep feeds `Frames.ideal`.

    Attributes:
        checkpointing: If set, the backward pass recomputes each iteration instead of storing it.
    """

    def __init__(
        self,
        detector: nn.Module,
        interleaver: Interleaver,
        decoder: BPDecoder,
        iterations: int = 3,
        ideal_oscillator: bool = False,
    ) -> None:
        super().__init__()
        if interleaver.n != decoder.code.n:
            raise ValueError(
                f"the interleaver holds {interleaver.n} bits, but the code sends {decoder.code.n}"
            )
        self.detector, self.interleaver, self.decoder = detector, interleaver, decoder
        self.iterations = check_int("the turbo iterations", iterations, 1, 1000)
        self.ideal_oscillator = check_flag("ideal_oscillator", ideal_oscillator)
        self.checkpointing = False
        steps = self.iterations - 1
        self.coefficients = Coefficients(
            feedback_scale=Coefficient(1.0, 0.0, 4.0, "scales", steps),
            own_feedback=Coefficient(0.0, -1.0, 1.5, "scales", steps, 0.5),
            carry=Coefficient(1.0, 0.0, 1.0, "damping", steps, 0.5),
        )

    def forward(self, received: Tensor, channel: Tensor, noise_var: Tensor | float) -> Reception:
        """Decode frames. The arguments are a detector's: `received` is complex [..., symbols, N]."""
        return self.unroll(received, channel, noise_var)[0]

    def unroll(
        self, received: Tensor, channel: Tensor, noise_var: Tensor | float
    ) -> tuple[Reception, list[Tensor]]:
        """A call that also gives `posterior` after each turbo iteration, for a training loss."""
        symbols, size, _ = self.interleaver.shape
        check_shape("received", received, symbols, size)
        channel, noise_var = broadcast_inputs(received, channel, noise_var, size)
        batch = received.shape[:-2]
        inputs = (
            received.reshape(-1, symbols, size),
            channel.reshape(-1, symbols, size),
            noise_var.reshape(-1, symbols),
        )
        active: Tensor | None = None  # the frames still in the loop; None is all
        carried: tuple[Any, ...] = None, None, DecoderState()
        outputs: list[Tensor] = []
        history, posteriors = [], []
        for step in range(self.iterations):
            if self.checkpointing and torch.is_grad_enabled():
                llr, detection, decoded = checkpoint(self._iterate, *inputs, *carried, use_reentrant=False)
            else:
                llr, detection, decoded = self._iterate(*inputs, *carried)
            phase = getattr(detection, "phase", None)
            phase = torch.zeros_like(inputs[0].real) if phase is None else phase.expand(inputs[0].shape)
            latest = [decoded.bits, decoded.posterior, decoded.converged, phase]
            if active is not None:
                latest = [old.index_copy(0, active, new) for old, new in zip(outputs, latest, strict=True)]
            outputs = latest
            history.append(outputs[0])
            posteriors.append(outputs[1])
            if step == self.iterations - 1:
                break
            factors = self.coefficients.table(tuple(self.coefficients.specs), 0, llr)[..., step, :]
            rest = (
                llr,
                decoded.extrinsic,
                getattr(detection, "state", None),
                decoded.state,
                factors.expand(len(llr), 3),
            )
            if self.decoder.early_stop:
                going = (~decoded.converged).nonzero()[:, 0]
                if not len(going):
                    break
                if len(going) < len(llr):
                    active = going if active is None else active[going]
                    inputs, rest = _select(inputs, going), _select(rest, going)
            carried = self._feed_back(*rest)

        def shaped(values: list[Tensor], count: int) -> list[Tensor]:
            values = values + values[-1:] * (count - len(values))
            return [value.reshape((*batch, *value.shape[1:])) for value in values]

        bits, posterior, converged, phase = shaped(outputs, 0)
        reception = Reception(bits, posterior, converged, phase, tuple(shaped(history, self.iterations)))
        return reception, shaped(posteriors, self.iterations)

    def _iterate(
        self,
        received: Tensor,
        channel: Tensor,
        noise_var: Tensor,
        prior: Tensor | None,
        memory: Any,
        state: DecoderState,
    ) -> tuple[Tensor, Detection, Decoded]:
        extra = {} if memory is None else {"state": memory}
        detection = self.detector(received, channel, noise_var, prior, **extra)
        llr = self.interleaver.inverse(detection.llr)
        return llr, detection, self.decoder(llr, state)

    def _feed_back(
        self, llr: Tensor, extrinsic: Tensor, memory: Any, state: DecoderState, factors: Tensor
    ) -> tuple[Tensor, Any, DecoderState]:
        if self.coefficients.weights:
            feedback_scale, own_feedback, carry = factors.split(1, -1)
            extrinsic = feedback_scale * extrinsic + own_feedback * llr
            state = state._replace(messages=carry * state.messages)
        return self.interleaver(extrinsic), memory, state


def _select(value: Any, frames: Tensor) -> Any:
    """Those frames of a tensor, or of each tensor inside a tuple."""
    if isinstance(value, Tensor):
        return value.index_select(0, frames)
    if isinstance(value, tuple):
        parts = [_select(part, frames) for part in value]
        return value._make(parts) if hasattr(value, "_make") else tuple(parts)
    return value
