"""The tests of some folders that take a device, again on devices that are as strict as a GPU."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch.utils import backend_registration

FOLDERS = "devices", "batched", "inference"


@pytest.mark.skipif(
    not hasattr(backend_registration, "_DummyBackendModule"),
    reason="this torch has no backends in Python",
)
@pytest.mark.parametrize("name", ["standin", "standin-mps"])
def test_on_a_stand_in(name):
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider"]
    command += [str(Path(__file__).parents[1] / name) for name in FOLDERS]
    environment = os.environ | {"REGNEWTON_DEVICE": name}
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-4000:]


def test_the_stand_in_is_strict(device):
    if device.type != "standin":
        pytest.skip("runs within the test above")
    with pytest.raises(RuntimeError, match="same device"):
        torch.ones(2, device=device) + torch.ones(2)
    if os.environ["REGNEWTON_DEVICE"].endswith("mps"):
        with pytest.raises(TypeError, match="float64"):
            torch.ones(2, device=device).double()
