import shlex
import time
from pathlib import Path

import pytest
import torch
import yaml
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from phnrx import AR1, LDPCCode, Link, build_receiver
from phnrx.train import gradients
from phnrx.train.data import Scenario
from support import ROOT, finish, points, rng, start

SMALL = (
    "code.n=576",
    "train.frames=6",
    "train.pool=48",
    "train.learning_rate=0.03",
    "validation.frames=600",
    "benchmark.frames=64",
    "snr_db=[22,23]",
    "device=cpu",
)
SHORT = (*SMALL, "train.steps=8", "validation.every=2")


def last_weights(folder):
    return {
        k: v
        for k, v in torch.load(Path(folder) / "last.ckpt")["state_dict"].items()
        if k.startswith("receiver.")
    }


def test_a_run_learns_logs_and_prints_a_command_that_repeats_its_benchmark(run, refused):
    arguments = *SMALL, "train.steps=50", "validation.every=30", "receiver.iterations=2", "out=a"
    printed = run("train", *arguments)
    learned, untrained = (
        EventAccumulator(f"a/tensorboard/{name}").Reload() for name in ("learned", "untrained")
    )
    fer = [event.value for event in learned.Scalars("validation/fer")]
    assert len(fer) == 3 and min(fer) < 0.7 * fer[0] == 0.7 * untrained.Scalars("validation/fer")[-1].value
    assert {"train/loss", "validation/ber", "detector.bit_heat/iteration_10"} <= set(
        learned.Tags()["scalars"]
    )
    assert learned.Tags()["images"] == ["figures/coefficients"]
    [command] = [line for line in printed.splitlines() if "phnrx-eval" in line]
    run("eval", *shlex.split(command)[1:], "stop.frames=64", "out=b", "device=cpu")
    assert points("b") == points("a/benchmark")
    assert "step " not in run("train", *arguments).replace("at step", "")
    assert "train.steps=50, not 8" in refused("train", *SHORT, "receiver.iterations=2", "out=a")
    assert "best.ckpt" in refused(
        "eval", "receivers=[vi_unfolded]", "receivers.vi_unfolded.weights=a/last.ckpt"
    )


def test_training_cannot_hand_back_something_worse(run):
    run(
        "train",
        *SMALL,
        "train.steps=2",
        "validation.every=1",
        "train.learning_rate=50",
        "receiver=vi_damped",
        "out=a",
    )
    assert not any(value.any() for value in torch.load("a/best.ckpt")["weights"].values())
    assert any(value.any() for value in last_weights("a").values())


def test_a_killed_run_resumes_to_the_same_weights(tmp_path):
    whole = start("phnrx.train.command", *SHORT, "out=whole", cwd=tmp_path, OMP_NUM_THREADS="1")
    process = start("phnrx.train.command", *SHORT, "out=killed", cwd=tmp_path, OMP_NUM_THREADS="1")
    while process.poll() is None and not (tmp_path / "killed/last.ckpt").exists():
        time.sleep(0.02)
    process.kill()
    process.communicate()
    assert torch.load(tmp_path / "killed/last.ckpt")["global_step"] < 8
    output = finish(start("phnrx.train.command", *SHORT, "out=killed", cwd=tmp_path, OMP_NUM_THREADS="1"))
    assert "Warning" not in output + finish(whole) and "step    0" not in output
    torch.testing.assert_close(
        last_weights(tmp_path / "killed"), last_weights(tmp_path / "whole"), rtol=0, atol=0
    )
    assert points(tmp_path / "killed/benchmark") == points(tmp_path / "whole/benchmark")


def test_ddp_averages_different_frames_from_two_processes(tmp_path):
    arguments = *SMALL, "train.steps=1", "validation.frames=2500", "train.checkpointing=true", "out=a"
    output = finish(
        start("phnrx.train.command", *arguments, "train.processes=2", cwd=tmp_path, OMP_NUM_THREADS="1")
    )
    assert output.count("To evaluate") == 1 and "Warning" not in output
    link = Link(code=LDPCCode.wimax(576), oscillator=AR1(6))
    scenario = Scenario(link, build_receiver("vi_unfolded", link, weights=None), (22, 23), relative=False)
    batches = [scenario.instructive(scenario.draw(48, "train", 0, rank, 0), 6) for rank in (0, 1)]
    first, second = (gradients.clipped_gradients(scenario.receiver, *batch)[1] for batch in batches)
    moments = torch.load(tmp_path / "a/last.ckpt")["optimizer_states"][0]["state"]
    for i, parameter in enumerate(
        scenario.receiver.parameters()
    ):  # after one step, Adam holds a tenth of the gradient
        torch.testing.assert_close(
            10 * moments[i]["exp_avg"], (first[parameter] + second[parameter]) / 2, rtol=0.02, atol=1e-5
        )


def test_gradients_are_each_frames_own_cut_to_the_median():
    link = Link(code=LDPCCode.wimax(576), oscillator=AR1(6)).double()
    frames = link(5, 18, rng())
    receiver = build_receiver(
        "vi_unfolded", link, weights=None, iterations=1, decoder={"early_stop": False}
    ).double()
    words, each = link.code.encode(frames.bits), []
    for i in range(5):
        loss = gradients.soft_error_rate(receiver(*(x[i] for x in frames.observed)).posterior, words[i])
        each.append(torch.cat([g.flatten() for g in torch.autograd.grad(loss, list(receiver.parameters()))]))
    norms = torch.stack(each).norm(dim=1, keepdim=True)
    found = gradients.clipped_gradients(receiver, frames.observed, words)[1]
    wanted = (torch.stack(each) * (norms.median() / norms).clamp(max=1)).mean(0) / norms.median()
    torch.testing.assert_close(torch.cat([found[p].flatten() for p in receiver.parameters()]), wanted)


def test_a_non_finite_gradient_is_skipped_counted_and_reported(run, monkeypatch):
    honest = gradients.soft_error_rate
    monkeypatch.setattr(
        gradients, "soft_error_rate", lambda *x: honest(*x) * torch.tensor([torch.nan, torch.inf, 1, 1, 1, 1])
    )
    assert "4 frames were skipped" in run("train", *SMALL, "train.steps=2", "out=a")
    assert all(value.isfinite().all() and value.any() for value in last_weights("a").values())


def test_steps_go_to_frames_that_are_hard_but_not_hopeless():
    link = Link(oscillator=AR1(6))
    scenario = Scenario(link, build_receiver("vi_turbo", link), (2, 4), relative=True)
    assert scenario.snr_db[0] == pytest.approx(22.1, abs=0.4)
    observed, words = scenario.instructive(scenario.draw(400, "train"), 16)
    assert (scenario.receiver(*observed).bits_by_iteration[1] != words[:, :1728]).any(1).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("receiver=vi_turbo", "there is no 'vi_turbo'"),
        ("receiver.learn=[speed]", "cannot learn 'speed'"),
        ("receiver.learn=[]", "nothing to learn"),
        ("train.steps=0", "train.steps must be"),
        ("--multirun train.processes=2 seed=1,2", "DDP cannot restart"),
    ],
)
def test_mistakes_get_one_line(refused, arguments, message):
    assert message in refused("train", *arguments.split(), "snr_db=22")


@pytest.mark.parametrize(
    ("name", "mix"), [("vi_damped", "mild"), ("vi_unfolded", "broad"), ("ep_unfolded", "strong")]
)
def test_shipped_weights_carry_the_recipe_that_the_configs_give(run, name, mix):
    now = yaml.safe_load(run("train", f"receiver={name}", f"mix={mix}", "--cfg", "job"))
    then = torch.load(ROOT / f"conf/weights/{name}.pt", weights_only=True)["config"]
    assert {key: value for key, value in then.items() if key != "benchmark"}.items() <= now.items()
