"""Runs device_checks.py on the simulated device, and on CUDA where there is one."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device is present")


@pytest.mark.parametrize("device", ["simulated", pytest.param("cuda", marks=needs_cuda)])
@pytest.mark.slow
def test_on_another_device(device):
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", "tests/device_checks.py"]
    environment = os.environ | {"TORCHKRIG_TEST_DEVICE": device}
    run = subprocess.run(
        command, cwd=Path(__file__).parents[1], env=environment, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stdout[-8000:]
