"""Study files and tables as people write and save them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ensemble
from ensemble.inputs import shipped
from ensemble.inputs.numbers import parse_number

CLEAN = """# Größen
[system]
name = "rigid-body"
inertia = [2, 1, "2/3"]
noise_kind = "transport"

[convergence]
t_end = 0.125
levels = [7, 8, 9]
samples = 1e7
"""
STUDY = ensemble.Convergence(
    ensemble.RigidBody(noise_kind="transport"), t_end=0.125, levels=[7, 8, 9], samples=10**7
)


def load(folder, content, settings=()):
    (folder / "study.toml").write_bytes(content if isinstance(content, bytes) else content.encode())
    return ensemble.load_study(folder / "study.toml", settings)


@pytest.mark.parametrize(
    "content",
    [
        *(
            CLEAN.encode(encoding)
            for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32", "cp1252")
        ),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.upper(),
        f"```toml\n{CLEAN}```\n",
        CLEAN.replace("transport", "ｔｒａｎｓｐｏｒｔ"),
        CLEAN.replace("Größen", "表").encode("cp932"),
        CLEAN.replace("_", "-").replace("rigid-body", "Rigid_Body"),
        CLEAN.replace("7, 8, 9", '9, "7", 8.0'),
        CLEAN.replace("1e7", '"10^7"').replace("0.125", '"2^-3"'),
        CLEAN.replace("1e7", '" 10 ** 7 "').replace(" = ", "\u00a0= "),
    ],
    ids=range(17),
)
def test_a_file_as_people_save_it_is_the_clean_study(content, tmp_path):
    assert load(tmp_path, content) == STUDY


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("t_end", "tend", "Did you mean 't_end'"),
        ("rigid-body", "rigidbody", "Did you mean 'rigid-body'"),
        ("[convergence]", "[convergance]", "Did you mean 'convergence'"),
        ("name", "nmae", "Did you mean 'name'"),
        ("0.125", "0,125", "line 8"),
        ("0.125", '"0,125"', "comma"),
        ("1e7", '"9^9^9^9"', "samples .* not a number"),
        ("1e7", '"10^999"', "finite"),
        ("1e7", "\"__import__('os').getpid()\"", "not a number"),
        ("1e7", "1e7\nSAMPLES = 5", "twice"),
        ('"2/3"', '"1/0"', "finite"),
        ("[system]", "seed = 1\n[system]", "outside a table"),
        ("[convergence]", "[trajectories]\n[convergence]", "exactly one"),
        ("# Größen", "#" * 2**24, "limit of 16 MiB"),
    ],
    ids=range(14),
)
def test_a_mistake_names_the_file_and_the_remedy(old, new, message, tmp_path):
    with pytest.raises(ValueError, match=rf"study\.toml.*{message}"):
        load(tmp_path, CLEAN.replace(old, new))


def test_settings_change_a_study_with_or_without_quotes(tmp_path):
    settings = [
        "System.Inertia=[1,2/3,3]",
        "noise-kind=Quadratic",
        "levels=5,4",
        "solver.clipping=OFF",
        "samples=2^4",
    ]
    wanted = ensemble.Convergence(
        ensemble.RigidBody((1, 2 / 3, 3)), 0.125, [4, 5], samples=16, solver=ensemble.Solver(clipping=None)
    )
    assert load(tmp_path, CLEAN, settings) == wanted


@given(st.floats(allow_nan=False, allow_infinity=False), st.integers(-999, 999), st.integers(1, 999))
def test_written_numbers_are_the_doubles_that_python_would_give(x, p, q):
    assert float(parse_number("x", repr(x))) == x
    assert parse_number("x", f"{p}/{q}") == p / q
    assert parse_number("x", f"-2^{p}") == -(2.0**p)


@pytest.mark.parametrize("name", shipped.presets())
def test_every_preset_loads(name):
    assert ensemble.load_study(name.upper().replace("-", "_")).forecast().steps > 0


VORTICES = '[system]\nname = "point-vortices"\ninitial = "data\\\\X.csv"\n[trajectories]\n'
POSITIONS = [[0.6, 0, -0.8], [0, 1, 0]]


def with_table(folder, content, study=VORTICES):
    (folder / "data").mkdir()
    (folder / "data" / "x.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return load(folder, study).system.initial


@pytest.mark.parametrize(
    "content",
    [
        "# from savetxt\n6.0e-01 0.0e+00 -8.0e-01\n0.0e+00 1.0e+00 0.0e+00\n",
        "   6.0000000e-01   0.0000000e+00  -8.0000000e-01\r\n   0.0000000e+00   1.0000000e+00   0.0000000e+00\r\n",
        "x,y,z\n0.6,0,-0.8\n\n0,1,0\n,,\n",
        "sep=;\nRun 3 of May;;\nx;y;z\n0,6;0;−0,8\n;;\n0;1;0\n",
        "x\ty\tz\t\n0,6\t0\t-0,8\t\n0\t1\t0\t\n".encode("utf-16"),
        '"Länge","Breite","Höhe"\n"0,6","0","-0,8"\n"0","1","0"'.encode("cp1252"),
        ",0,1,2\n0,0.6,0,-0.8\n1,0,1,0\n",
        "name,z,x,y,note\nfirst,-0.8,0.6,0,checked\nsecond,0,0,1,\n",
        "0.6, 0, -0.8  # the first\n0, 1, 0\n",
    ],
    ids=range(9),
)
def test_a_table_as_people_save_it_is_the_clean_state(content, tmp_path):
    assert with_table(tmp_path, content).tolist() == POSITIONS


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("0.6;O;-0.8\n0;1;0\n", "line 1: 'O' is not a number"),
        ("0.6,0,-0.8\n0,1\n", "line 2 has 2 entries"),
        ("0.6,,-0.8\n0,1,0\n", "line 1 has an empty cell"),
        ("1,234;0;0\n0;1;0\n", "decimals or thousands"),
        ("0,6;0;-0.8\n0;1;0\n", "one decimal sign"),
        ("0,1,2\n0.6,0,-0.8\n0,1,0\n", "ambiguous"),
        ("x,y,z\n", "no numbers"),
        ("x,y,z\n0.6,0,(0.8)\n0,1,0\n", "line 2: .* is not a number"),
        ("x,y,z\n#DIV/0!,0,-0.8\n0,1,0\n", "line 2: '#DIV/0!' is not a number"),
        ("NA,NA,NA\n0.6,0,-0.8\n0,1,0\n", "line 1 is neither"),
        ("0.6,0,nan\n0,1,0\n", "finite"),
        (b"PK\x03\x04\0\0", "not a text file"),
    ],
)
def test_an_unclear_table_is_refused_with_the_cause(content, message, tmp_path):
    with pytest.raises(ValueError, match=rf"x\.csv.*{message}"):
        with_table(tmp_path, content)


def test_a_column_of_decimal_commas_is_told_by_its_shape(tmp_path):
    assert (
        with_table(tmp_path, "0,6\n0,0\n-0,8\n", VORTICES.replace("point-vortices", "rigid-body")).tolist()
        == POSITIONS[0]
    )


@pytest.mark.parametrize("form", ["({0.real!r}{0.imag:+}j)", "{0.real!r}{0.imag:+}i", "{0.real!r} + {0.imag!r}i"])
def test_complex_tables(form, tmp_path):
    X = ensemble.Zeitlin(3).initial
    text = "\n".join("  ".join(form.format(z).replace("+ -", "- ") for z in row) for row in X.tolist())
    np.testing.assert_array_equal(with_table(tmp_path, text, VORTICES.replace("point-vortices", "zeitlin")), X)


def test_npy_files_load_unless_they_hold_pickles(tmp_path):
    study = VORTICES.replace("data\\\\X.csv", "x.npy")
    np.save(tmp_path / "x.npy", np.asfortranarray(POSITIONS, ">f8"))
    assert load(tmp_path, study).system.initial.tolist() == POSITIONS
    np.save(tmp_path / "x.npy", np.array(POSITIONS, object))
    with pytest.raises(ValueError, match="plain numbers"):
        load(tmp_path, study)


def test_recipes_make_vorticity_fields(tmp_path):
    head = '[trajectories]\n[system]\nname = "zeitlin"\nn = 6\nphysical-time = True\ninitial = '
    assert load(tmp_path, head + '{ harmonics = [[2, -1, "1/2"]] }').system == ensemble.Zeitlin(
        initial=ensemble.from_harmonics(6, {(2, -1): 0.5}), physical_time=True
    )
    np.testing.assert_array_equal(
        load(tmp_path, head + "{ random = 4 }").system.initial, ensemble.random_vorticity(6, 4)
    )
