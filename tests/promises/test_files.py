"""Files that released versions wrote. They are never regenerated; a new format gets a new folder."""

import shutil
from pathlib import Path

import pytest
import torch

from phnrx import Link, build_receiver
from support import points


@pytest.fixture(autouse=True)
def stored(tmp_path):
    shutil.copytree(Path(__file__).with_name("format1"), tmp_path, dirs_exist_ok=True)


def test_results_are_drawn_again(run):
    assert "43/300" in run("eval", "compare=[sweep]", "out=again")
    assert Path("again/ber.png").exists()


def test_a_sweep_keeps_its_counts_and_goes_on(run):
    before, arguments = points("sweep"), ("receivers=[vi_turbo,vi_unfolded]", "device=cpu", "out=sweep")
    assert "resuming" in run("eval", *arguments, "snr_db=21", "stop.frames=400")
    after = points("sweep")
    for name in ("vi_turbo", "vi_unfolded"):
        assert all(after[name, 20][key] == pytest.approx(value) for key, value in before[name, 20].items())
        added = after[name, 21]["frame_errors"] - before[name, 21]["frame_errors"]
        assert after[name, 21]["frames"] == 400 and 0 <= added < 15


def test_weights_load_whole(run):
    saved = torch.load("training/best.ckpt", weights_only=True)["weights"]
    loaded = build_receiver("vi_unfolded", Link(), weights="training/best.ckpt").state_dict()
    assert loaded.keys() == saved.keys() and all(loaded[key].equal(saved[key]) for key in saved)
    assert any(value.any() for value in saved.values())


def test_training_resumes(run):
    recipe = "train.steps=4 train.frames=8 train.pool=64 validation.every=2 validation.frames=256 snr_db=22"
    printed = run(
        "train",
        *recipe.split(),
        "train.learning_rate=0.03",
        "benchmark.frames=16",
        "device=cpu",
        "out=training",
    )
    assert "step    4 of 4" in printed and "step    2 of 4" not in printed and "untrained 7.42e-02" in printed
