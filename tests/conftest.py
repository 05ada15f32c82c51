import os
import sys

import pytest
from helpers import cluster_client
from hypothesis import settings

os.environ["MPLBACKEND"] = "Agg"
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

# These start queues, hosts and faults with Linux's own commands and signals.
if sys.platform != "linux":
    collect_ignore = [f"runtime/test_{name}.py" for name in ("clusters", "faults", "hosts", "queues")]


@pytest.fixture(scope="session")
def client():
    with cluster_client(2, processes=False) as running:
        yield running
