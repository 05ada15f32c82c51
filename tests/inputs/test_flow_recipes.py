"""A flow's fields as recipes and files in a study file."""

import numpy as np
import pytest
from examples import planet

import ensemble

FLOW = '[trajectories]\n[system]\nname = "sphere-flow"\nn = 4\n'


def loaded(folder, text, *settings):
    (folder / "flow.toml").write_text(FLOW + text)
    return ensemble.load_study(folder / "flow.toml", settings)


def test_a_planet_from_recipes_and_files(tmp_path):
    np.save(tmp_path / "ground.npy", planet(4).topography)
    text = """rotation = 1\nlamb = 10\nhyperviscosity = 1e-3\ndrag = 0.1\ntopography = "ground.npy"
        source = { harmonics = [[3, 0, 0.4]] }\ntransport = { harmonics = [[2, 0, 0.05]] }"""
    assert loaded(tmp_path, text).system == planet(4)
    rough = loaded(tmp_path, text, "topography={random=3, scale=0.5}").system
    assert np.array_equal(rough.topography, 0.5 * ensemble.random_vorticity(4, 3))


def test_a_source_as_a_schedule_of_recipes(tmp_path):
    text = 'source = { times = [0, 2], values = [{ random = 1, scale = 0 }, { random = 2 }], kind = "linear" }'
    assert np.abs(loaded(tmp_path, text).system.source(1) - ensemble.random_vorticity(4, 2) / 2).max() < 1e-16


def test_a_magnetic_field_and_tracers_and_a_sweep_over_them(tmp_path):
    text = "magnetic = { random = 2, scale = 0.1 }\ntracers = [{ random = 3 }, { random = 4 }]"
    text += "\ninitial = { random = 1 }"
    fields = [size * ensemble.random_vorticity(4, seed) for seed, size in enumerate((1, 0.1, 1, 1), 1)]
    assert np.array_equal(loaded(tmp_path, text).system.initial, fields)
    sweep = loaded(tmp_path, text + "\n[sweep]\nmagnetic = { a = { random = 5 }, b = { random = 6 } }")
    assert np.array_equal(sweep.values["system.magnetic"]["b"], ensemble.random_vorticity(4, 6))


def test_a_bump_has_its_height_place_and_radius(tmp_path):
    system = loaded(tmp_path, "topography = { bump = [30, -90, 20], scale = 2 }", "n=32").system
    top, side, far = ensemble.to_grid(system.topography, at=([30, 10, -30], [270, 270, 90])).values
    assert top - far == pytest.approx(2, abs=1e-9)
    assert side - far == pytest.approx(2 * np.exp(-((2 * np.sin(np.radians(10)) / np.radians(20)) ** 2)), abs=1e-9)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("topography = { times = [0], values = [{ random = 1 }] }", "cannot change with time"),
        ("topography = [{ random = 1 }, { random = 2 }]", "one field, but 2"),
        ("tracers = { bump = [120, 30, 50] }", "latitude comes first"),
        ("tracers = { bump = [0, 0, 0.2] }", "at least 45°"),
        ("source = 3", "files, or recipes"),
        ("source = { times = [0, 1], values = [{ random = 1 }] }", "one entry for each of its 2 times"),
        ("lamb = -2", "lamb cannot be negative"),
    ],
)
def test_what_is_no_field_is_refused(tmp_path, text, cause):
    with pytest.raises(ensemble.InputError, match=cause):
        loaded(tmp_path, text)
