"""quflow's files of both scalings, in HDF5 and from MATLAB."""

import math

import h5py
import numpy as np
import pytest
from scipy.io import savemat

import ensemble

pytestmark = pytest.mark.filterwarnings("error")

N = 4
STATE = ensemble.from_harmonics(N, {(1, 0): 3**-0.5})  # ω = z
COEFFICIENTS = {"new": np.eye(N * N)[2] / math.sqrt(3), "old": np.eye(N * N)[2] * math.sqrt(4 * math.pi / 3)}
OLD_MATRIX = STATE * math.sqrt(4 * math.pi / N)
UNITS = {"old": math.sqrt(16 * math.pi) / N**1.5, "new": 2 / math.sqrt(N * N - 1)}


def saved(folder, **arrays):
    with h5py.File(folder / "run.h5", "w") as file:
        file.update(arrays)
    return folder / "run.h5"


@pytest.mark.parametrize("index", [0, -1])
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("scaling", ["old", "new"])
def test_the_unit_of_time_shows_the_scaling(scaling, dtype, index, tmp_path):
    states = np.array([COEFFICIENTS[scaling]] * 2, dtype)
    X = ensemble.read_quflow(saved(tmp_path, state=states, qtime=[0, 3.0], time=[0, 3 * UNITS[scaling]]), index)
    assert pytest.approx(STATE) == X
    assert np.abs(X).max() == pytest.approx(0.774597, abs=1e-6)


@pytest.mark.parametrize(("name", "assumed"), [("state", "new"), ("omegar", "old")])
def test_without_a_sign_the_user_says_or_is_told(name, assumed, tmp_path):
    path = saved(tmp_path, **{name: [COEFFICIENTS[assumed]]}, qtime=[0.0], time=[0.0])
    with pytest.warns(ensemble.EnsembleWarning, match=f"assumed the {assumed} one.*scaling="):
        assert ensemble.read_quflow(path) == pytest.approx(STATE)
    old, new = (ensemble.read_quflow(path, scaling=scaling) for scaling in ("old", "new"))
    assert new == pytest.approx(math.sqrt(4 * math.pi) * old)
    with pytest.raises(ensemble.InputError, match="scaling"):
        ensemble.read_quflow(path, scaling="older")


def test_a_scaling_that_the_file_contradicts_is_pointed_out(tmp_path):
    path = saved(tmp_path, mat=[OLD_MATRIX], step=[0])
    with pytest.warns(ensemble.EnsembleWarning, match="shows quflow's new scaling"):
        assert ensemble.read_quflow(path, scaling="old") == pytest.approx(STATE)


@pytest.mark.parametrize("version", [5, 7.3])
def test_matlab_files(version, tmp_path):
    state = ensemble.random_vorticity(N)
    W, path = state * math.sqrt(4 * math.pi / N), tmp_path / "w.mat"
    if version == 5:
        savemat(path, {"W0": W, "P": 2 * W, "N": N}, do_compression=True)
    else:
        with h5py.File(path, "w", userblock_size=512) as file:
            file["W0"] = np.rec.fromarrays([W.T.real, W.T.imag], names="real,imag")
    study = tmp_path / "s.toml"
    study.write_text('[trajectories]\n[system]\nname = "zeitlin"\ninitial = { quflow = "w.mat", scaling = "Old" }')
    assert ensemble.load_study(study).system.initial == pytest.approx(state)
    with pytest.warns(ensemble.EnsembleWarning, match="assumed the new"):
        assert ensemble.load_study(study, [f"initial={path}"]).system.initial == pytest.approx(W)
    content = path.read_bytes()
    for length in (0, 10, 150, len(content) // 3):
        path.write_bytes(content[:length])
        with pytest.raises(ensemble.InputError, match=r"w\.mat"):
            ensemble.read_quflow(path)


@pytest.mark.parametrize(
    "arrays", [{"mat": [STATE + 0.25j * np.eye(N)]}, {"shr": [COEFFICIENTS["new"] + 0.25 * np.eye(N * N)[0]]}]
)
def test_a_dropped_mean_is_reported(arrays, tmp_path):
    with pytest.warns(ensemble.EnsembleWarning, match="mean vorticity of 0.25"):
        assert ensemble.read_quflow(saved(tmp_path, **arrays, step=[0])) == pytest.approx(STATE)


def test_states_past_the_limit_are_refused_unread(tmp_path):
    with h5py.File(tmp_path / "w.mat", "w") as file:
        file.create_dataset("W0", (10**6, 10**6), float, chunks=True)
    with h5py.File(tmp_path / "w.h5", "w") as file:
        file.create_dataset("mat", (1, 10**6, 10**6), complex, chunks=True)
    for name in ("w.mat", "w.h5"):
        with pytest.raises(ensemble.InputError, match="limit of 4,096 rows"):
            ensemble.read_quflow(tmp_path / name)
