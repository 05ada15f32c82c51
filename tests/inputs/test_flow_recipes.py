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


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("topography = { times = [0], values = [{ random = 1 }] }", "cannot change with time"),
        ("topography = [{ random = 1 }, { random = 2 }]", "one field, but 2"),
        ("source = 3", "files, or recipes"),
        ("source = { times = [0, 1], values = [{ random = 1 }] }", "one entry for each of its 2 times"),
        ("lamb = -2", "lamb cannot be negative"),
    ],
)
def test_what_is_no_field_is_refused(tmp_path, text, cause):
    with pytest.raises(ensemble.InputError, match=cause):
        loaded(tmp_path, text)
