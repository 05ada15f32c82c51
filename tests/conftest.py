import os

import pytest
from hypothesis import settings

os.environ["MPLBACKEND"] = "Agg"
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def cluster_client(workers, **options):
    from distributed import Client

    return Client(
        n_workers=workers, threads_per_worker=1, host="127.0.0.1", protocol="tcp://", set_as_default=False,
        dashboard_address="127.0.0.1:0", scheduler_kwargs={"dashboard": False}, **options,
    )  # fmt: skip


@pytest.fixture(scope="session")
def client():
    with cluster_client(2, processes=False) as running:
        yield running
