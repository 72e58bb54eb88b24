import os

import pytest
import torch
from hypothesis import settings

settings.register_profile("quick", max_examples=12, derandomize=True, deadline=None)
settings.load_profile("quick")
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OMP_NUM_THREADS", "1")
torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)
