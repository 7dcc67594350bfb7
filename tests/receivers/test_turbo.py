from typing import NamedTuple

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from phnrx import (
    AR1,
    Channel,
    Demapper,
    Grid,
    LDPCCode,
    Link,
    Wiener,
    build_receiver,
    set_backend,
    standard_oscillator,
)
from support import frame_errors, rng, shake

LEARNED = {"vi_damped": "vi_turbo", "vi_unfolded": "vi_turbo", "ep_unfolded": "ep_turbo"}
NAMES = [
    "no_phase_noise",
    "ignore_phase_noise",
    "vi_one_pass",
    "vi_turbo",
    "ep_turbo",
    "pilot_cpe",
    "pilot_ici",
    "decision_directed",
    *LEARNED,
]


def small_link(**settings):
    return Link(64, LDPCCode.wimax(576, "3/4A"), Grid.wifi_ht20(), **{"oscillator": AR1(6)} | settings)


@pytest.mark.parametrize("name", NAMES)
def test_runs_forward_and_backward_on_the_meta_device(name):
    """A stray CPU tensor or a read by the host would fail here."""
    settings = {"tx_oscillator": standard_oscillator("set_a"), "channel_knowledge": "estimated"}
    link = small_link(channel=Channel.tdl(), **settings).to("meta")
    receiver = build_receiver(
        name, link, decoder={"early_stop": False, "iterations": 2}, iterations=2, weights=None
    )
    received, channel, noise_var = link(3, 20).observed
    found = receiver(received.requires_grad_(), channel, noise_var)
    found.posterior.sum().backward()
    assert found.bits.shape == (3, 432) and received.grad.is_meta


@pytest.mark.parametrize("name", ["vi_unfolded", "ep_turbo", "decision_directed"])
def test_at_most_one_host_synchronisation_an_iteration(name, monkeypatch):
    """On `meta`, every read by the host has to be answered here, so none can go uncounted."""
    reads = []

    class Host(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            if function is torch.ops.aten.nonzero.default:
                reads.append(function)
                return args[0].new_empty(len(args[0]) - 1, 1, dtype=torch.int64)
            return function(*args, **(kwargs or {}))

    monkeypatch.setattr("phnrx.receivers.detector.has_values", lambda tensor: reads.append("inspect"))
    link = small_link().to("meta")
    receiver = build_receiver(name, link)
    with Host(), torch.no_grad():
        receiver(*link(8, 20).observed)
    assert len(reads) == receiver.iterations


@pytest.mark.cuda
@pytest.mark.parametrize("name", NAMES)
def test_a_gpu_decodes_what_the_cpu_does(name):
    link = small_link()
    frames = link(64, 24, rng())
    with torch.no_grad():
        wanted = build_receiver(name, link)(*frames.observed)
        found = build_receiver(name, link.to("cuda"))(*(x.cuda() for x in frames.observed))
    assert (found.bits.cpu() != wanted.bits)[wanted.converged].any(1).sum() <= 1


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(("oscillator", "use_pilots"), [(AR1(1), False), (Wiener(10), True)])
def test_decodes_with_guards_and_pilots(name, oscillator, use_pilots):
    link = Link(16, LDPCCode.nr(400, 900), Grid.wifi_ht20(use_pilots), oscillator=oscillator)
    receiver = build_receiver(name, link)
    assert frame_errors(receiver, link(20, 18, rng())) == 0
    assert receiver(*link(0, 18, rng()).observed).bits.shape == (0, 400)
    for snr_db in (-10, 60):
        assert receiver(*link(2, snr_db, rng()).observed).posterior.isfinite().all()


@pytest.mark.parametrize("name", ["vi_unfolded", "ep_turbo"])
@torch.no_grad()
def test_frames_leave_the_loop_alone_on_either_backend(name):
    link = Link(oscillator=AR1(6))
    receiver, observed = build_receiver(name, link), link(24, 20.5, rng()).observed
    together = receiver(*(x.unflatten(0, (4, 6)) for x in observed))
    assert 0 < together.converged.sum() < 24 and together.bits_by_iteration[-1].equal(together.bits)
    for i in (0, 7, 23):
        alone = receiver(*(x[i] for x in observed))
        torch.testing.assert_close(alone.posterior, together.posterior.flatten(0, 1)[i], atol=1e-3, rtol=1e-3)
    set_backend(receiver, "torch")
    plain = receiver(*observed)
    assert plain.converged.equal(together.converged.flatten())
    assert plain.bits[plain.converged].equal(together.bits[together.converged])


@pytest.mark.parametrize("name", LEARNED)
@pytest.mark.parametrize("shared", [False, True])
def test_untrained_is_model_based_and_every_parameter_gets_a_gradient(name, shared):
    link = small_link()
    frames, learned = link(6, 15, rng()), build_receiver(name, link, weights=None, shared=shared)
    counts = {"detector": {"iterations": 3, "resumed_iterations": 1}} if name == "ep_unfolded" else {}
    plain = build_receiver(LEARNED[name], link, **counts)
    assert not plain.state_dict()
    with torch.no_grad():
        assert learned(*frames.observed).posterior.equal(plain(*frames.observed).posterior)
    learned(*frames.observed).posterior.sigmoid().sum().backward()
    for key, parameter in learned.named_parameters():
        assert parameter.grad.isfinite().all() and parameter.grad.any(), key
        assert len(parameter) == 1 or not shared


def test_coefficients_stay_in_bounds_and_can_come_back():
    link = small_link()
    receiver = shake(build_receiver("vi_unfolded", link, weights=None), 1e3)
    assert receiver(*link(4, 20, rng()).observed).posterior.isfinite().all()
    block = receiver.decoder.coefficients
    values = block("damping", 0, torch.zeros(1))
    assert values.tolist() == [pytest.approx(1.9 if w > 0 else 0.1) for w in block.weights["damping"][:6, 0]]
    (values - 1).square().sum().backward()
    assert block.weights["damping"].grad[:6].all()


def test_checkpointing_gives_the_same_gradients():
    link, gradients = small_link(), []
    for checkpointing in (False, True):
        receiver = build_receiver("vi_unfolded", link, weights=None)
        receiver.checkpointing = checkpointing
        receiver(*link(4, 17, rng()).observed).posterior.sigmoid().sum().backward()
        gradients.append([parameter.grad for parameter in receiver.parameters()])
    torch.testing.assert_close(*gradients)


def test_a_users_detector_needs_only_the_call():
    class Output(NamedTuple):
        llr: torch.Tensor

    class Mine(torch.nn.Module):
        def forward(self, received, channel, noise_var, prior=None):
            return Output(Demapper()(received, channel, noise_var, prior).llr)

    link = Link()
    observed = link(16, 21, rng()).observed
    found, wanted = (build_receiver("vi_turbo", link, detector=d)(*observed) for d in (Mine(), Demapper()))
    assert found.posterior.equal(wanted.posterior)
