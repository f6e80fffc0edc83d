import gc
import os

import pytest
import torch
from hypothesis import settings

from torch_regnewton import CubicNewton, RegNewton

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

collect_ignore = ["stand_in.py"]  # not every torch can import it

DEVICE = os.environ.get("REGNEWTON_DEVICE", "cpu")
if DEVICE.startswith("standin"):
    import stand_in

    DEVICE = stand_in.install(like_mps=DEVICE == "standin-mps")


def pytest_collection_modifyitems(items):
    """On another device, only the tests that use it."""
    if DEVICE != "cpu":
        items[:] = [item for item in items if "device" in getattr(item, "fixturenames", ())]


def pytest_collection_finish():
    """Else every full collection of garbage walks through all that has been imported."""
    gc.freeze()


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(params=[RegNewton, CubicNewton])
def method(request):
    return request.param


@pytest.fixture
def device():
    return torch.device(DEVICE)


@pytest.fixture
def data_folder():
    if not (folder := os.environ.get("REGNEWTON_DATA")):
        pytest.skip("set REGNEWTON_DATA to the folder of data sets (see docs/benchmarks.md)")
    return folder
