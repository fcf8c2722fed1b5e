"""Processes of torch.distributed. They meet through a file, so that nothing listens beyond the loopback interface."""

import os
import subprocess
import sys
from pathlib import Path


def start(folder, *command, **variables):
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    variables |= {"PYTHONPATH": str(Path(__file__).parent), "GLOO_SOCKET_IFNAME": loopback}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen([sys.executable, *command], cwd=folder, env=os.environ | variables, text=True, **pipes)


def torchrun(folder, *arguments):
    """What the job prints."""
    options = "--local-addr 127.0.0.1 --rdzv-backend c10d --rdzv-conf store_type=file --rdzv-id a"
    command = ["-m", "torch.distributed.run", *options.split(), f"--rdzv-endpoint={folder}/agents", *arguments]
    launcher = start(folder, *command, TORCH_DISABLE_SHARE_RDZV_TCP_STORE="1")
    printed, errors = launcher.communicate(timeout=300)
    assert launcher.returncode == 0, errors
    return printed


def join():
    import torch.distributed

    torch.distributed.init_process_group(
        "gloo", f"file://{os.getcwd()}/meet", rank=int(os.environ["RANK"]), world_size=2
    )


if __name__ == "__main__":  # `python -m tsml`, in a group that has met through a file
    from tsml.cli import main

    join()
    sys.exit(main())
