"""ARM Linux under qemu, Windows under Wine, and Apple's machine code under qemu, against the results here."""

import os
import runpy
import subprocess
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from each_kind import STUDIES
from emulators import ARM, NEWER_ARM, WINDOWS

import ensemble
from ensemble.storage.reading import open_result
from ensemble.studies.base import Study

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::ensemble.EnsembleWarning")]
GUEST = Path(__file__).with_name("guest.py")


def emulate(emulator, task, folder):
    """The guest's exit status, and all that it printed."""
    if not emulator.ready:
        reason = f"{emulator.name} is not set up: run `make emulators`"
        assert emulator.name not in os.environ.get("ENSEMBLE_REQUIRED_EMULATORS", "").split(), reason
        pytest.skip(reason)
    done = subprocess.run(
        [*emulator.command(), str(GUEST), task, "."],
        env=emulator.environment() | {"ENSEMBLE_CACHE_DIR": "cache"},
        cwd=folder, input=b"", stdout=subprocess.PIPE, stderr=subprocess.STDOUT, timeout=1500,
    )  # fmt: skip
    (folder / f"{task}.log").write_bytes(done.stdout)
    return done.returncode, done.stdout.decode(errors="replace")


def assert_kernels_agree(folder):
    found, wanted = np.load(folder / "kernels.npz"), runpy.run_path(GUEST)["kernels"]()
    assert found["noise"].tobytes() == wanted["noise"].tobytes()
    for name, values in wanted.items():
        np.testing.assert_allclose(found[name], values, rtol=0, atol=1e-13, err_msg=name)


@pytest.fixture(scope="module", params=[ARM, WINDOWS], ids=lambda emulator: emulator.name)
def folder(request, tmp_path_factory):
    """Where a guest has run every study and been killed, and another has resumed them all."""
    folder = tmp_path_factory.mktemp(request.param.name)
    status, said = emulate(request.param, "run_each_kind_and_be_killed", folder)
    assert status != 0
    assert "Traceback" not in said
    assert not open_result(folder / "killed.zarr").attrs["complete"], said
    status, said = emulate(request.param, "resume", folder)
    assert status == 0, said
    return folder


def test_every_kind_of_study_is_tried():
    public = [getattr(ensemble, name) for name in ensemble.__all__]
    kinds = {kind for kind in public if isinstance(kind, type) and issubclass(kind, Study)}
    assert kinds <= {type(study()) for study in STUDIES.values()}, "add it to tests/each_kind.py"


def test_the_noise_is_the_same_to_the_bit_and_kernels_agree(folder):
    assert_kernels_agree(folder)


@pytest.mark.parametrize("name", STUDIES)
def test_a_study_gives_this_machines_result_and_its_store_goes_on_here(folder, name):
    store, here = folder / f"{name}.zarr", ensemble.run(STUDIES[name](), workers=1)
    for there in (open_result(store), ensemble.run(STUDIES[name](), store, workers=1)):
        assert there.attrs["complete"]
        if name == "equilibrium":  # over its long paths, a change in the last bit grows into another sample
            for part in ("mean", "variance", "correlation"):
                assert (
                    abs(there[part] - here[part]) < 3 * np.hypot(there[f"{part}_se"], here[f"{part}_se"])
                ).all()
            continue
        # Whether a solver needs one more iteration can hang on the last bit.
        counts = {"evaluations"} & here.keys()
        xr.testing.assert_allclose(there.drop_vars(counts), here.drop_vars(counts), rtol=1e-6, atol=1e-12)


def test_a_killed_run_resumes_to_the_same_bits(folder):
    assert "The run goes on from the stored work" in (folder / "resume.log").read_text("utf-8")
    xr.testing.assert_identical(open_result(folder / "killed.zarr"), open_result(folder / "direct.zarr"))


def test_code_for_apple_silicon_links_and_runs(tmp_path):
    status, said = emulate(NEWER_ARM, "as_apple_silicon", tmp_path)
    assert status == 0, said
    assert {file.read_bytes()[32:36] for file in tmp_path.glob("cache/*/*")} == {b"\xcf\xfa\xed\xfe"}  # Mach-O
    assert_kernels_agree(tmp_path)
