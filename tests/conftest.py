import os

import pytest
from helpers import cluster_client
from hypothesis import settings

os.environ["MPLBACKEND"] = "Agg"
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def client():
    with cluster_client(2, processes=False) as running:
        yield running
