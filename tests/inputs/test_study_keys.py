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
from ensemble.inputs import studies

pytestmark = WARNINGS_FAIL


@dataclasses.dataclass
class Lattice:
    """It keeps what the reader gives it."""

    name = "spins"
    initial: Any = None
    lattice: Sequence[int] | None = None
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
    known, kinds = systems.by_name(), studies._study_classes()
    monkeypatch.setattr(systems, "by_name", lambda: known | {"spins": Lattice})
    monkeypatch.setattr(studies, "_study_classes", lambda: kinds | {"survey": Survey})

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


def diagonals(*rows):
    return [np.diag(row).tolist() for row in rows]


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
        ("field", "B [T]\n0\n0\n2", [0, 0, 2]),
        ("field", "site,Bz\n0,1.5\n1,2\n2,3", [[0, 0, 1.5], [0, 0, 2], [0, 0, 3]]),
        ("field", "site,Bx,By,Bz\n0,1,2,3", [[1, 2, 3]]),
        ("anisotropy", "site,D\n0,1\n1,5\n2,7\n3,1", [1, 5, 7, 1]),
        ("anisotropy", "site,value\n0,1\n1,5", [1, 5]),
        ("anisotropy", "# site D\n1 5\n0 1", [1, 5]),
        ("anisotropy", '"","x"\n"1",0.5\n"2",2', [0.5, 2]),
        ("anisotropy", "D, meV\n0,5\n1,5", [0.5, 1.5]),
        ("anisotropy", "Dzz\n1\n2", [1, 2]),
        ("anisotropy", "site,Dxx\n0,1\n1,2", diagonals([1, 0, 0], [2, 0, 0])),
        ("anisotropy", "Ky\n1\n2", diagonals([0, 1, 0], [0, 2, 0])),
        ("anisotropy", "Dxx,Dyy,Dzz\n1,4,7\n2,5,8\n3,6,9", diagonals(*MATRIX)),
        ("anisotropy", "Dzz,3\nDxx,1\nDyy,2", diagonals([1, 2, 3])[0]),
        ("anisotropy", "x,y,z\n1,4,7\n2,5,8\n3,6,9", MATRIX),
        ("anisotropy", ",Dx,Dy,Dz\nx,1,4,7\ny,2,5,8\nz,3,6,9", MATRIX),
        ("exchange", "a,b,c\n1,4,7\n2,5,8\n3,6,9", MATRIX),
        ("exchange", "J_ij (meV)\n1\n2", [1, 2]),
        ("exchange", "Jzz\n1\n2", diagonals([0, 0, 1], [0, 0, 2])),
        ("exchange", "axis,Jxx,Jyy,Jzz\nx,1,4,7\ny,2,5,8\nz,3,6,9", diagonals(*MATRIX)),
    ],
    ids=range(26),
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
        ("exchange", "i,j,J\n0,1,2\n5,1,2\n2,3,4", "", "'i', 'j', 'J' .* as bonds ="),
        ("exchange", "i,j,J\n0,1,2\n1,2,2", "", "'j', 'J'"),
        ("initial", "Sx,Sy,Sz,gamma\n0,0,1,2", "", "only point vortices"),
        ("anisotropy", "temperature\n1\n2", "", "'temperature'"),
        ("anisotropy", "Dxy\n1\n2", "", "'Dxy'"),
        ("anisotropy", "site,x,y,z\n0,1,0,0\n1,0,1,0\n2,0,0,1", "", "'x', 'y', 'z'"),
        ("exchange", "Dx,Dy,Dz\n1,0,0\n0,1,0\n0,0,1", "", "'Dx', 'Dy', 'Dz'"),
        ("bonds", "i,j,D\n0,1,2", "", "'D'"),
        ("field", "site,B\n0,1\n1,2\n2,3", "", "'B' gives no direction"),
        ("field", "temperature\n1\n2\n3", "", "'temperature'"),
        ("field", "x,y,z,Sx,Sy,Sz\n1,2,3,0,0,1", "", "several vectors"),
        ("initial", "x,y,z,ex,ey,ez\n1,2,3,0,0,1", "", "several vectors"),
        ("initial", "Sz\n1\n0\n1", "", "'Sz' holds one component"),
        ("initial", "site,Sx,Sy,Sz\n0,1,0,0\n1,0,1,0\n3,0,0,1", "", "'site' lacks the number 2"),
        ("anisotropy", "site,D\n0,1\n1,5\n1,7", "", "'site' repeats the number 1"),
        ("bonds", "bond,i,j\n1,0,1\n3,1,2", "", "'bond' lacks the number 2"),
        ("anisotropy", "x,1\ny,2\nz,3", "", "rows 'x', 'y', 'z'"),
    ],
    ids=range(23),
)
def test_unclear_files_of_spins_are_refused(key, table, more, message, load):
    with pytest.raises(ensemble.InputError, match=rf"t\.csv.*{message}"):
        spins(load, key, table, more)


@pytest.mark.parametrize("more", ["lattice = [2, 2, 2]", "bonds = [[0, 1], [1, 3]]"])
@pytest.mark.parametrize(("key", "header"), [("exchange", "Jx,Jy,Jz"), ("anisotropy", "Dx,Dy,Dz")])
def test_three_rows_that_cannot_be_diagonals_are_one_matrix(key, header, more, load):
    with pytest.warns(ensemble.EnsembleWarning, match="read as one matrix"):
        assert getattr(spins(load, key, f"{header}\n1,4,7\n2,5,8\n3,6,9", more), key).tolist() == MATRIX


def x_fastest(header, row, sides=(3, 3)):
    """The value at (x, y) is its site's number in C order, plus 1."""
    places = [(x, y) for y in range(sides[1]) for x in range(sides[0])]
    return "\n".join([header, *(row.format(x=0.1 * x, y=0.1 * y, v=1 + x * sides[1] + y) for x, y in places)])


@pytest.mark.parametrize(
    ("key", "header", "row"),
    [
        ("initial", "x,y,z,Sx,Sy,Sz", "{x},{y},0,0,0,{v}"),
        ("initial", "r,theta,phi,pos_y,pos_x", "{v},0,0,{y},{x}"),
        ("field", "x,y,Bz", "{x},{y},{v}"),
        ("anisotropy", "x,y,z,D", "{x},{y},2,{v}"),
    ],
)
@pytest.mark.parametrize("sides", [(3, 3), (2, 4)])
def test_positions_put_the_rows_on_the_lattice(key, header, row, sides, load):
    values = getattr(spins(load, key, x_fastest(header, row, sides), f"lattice = {list(sides)}"), key)
    assert values.reshape(len(values), -1)[:, -1].tolist() == list(range(1, 1 + np.prod(sides)))


def test_positions_that_are_not_followed_alone_are_pointed_out(load):
    table, as_saved = x_fastest("x,y,Bz", "{x},{y},{v}", (2, 3)), [1, 4, 2, 5, 3, 6]
    for more in ("lattice = [3, 2]", "bonds = [[0, 1]]"):
        assert spins(load, "field", table, more).field[:, 2].tolist() == as_saved
    with pytest.warns(ensemble.EnsembleWarning, match="do not form the lattice"):
        assert spins(load, "field", table, "lattice = [6]").field[:, 2].tolist() == as_saved
    with pytest.warns(ensemble.EnsembleWarning, match="without positions must be in that order"):
        spins(load, "field", table, f"lattice = [2, 3]\nanisotropy = {as_saved}")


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


@pytest.mark.parametrize(
    ("key", "accepted", "refused"),
    [
        ("exchange", "Jeff J_eff Jbond Jnnn JH weight", "Jxy J_perp DMI Sz D field temperature"),
        ("anisotropy", "Keff MAE SIA energy", "Dxy theta J B damping kT"),
        ("field", "Bapp Zeeman applied", "Sz B_par theta magnitude exchange T"),
    ],
)
def test_a_lone_name_is_accepted_unless_it_means_something_else(key, accepted, refused, load):
    for name in accepted.split():
        assert getattr(spins(load, key, f"{name}\n1\n5\n2"), key).tolist() == [1, 5, 2]
    for name in refused.split():
        with pytest.raises(ensemble.InputError, match=f"'{name}'"):
            spins(load, key, f"{name}\n1\n5\n2")


@pytest.mark.parametrize("more", ["lattice = [3]", "bonds = [[0, 1], [1, 2], [2, 0]]"])
@pytest.mark.parametrize(("key", "J"), [("exchange", "J"), ("anisotropy", "D")])
def test_three_rows_that_could_be_one_matrix_are_pointed_out(key, J, more, load):
    def read(header):
        return getattr(spins(load, key, f"{header}\n1,4,7\n2,5,8\n3,6,9", more), key).tolist()

    with pytest.warns(ensemble.EnsembleWarning, match=f"{J}xx, {J}yy, {J}zz for diagonals, or x, y, z for one"):
        assert read(f"{J}x,{J}y,{J}z") == diagonals(*MATRIX)
    assert read(f"{J}xx,{J}yy,{J}zz") == diagonals(*MATRIX)
    assert read("x,y,z") == MATRIX


@pytest.mark.parametrize(
    ("key", "header", "row"),
    [("initial", "Sx,Sy,Sz", "0,0,{}"), ("field", "Bz", "{}"), ("anisotropy", "D", "{}")],
)
def test_site_numbers_win_over_positions(key, header, row, load):
    def read(counter, rows):
        lines = [f"{site},{x},{y},0,{row.format(site + 1)}" for site, x, y in rows]
        system = spins(load, key, "\n".join([f"{counter},x,y,z,{header}", *lines]), "lattice = [2, 2]")
        return getattr(system, key).reshape(4, -1)[:, -1].tolist()

    crossed = [(0, 0, 0), (1, 1, 0), (2, 0, 1), (3, 1, 1)]
    for rows in (crossed, crossed[::-1]):
        with pytest.warns(ensemble.EnsembleWarning, match="follow their site numbers"):
            assert read("site", rows) == [1, 2, 3, 4]
    assert read("site", [(3, 1, 1), (1, 0, 1), (2, 1, 0), (0, 0, 0)]) == [1, 2, 3, 4]
    assert read("", crossed) == [1, 3, 2, 4]  # the index that pandas writes


@pytest.mark.parametrize(
    ("key", "columns"),
    [
        ("initial", {"Sx": [1, 0, 0, 0], "Sy": [0, 1, 0, 0], "Sz": [0, 0, 1, -1]}),
        ("initial", {"x": [0, 0, 1, 1], "y": [0, 1, 0, 1], "theta": [0.1, 0.2, 0.3, 0.4], "phi": [1, 2, 3, 4]}),
        ("field", {"Bz": [5, 6, 7, 9]}),
        ("anisotropy", {"D": [5, 6, 7, 9]}),
        ("exchange", {"Jxx": [5, 6, 7, 9], "Jyy": [1, 1, 2, 2], "Jzz": [0, 3, 0, 3]}),
    ],
)
@pytest.mark.parametrize("counter", ["site", "Site ID"])
def test_site_numbers_may_stand_in_any_column(key, columns, counter, load):
    def read(table, rows):
        lines = [",".join(str(column[row]) for _, column in table) for row in rows]
        text = "\n".join([",".join(name for name, _ in table), *lines])
        return getattr(spins(load, key, text, "lattice = [2, 2]"), key).tolist()

    table, shuffled = list(columns.items()), [2, 0, 3, 1]
    wanted = read(table, range(4))
    for place in range(len(table) + 1):
        numbered = [*table[:place], (counter, [1, 2, 3, 4]), *table[place:]]
        for index in ([], [("", np.argsort(shuffled))], [("i", np.argsort(shuffled))]):
            assert read(index + numbered, shuffled) == wanted
    with pytest.raises(ensemble.InputError, match="repeats the number 2"):
        read([*table, (counter, [1, 2, 2, 4])], range(4))


def test_bond_numbers_may_stand_in_any_column(load):
    for table in ("i,j,J,bond\n0,1,5,1\n1,2,7,2", ",site_i,bond,site_j,J\n0,0,0,1,5\n1,1,1,2,7"):
        system = spins(load, "bonds", table)
        assert (system.bonds.tolist(), system.exchange.tolist()) == ([[0, 1], [1, 2]], [5, 7])


@pytest.mark.parametrize("name", ["Dij", "D_ij [meV]", "D12", "DM", "Dind", "DMI_strength", "DM_exchange"])
def test_the_antisymmetric_exchange_is_no_number(name, load):
    for key, table in (("exchange", f"{name}\n0.3\n0.2"), ("bonds", f"i,j,{name}\n0,1,0.3")):
        with pytest.raises(ensemble.InputError, match="antisymmetric"):
            spins(load, key, table)
    with pytest.raises(ensemble.InputError, match="neither one number D"):
        spins(load, "anisotropy", f"{name}\n0.3\n0.2")


def test_a_comment_or_a_title_may_name_the_antisymmetric_exchange(load):
    with pytest.raises(ensemble.InputError, match="antisymmetric"):
        spins(load, "exchange", "# Dij\n0.3\n0.2")
    with pytest.warns(ensemble.EnsembleWarning, match="may mean the antisymmetric"):
        spins(load, "exchange", "DM exchange\n0.3\n0.2")


def test_an_anisotropy_that_may_be_an_axis_is_pointed_out(load):
    rows = "0 0.6 -0.8 0\n1 0 0 0\n2 0.707 0.707 0\n3 0 0 1"
    for table in (f"i Kx Ky Kz\n{rows}", "Dz,Dy,Dx\n0,0.6,0.8", "Kx,0.6\nKy,0.8\nKz,0"):
        with pytest.warns(ensemble.EnsembleWarning, match="unit vectors, like the axes"):
            spins(load, "anisotropy", table)
    for table in (f"i Kxx Kyy Kzz\n{rows}", f"i Kx Ky Kz\n{rows}.5"):
        assert spins(load, "anisotropy", table).anisotropy[0].tolist() == np.diag([0.6, -0.8, 0]).tolist()


def test_a_file_may_hold_as_many_spins_as_a_system(tmp_path):
    np.save(tmp_path / "large.npy", np.ones((1200 * 1200, 3), "i1"))
    with (tmp_path / "too-large.npy").open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (2**22 + 1, 3)}
        np.lib.format.write_array_header_1_0(file, header)
    study = tmp_path / "large.toml"
    study.write_text('[trajectories]\n[system]\nname = "spins"\nlattice = [1200, 1200]\ninitial = "large.npy"')
    assert len(ensemble.load_study(study).system.initial) == 1200 * 1200
    with pytest.raises(ensemble.InputError, match="limit of 4,194,304 spins"):
        ensemble.load_study(study, [f"initial={tmp_path / 'too-large.npy'}"])
