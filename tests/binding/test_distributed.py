"""DDP and FSDP2 on two ranks, launched with torchrun."""

import os
import socket
import subprocess
import sys
from pathlib import Path

from support.paths import ROOT


def torchrun(*arguments):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launch = ["--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}"]
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    done = subprocess.run(
        [sys.executable, "-m", "torch.distributed.run", *launch, *arguments],
        env={**os.environ, "GLOO_SOCKET_IFNAME": loopback, "CUDA_VISIBLE_DEVICES": ""},
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_ddp_and_fsdp2_on_two_ranks(tmp_path):
    assert torchrun(Path(__file__).with_name("two_ranks.py"), tmp_path).count("rank passed") == 2


def test_the_torchrun_example():
    assert "certified" in torchrun(ROOT / "examples" / "distributed_svm.py")
