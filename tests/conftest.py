import os

import pytest
import torch
from hypothesis import settings

from torch_regnewton import CubicNewton, RegNewton

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(params=[RegNewton, CubicNewton])
def method(request):
    return request.param


@pytest.fixture(params=["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"])
def device(request):
    return torch.device(request.param)


@pytest.fixture
def data_folder():
    if not (folder := os.environ.get("REGNEWTON_DATA")):
        pytest.skip("set REGNEWTON_DATA to the folder of data sets (see docs/benchmarks.md)")
    return folder
