"""The processes that share a sweep, under torchrun or SLURM."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
import torch.distributed as dist


class Team(NamedTuple):
    """This process's place. Rank 0 alone reads and writes files."""

    rank: int = 0
    size: int = 1

    def gather(self, value: Any) -> list[Any]:
        """Every rank's value, on every rank."""
        values = [value] * self.size
        if self.size > 1:
            dist.all_gather_object(values, value)
        return values


def launched_as() -> tuple[Team, int]:
    """The team that a launcher describes, and this process's rank on its node."""
    env = os.environ
    if "WORLD_SIZE" in env and "RANK" in env:
        return Team(int(env["RANK"]), int(env["WORLD_SIZE"])), int(env.get("LOCAL_RANK", 0))
    if "SLURM_STEP_NUM_TASKS" in env and "SLURM_PROCID" in env:  # set by srun, but not by sbatch alone
        return Team(int(env["SLURM_PROCID"]), int(env["SLURM_STEP_NUM_TASKS"])), int(
            env.get("SLURM_LOCALID", 0)
        )
    return Team(), 0


@contextmanager
def assembled(device: torch.device) -> Iterator[Team]:
    """Join the other processes, if there are any: over NCCL on GPUs, and gloo on CPUs."""
    team, _ = launched_as()
    if team.size == 1:
        yield team
        return
    if "MASTER_ADDR" not in os.environ:
        if os.environ.get("SLURM_STEP_NUM_NODES") != "1":
            raise ValueError("MASTER_ADDR must name the node of rank 0 in a run over several nodes")
        os.environ["MASTER_ADDR"] = "127.0.0.1"
    os.environ.setdefault("MASTER_PORT", str(20000 + int(os.environ.get("SLURM_JOB_ID", 0)) % 10000))
    if device.type == "cuda":
        torch.cuda.set_device(device)
    if not dist.is_initialized():  # the group serves every job of a multirun
        dist.init_process_group(
            "nccl" if device.type == "cuda" else "gloo", rank=team.rank, world_size=team.size
        )
    yield team


def disband() -> None:
    if dist.is_available() and dist.is_initialized():
        dist.destroy_process_group()
