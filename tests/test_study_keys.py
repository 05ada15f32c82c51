"""The reader learns its keys from the classes, and reads the files of a spin system."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pytest
from helpers import WARNINGS_FAIL
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.typing import ArrayLike

import ensemble
from ensemble import systems
from ensemble.presentation.reading import studies

pytestmark = WARNINGS_FAIL


@dataclasses.dataclass
class Lattice:
    """It keeps what the reader gives it."""

    name = "spins"
    initial: Any = None
    bonds: ArrayLike | None = None
    exchange: ArrayLike = -1
    anisotropy: Any = 0
    field: ArrayLike = 0


@dataclasses.dataclass
class Survey:
    kind = "survey"
    system: Any
    span: float
    scheme: Literal["midpoint", "lie-heun"] | Callable[..., np.ndarray] = "midpoint"
    other_scheme: "str | None" = None
    initial: ArrayLike | Literal["orbit"] | Callable[..., np.ndarray] | None = None
    tolerance: float = 0.1
    degrees: Sequence[int] | None = None
    names: str | Sequence[str] | Mapping[str, Callable[..., float]] = ()
    careful: bool = False
    rule: Callable[..., float] | None = None
    unseen: "OnlyForTheTypeChecker" = "word"  # noqa: F821
    solver: Any = None


@pytest.fixture
def load(tmp_path, monkeypatch):
    known, kinds = systems.by_name(), studies._kinds()
    monkeypatch.setattr(systems, "by_name", lambda: known | {"spins": Lattice})
    monkeypatch.setattr(studies, "_kinds", lambda: kinds | {"survey": Survey})

    def study(system='name = "rigid-body"', own="", changes=(), table=""):
        (tmp_path / "t.csv").write_text(table, encoding="utf-8")
        (tmp_path / "s.toml").write_text(f"[system]\n{system}\n[survey]\nspan = 1\n{own}")
        return ensemble.load_study(tmp_path / "s.toml", changes)

    return study


def test_annotations_say_how_a_value_is_read(load):
    own = 'scheme = "Lie_Heun"\nother-scheme = "HEUN"\ninitial = "Orbit"\ncareful = "yes"\nunseen = "A_b"'
    study = load(own=own, changes=["degrees=2^2,5", "names=Sine,energy", "span=1/4"])
    assert study == Survey(
        study.system,
        0.25,
        "lie-heun",
        "heun",
        "orbit",
        0.1,
        [4, 5],
        ["sine", "energy"],
        True,
        None,
        "a-b",
        study.solver,
    )
    assert load(own='degrees = 3\ninitial = [["1/2", 0, 1]]').initial == [[0.5, 0, 1]]
    for change, message in [("rule=x", "takes a function"), ("span=long", "not a number"), ("noise=0,5", "comma")]:
        with pytest.raises(ensemble.InputError, match=message):
            load(changes=[change])


def test_a_key_without_a_default_is_asked_for(load, tmp_path):
    (tmp_path / "bare.toml").write_text('[system]\nname = "rigid-body"\n[survey]')
    with pytest.raises(ensemble.InputError, match=r"\[survey\] needs span"):
        ensemble.load_study(tmp_path / "bare.toml")


def test_bare_keys_keep_their_tables(load):
    study = load(changes=["initial=[0,0,1]", "tolerance=1e-3"])
    assert (study.system.initial.tolist(), study.initial) == ([0, 0, 1], None)
    assert (study.tolerance, study.solver.tolerance) == (1e-3, 1e-15)
    assert load(changes=["survey.initial=orbit"]).initial == "orbit"
    assert ensemble.load_study("rigid-body-strong", ["tolerance=1e-9"]).solver.tolerance == 1e-9


def test_starting_states_come_from_tables_and_arrays(load, tmp_path):
    assert load(own='initial = "t.csv"', table="z,y,x\n1,2,3\n4,5,6").initial.tolist() == [[3, 2, 1], [6, 5, 4]]
    np.save(tmp_path / "x.npy", states := np.arange(24.0).reshape(2, 4, 3))
    assert load('name = "point-vortices"', 'initial = "x.npy"').initial.tolist() == states.tolist()
    with pytest.raises(ensemble.InputError, match=r"x\.npy.*shape"):
        load(own='initial = "x.npy"')


def spins(load, key, table, more=""):
    return load(f'name = "spins"\n{key} = "t.csv"\n{more}', table=table).system


@pytest.mark.parametrize(
    "table",
    [
        "Sx,Sy,Sz\n0,0,1\n0,1,0",
        "m_z m_y m_x\n1 0 0\n0 1 0",
        "theta [deg],phi [deg]\n0,0\n90,90",
        "x,y,z,Sx,Sy,Sz\n5,5,5,0,0,1\n6,5,5,0,1,0",
        f"x,y,z,theta,phi\n5,5,5,0,0\n6,5,5,{np.pi / 2},{np.pi / 2}",
        "site,mx,my,mz\n1,0,1,0\n0,0,0,1",
    ],
)
def test_states_of_spins(table, load):
    np.testing.assert_allclose(spins(load, "initial", table).initial, [[0, 0, 1], [0, 1, 0]], atol=1e-15)


ENTRIES = "Jxx,Jyx,Jzx,Jxy,Jyy,Jzy,Jxz,Jyz,Jzz"
MATRIX = [[1, 4, 7], [2, 5, 8], [3, 6, 9]]


@pytest.mark.parametrize(
    ("table", "exchange"),
    [
        ("0,1\n1,2", -1),
        ("i,j\n0,1\n1,2", -1),
        ("# j i\n1 0\n2.0e+00 1.0e+00", -1),
        (",source,target\n0,0,1\n1,1,2", -1),
        ("i,j,J\n0,1,0.5\n1,2,-2", [0.5, -2]),
        ("J [meV];i;j\n0,5;0;1\n-2;1;2", [0.5, -2]),
        ("# i j J\n0 1 0.5\n1 2 -2", [0.5, -2]),
        ("bond,I,J,exchange\n1,0,1,0.5\n2,1,2,-2", [0.5, -2]),
        (f"i,j,{ENTRIES}\n0,1,1,2,3,4,5,6,7,8,9\n1,2,1,2,3,4,5,6,7,8,9", [MATRIX, MATRIX]),
        ("i,j,J_zz,J_xx,J_yy\n0,1,3,1,2\n1,2,3,1,2", [np.diag([1, 2, 3]).tolist()] * 2),
    ],
    ids=range(10),
)
def test_bonds(table, exchange, load):
    system = spins(load, "bonds", table)
    assert (system.bonds.tolist(), system.bonds.dtype.kind) == ([[0, 1], [1, 2]], "i")
    assert np.array(system.exchange).tolist() == exchange


@pytest.mark.parametrize(
    ("key", "table", "value"),
    [
        ("exchange", "J\n1\n2", [1, 2]),
        ("exchange", "1 4 7\n2 5 8\n3 6 9", MATRIX),
        ("exchange", f"{ENTRIES}\n1,2,3,4,5,6,7,8,9", MATRIX),
        ("anisotropy", "site,K\n1,0.5\n0,2", [2, 0.5]),
        ("anisotropy", "1 4 7 2 5 8 3 6 9\n" * 2, [MATRIX] * 2),
        ("field", "Bz,By,Bx\n1,2,3\n4,5,6", [[3, 2, 1], [6, 5, 4]]),
        ("field", "0 0 2", [0, 0, 2]),
    ],
    ids=range(7),
)
def test_values_per_bond_and_per_site(key, table, value, load):
    assert getattr(spins(load, key, table), key).tolist() == value


@pytest.mark.parametrize(
    ("key", "table", "more", "message"),
    [
        ("bonds", "0,1,2\n1,2,3", "", "no header"),
        ("bonds", "i,j\n0,1\n1,2.5", "", "row 2 names the site 2.5"),
        ("bonds", "i,j\n0,-1", "", "whole numbers from 0"),
        ("bonds", "i,j,distance\n0,1,2", "", "'distance'"),
        ("bonds", "i,j,Jxx,Jxy\n0,1,2,3", "", "'Jxx', 'Jxy'"),
        ("bonds", "i,j,J\n0,1,2", "exchange = 1", "clashes"),
        ("exchange", "i,j,J\n0,1,2\n5,1,2\n2,3,4", "", "'i', 'j', 'J'"),
        ("exchange", "i,j,J\n0,1,2\n1,2,2", "", "'j', 'J'"),
        ("initial", "Sx,Sy,Sz,gamma\n0,0,1,2", "", "only point vortices"),
    ],
    ids=range(9),
)
def test_unclear_files_of_spins_are_refused(key, table, more, message, load):
    with pytest.raises(ensemble.InputError, match=rf"t\.csv.*{message}"):
        spins(load, key, table, more)


_VALUES = ["0", "2", "-1", "0.5", "1e400", "nan", "true", "[]", "[1, 2, 3]", '[[1], "x"]', "{}", "{ random = 1 }"]
_VALUES += ['""', '"2/3"', '"off"', '"energy"', '"x.csv"', "2020-01-01"]
_KEYS = "n noise initial inertia strengths noise_kind t_end levels samples observables clipping seed save_states"


@pytest.mark.filterwarnings("ignore::ensemble.EnsembleWarning")
@settings(max_examples=100, derandomize=True, deadline=None)
@given(
    st.sampled_from(["rigid-body", "manakov", "point-vortices", "zeitlin"]),
    st.sampled_from(["convergence", "trajectories"]),
    st.dictionaries(st.sampled_from(_KEYS.split()), st.sampled_from(_VALUES), min_size=1, max_size=2),
)
def test_a_setting_means_what_its_line_in_a_file_does(tmp_path_factory, name, kind, values):
    path = tmp_path_factory.getbasetemp() / "settings.toml"

    def loaded(lines, changes):
        tables = {"system": f'name = "{name}"\n', kind: "", "solver": ""}
        for key, value in lines.items():
            table = "solver" if key == "clipping" else "system" if key in _KEYS.split()[:6] else kind
            tables[table] += f"{key} = {value}\n"
        path.write_text("".join(f"[{table}]\n{text}" for table, text in tables.items()))
        try:
            return ensemble.load_study(path, changes)
        except ensemble.InputError as error:
            assert "settings.toml" in str(error)
            return "refused"

    assert loaded(values, []) == loaded({}, [f"{key}={value}" for key, value in values.items()])
