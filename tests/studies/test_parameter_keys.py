"""Parameters and schedules as keys of sweeps, of study files and of the command."""

import numpy as np
import pytest
import xarray as xr
from helpers import command

import ensemble
from ensemble import InputError, Schedule
from ensemble.inputs.studies import with_variations
from ensemble.stepping import kernel
from ensemble.studies import keys

SCRIPT = """
import ensemble

def energy(S, J, h, B):
    return J * S[0] + h * S[2] + B @ S

system = ensemble.Hamiltonian("spins", [0, 0, 1], energy, parameters={"J": 1.0, "h": 0.0, "B": [0, 0, 0]})
study = ensemble.Trajectories(system, t_end=1, h=2**-8, observables={"z": lambda S: S[:, 2]})
"""
FILE = """
[system]
name = "spins"
lattice = [2]
damping = 0.1
{}

[trajectories]
t_end = 1
h = 0.125
"""


@pytest.fixture
def script(tmp_path):
    (tmp_path / "turning.py").write_text(SCRIPT)
    return f"{tmp_path / 'turning.py'}:study"


def loaded(tmp_path, lines, *settings):
    (tmp_path / "study.toml").write_text(FILE.format(lines))
    return ensemble.load_study(tmp_path / "study.toml", settings)


@pytest.mark.parametrize("key", ["J", "parameters.J", "system.parameters.J"])
def test_a_parameter_is_swept(script, key):
    result = ensemble.run(ensemble.Sweep(ensemble.load_study(script), {key: [0.5, 2]}), workers=1)
    np.testing.assert_allclose(result["observed"].isel(time=-1).values.ravel(), np.cos([0.5, 2]), atol=1e-4)
    assert result["J"].values.tolist() == [0.5, 2]


def test_changing_a_parameter_compiles_nothing(monkeypatch):
    def energy(S, t, J, B, c):
        return J * S[0] * S[1] + (B @ S) * np.cos(J * t) + S[2] ** 2 / (2 + J) + (c * (S[0] + 1j * S[1])).real

    designs, compile_design = set(), kernel._compile
    monkeypatch.setattr(kernel, "_compile", lambda design: designs.add(design) or compile_design(design))
    finals = set()
    for J in (0.3, 0, 1, -1, 0.0, 1.0, -1.0, 2):
        parameters = {"J": J, "B": [J, 1, 0], "c": complex(0.5, J)}
        system = ensemble.Hamiltonian(
            "spins", [0.6, 0, 0.8], energy, [lambda S, J: J * S[2]], parameters=parameters
        )
        finals.add(ensemble.advance(system, system.initial, 0, 0.25, 2**-4).tobytes())
    assert (len(designs), len(finals)) == (1, 5)


def test_a_shared_name_asks_which_is_meant(script):
    study = ensemble.load_study(script)
    for attempt in (
        lambda: ensemble.Sweep(study, {"h": [0.1, 0.2]}),
        lambda: ensemble.load_study(script, ["h=0.1"]),
        lambda: with_variations(study, ["h=0.1,0.2"]),
    ):
        with pytest.raises(InputError, match=r"which is meant: parameters\.h, or trajectories\.h"):
            attempt()
    sweep = with_variations(study, ["parameters.h=0,1", "trajectories.h=1/4,1/8"]).refreshed()
    point = sweep.point(system_parameters_h=1, trajectories_h=0.25)
    assert (point.h, point.system.parameters["h"]) == (0.25, 1)
    assert ensemble.Sweep(study, {"parameters.h": [0, 1]}).point(h=1).h == study.h


def test_a_parameter_does_not_take_a_name_from_the_result(script):
    ladder = ensemble.Convergence(ensemble.load_study(script).system, 0.5, levels=[2, 3], reference=5, samples=1)
    result = ensemble.run(ensemble.Sweep(ladder, {"parameters.h": [1, 2, 3]}), workers=1)
    assert (result["h"].values.tolist(), result.sizes["parameters_h"]) == ([0.25, 0.125], 3)


def test_a_study_with_other_values(script):
    study = ensemble.load_study(script)
    values = {keys.full_key(study, key): value for key, value in {"J": 3, "t_end": 2, "damping": 0.5}.items()}
    changed = keys.with_values(study, values)
    assert {key: keys.value_at(changed, key) for key in values} == values
    assert (changed.system.parameters["h"], study.system.parameters["J"]) == (0, 1)


def test_parameters_are_set(script):
    settings = ["J=2/3", "parameters.h={times=[0,1/2],values=[1,2],kind=steps}", "system.parameters.b=[0,1/4,1]"]
    found = ensemble.load_study(script, settings).system.parameters
    assert (found["J"], found["h"]) == (2 / 3, Schedule([0, 0.5], [1, 2], "steps"))
    assert found["B"].tolist() == [0, 0.25, 1]
    with pytest.raises(InputError, match="unknown parameter 'K'"):
        ensemble.load_study(script, ["parameters.K=1"])


@pytest.mark.slow
def test_the_command_varies_a_parameter_and_widens_its_store(script, tmp_path):
    for values in ("J=0.3", "J=0.30000000000000004,2"):
        command("run", script, "--vary", values, "--out", tmp_path / "out.zarr", "--workers", 1)
    assert "J" in command("show", tmp_path / "out.zarr").stdout
    last = xr.open_zarr(tmp_path / "out.zarr")["observed"].isel(time=-1).values.ravel()
    np.testing.assert_allclose(last, np.cos([0.3, 2]), atol=1e-4)


def test_schedules_in_a_file(tmp_path):
    lines = """
    field = { times = [0, "1/2"], values = [[0, 0, 1], [0, 0, -1]], Kind = "Steps" }
    temperature = { times = [0, 1], values = [1, "1e-1"] }
    [system.torque]
    times = [0]
    values = [[[1, 0, 0], [0, 1, 0]]]
    """
    study = loaded(tmp_path, lines, "damping={times=[0,1],values=[0.1,0.2]}")
    assert study.system == ensemble.Spins(
        lattice=2,
        field=Schedule([0, 0.5], [[0, 0, 1], [0, 0, -1]], "steps"),
        temperature=Schedule([0, 1], [1, 0.1]),
        torque=Schedule([0], [[[1, 0, 0], [0, 1, 0]]]),
        damping=Schedule([0, 1], [0.1, 0.2]),
    )


def test_schedules_are_swept(tmp_path):
    lines = """
    [sweep.temperature]
    Slow = { times = [0, 2], values = [1, 0] }
    fast = { times = [0, 1], values = [1, 0] }
    held = 1
    """
    sweep = loaded(tmp_path, lines)
    assert sweep.point(temperature="Slow").system.temperature == Schedule([0, 2], [1, 0])
    energies = ensemble.run(sweep, workers=1)["energy"]
    alone = ensemble.run(sweep.point(temperature="fast"), workers=1)
    np.testing.assert_array_equal(energies.sel(temperature="fast"), alone["energy"])
    varied = with_variations(loaded(tmp_path, ""), ["damping={times=[0,1],values=[0,1]},1/2"])
    assert list(varied.values["system.damping"].values()) == [Schedule([0, 1], [0, 1]), 0.5]


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("field = { times = [0, 1] }", "schedule of field needs values"),
        ("field = { time = [0], values = [[0, 0, 1]] }", "Did you mean 'times'"),
        ("field = { times = [1, 0], values = [[0, 0, 1], [0, 0, 1]] }", "field: a schedule's times must rise"),
        ("field = { times = [0, 1], values = [0, 1] }", "field must at each time be a real vector"),
        ('temperature = { times = [0], values = [1], kind = "spline" }', "Choose from: linear, steps"),
        ("temperature = { times = [0, 9], values = [1, -1] }", "temperature cannot be negative"),
        ("exchange = { times = [0], values = [1] }", "exchange cannot change with time"),
        ("[sweep]\ntemperature = { times = [0], values = [1] }", "varied over one schedule"),
    ],
)
def test_bad_schedules_in_a_file(tmp_path, lines, message):
    with pytest.raises(InputError, match=message):
        loaded(tmp_path, lines)
