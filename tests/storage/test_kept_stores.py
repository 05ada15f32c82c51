"""The stores of each kind that release 1.2 brought open whole, and go on.

Each archive in `tests/stores/release-1.2` holds the store of the study file beside it. Never write one anew to
make a test pass: users have such stores too.
"""

import dataclasses
import shutil

import pytest
import xarray as xr
from helpers import STORES

import ensemble
from ensemble.results import summary
from ensemble.storage.reading import open_result

FOLDER = STORES / "release-1.2"
#: For each store, some variables that make it its kind, and a change that asks for more.
KINDS = {
    "driven": (["observed", "survival"], {"t_end": 2.0, "samples": 4}),
    "arrays": (["observed_vector", "observed_mean_average", "observed_std_vector"], {"t_end": 1.0}),
    "switching": (["derivative", "survival"], {"tolerance": 0.03}),
    "top": (["state", "energy"], {"t_end": 1.0}),
    "magnetic": (["cross_helicity", "tracer_casimir"], {"t_end": 1.0}),
}


def assert_alike(found, wanted):
    """Another processor gives other last bits."""
    xr.testing.assert_allclose(found, wanted, rtol=1e-6, atol=1e-10)


def test_no_store_is_left_out():
    assert {archive.stem for archive in FOLDER.glob("*.zip")} == set(KINDS)


@pytest.mark.filterwarnings("ignore:Lower bound")
@pytest.mark.parametrize("kind", KINDS)
def test_a_store_opens_whole_and_goes_on(kind, tmp_path, client, monkeypatch):
    variables, more = KINDS[kind]
    shutil.unpack_archive(FOLDER / f"{kind}.zip", tmp_path)
    stored, study = open_result(tmp_path).load(), ensemble.load_study(FOLDER / f"{kind}.toml")
    assert stored.complete
    assert all(stored[name].notnull().all() for name in variables)
    assert summary.as_text(stored)

    computed, compute = [], type(study).compute

    def counted(self, block, control):
        computed.append(block.key)
        return compute(self, block, control)

    monkeypatch.setattr(type(study), "compute", counted)
    assert_alike(ensemble.run(study, tmp_path, client=client)[list(stored)], stored)
    assert not computed

    further = dataclasses.replace(study, **more)
    extended = ensemble.run(further, tmp_path, client=client).load()
    assert computed
    assert_alike(extended, ensemble.run(further, client=client))
