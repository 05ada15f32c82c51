"""A table's header is followed or refused by name, for every system, at every size."""

import math
import tracemalloc

import numpy as np
import pytest
from helpers import WARNINGS_FAIL
from hypothesis import given, settings
from hypothesis import strategies as st

import ensemble
from ensemble.inputs import layouts

pytestmark = WARNINGS_FAIL

S = "-0.8660254037844386"
POSITIONS = np.array([[1, 0, 0], [0, 1, 0], [float(S), 0, 0.5]])
XYZ, ZYX = f"1,0,0\n0,1,0\n{S},0,0.5\n", f"0,0,1\n0,1,0\n0.5,0,{S}\n"
NAMED = f"a,1,0,0\nb,0,1,0\nc,{S},0,0.5\n"
RADIANS = f"{math.pi / 2},0,1\n{math.pi / 2},{math.pi / 2},2\n{math.pi / 3},{math.pi},-1\n"
POLAR, LATITUDES = "90,0,1\n90,90,2\n60,180,-1\n", "0,0,1\n0,90,2\n30,180,-1\n"


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tables")

    def system(content, name="point-vortices", more="", file="x.csv"):
        if content is not None:
            (folder / file).write_bytes(content if isinstance(content, bytes) else content.encode())
        (folder / "s.toml").write_text(f'[trajectories]\n[system]\nname = "{name}"\ninitial = "{file}"\n{more}')
        return ensemble.load_study(folder / "s.toml").system

    system.folder = folder
    return system


@pytest.mark.parametrize(
    "content",
    [
        "theta,phi,gamma\n" + RADIANS,
        "θ,ϕ,Γ\n" + RADIANS,
        "$\\theta$,$\\varphi$,$\\Gamma$\n" + RADIANS,
        "colatitude,phi,circulation\n" + RADIANS,
        "# turned by 30 degrees\n# theta phi strength\n" + RADIANS,
        "theta [deg],phi [deg],gamma\n" + POLAR,
        "theta_deg,phi_deg,gamma\n" + POLAR,
        "Polar angle (°),Azimuthal angle (°),Strength\n" + POLAR,
        "theta,phi,gamma\ndeg,deg,-\n" + POLAR,
        "# angles in degrees\ntheta,phi,gamma\n" + POLAR,
        "Co-latitude,Longitude,Strength\n" + POLAR,
        "lat,lon,strength\n" + LATITUDES,
        "lat,lon,strength [rad/s]\n" + LATITUDES,
        "Latitude (°N),Longitude (°E),Gamma\n" + LATITUDES,
        "lat [deg] lon [deg] strength\n" + LATITUDES.replace(",", " "),
        ("lat [°],lon [°],Stärke\n" + LATITUDES).encode("cp1252"),
        ("緯度,経度,強さ\n" + LATITUDES).encode("cp932"),
        ("θ,φ,Γ\n" + RADIANS).encode("gbk"),
        f"lon (rad),lat (rad),gamma\n0,0,1\n{math.pi / 2},0,2\n{math.pi},{math.pi / 6},-1\n",
        f"x,y,z,strength\n1,0,0,1\n0,1,0,2\n{S},0,0.5,-1\n",
        f"id,gamma,z,y,x\n1,1,0,0,1\n2,2,0,1,0\n3,-1,0.5,0,{S}\nTotal,2,,,\n",
        f"x,y,z,lat,lon,r,gamma\n1,0,0,0,0,1,1\n0,1,0,0,90,1,2\n{S},0,0.5,30,180,1,-1\n",
        "vortex,1,2,3\nlat,0,0,30\nlon,0,90,180\nstrength,1,2,-1\n",
    ],
    ids=range(23),
)
def test_angles_and_strengths_are_followed(content, read):
    system = read(content)
    np.testing.assert_allclose(system.initial, POSITIONS, atol=1e-15)
    assert system.strengths == (1, 2, -1)


@pytest.mark.parametrize(
    "content",
    [
        *(f"{names}\n{ZYX}" for names in ("z [m],y [m],x [m]", "pos_z,pos_y,pos_x", "Z/km,Y/km,X/km", "x3,x2,x1")),
        *(f"{names}\n{ZYX}" for names in ("z,y,x\nm,m,m", "z coordinate,y coordinate,x coordinate", "z0,y0,x0")),
        *(
            f"{names}\n{ZYX}"
            for names in ("# z y x", "% z,y,x\n% -----", "# columns: z, y and x", "#z [m] y [m] x [m]")
        ),
        *(f"{names}\n{XYZ}" for names in ("east,north,up", "alpha,beta,gamma", "# made from theta, phi")),
        "# z,y,x\n" + ZYX.replace(",", " "),
        f'"z" "y" "x"\n"a" 0 0 1\n"b" 0 1 0\n"c" 0.5 0 {S}\n',
        f'"z" "y" "x"\n"1" 0 0 1\n"2" 0 1 0\n"3" 0.5 0 {S}\n',
        f"x,1,0,{S}\ny,0,1,0\nz,0,0,0.5\n",
        f",v1,v2,v3\nz [m],0,0,0.5\nx [m],1,0,{S}\ny [m],0,1,0\n",
        "name,x,y,z\n" + NAMED.replace("a,", "#1,"),
        NAMED.replace("a,", "#1,").replace("b,", "#2,").replace("c,", "#3,"),
        NAMED + "# d,0,0,1\n",
        "My initial state\n" + XYZ.replace(",", " "),
        f"z y x note\na 0 0 1 ok\nb 0 1 0\nc 0.5 0 {S} ok\n",
        "name,x,y,z\n" + NAMED.replace("a,", "1st,").replace("b,", "2,").replace("0.5", "０．５"),
        XYZ + "#0,0,1\n",
        "name,x,y,z\n" + NAMED + "Total,0.1339745962155614,1,0.5\nMean,0.04,0.33,0.17\n",
        "Summe,0.134,1,0.5\n" + NAMED,
        (NAMED + "合計,0.134,1,0.5\n").encode("cp932"),
    ],
    ids=range(29),
)
def test_columns_and_rows_are_those_that_the_names_say(content, read):
    assert read(content).initial.tolist() == POSITIONS.tolist()


@pytest.mark.parametrize(
    "header",
    [
        "a,b,c",
        "U,V,W",
        "i,j,k",
        "V1,V2,V3",
        "x1,x2,x3",
        "col_a,col_b,col_c",
        "Vortices,,",
        "# three point vortices",
    ],
)
def test_a_header_that_says_nothing_stands_over_any_rows(header, read):
    assert read(f"{header}\n1,2,3\n4,5,7\n").initial.tolist() == [[1, 2, 3], [4, 5, 7]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Breite,Laenge,Gewicht\n" + LATITUDES, "'Breite', 'Laenge', 'Gewicht' is unknown"),
        ("Breite (Grad) Laenge (Grad) Gewicht\n0 0 1\n0 90 2\n", "'Breite .* is unknown"),
        ("theta,phi,weight\n" + RADIANS, "'weight' is unknown"),
        ("# theta phi weight\n" + RADIANS, "theta phi weight"),
        ("cos_theta,phi,gamma\n" + RADIANS, "cos_theta"),
        ("theta/pi,phi/pi,gamma\n" + RADIANS, "unit of the column 'theta/pi'"),
        ("theta,phi,gamma\n" + POLAR, "'theta' holds 90"),
        ("theta [deg],phi,gamma\n" + POLAR, "degrees or in radians"),
        ("colat,lon,gamma\n" + RADIANS, "degrees or in radians"),
        ("lat,lon\n100,0\n", "'lat' holds 100"),
        ("lat,lon,side\n10,20,N\n30,40,S\n", "south or west"),
        ("x [m],y [km],z [m]\n" + XYZ, "same unit"),
        ("z,y,w\n" + ZYX, "'z', 'y', 'w'"),
        ("x,x,z\n" + XYZ, "'x', 'x', 'z'"),
        ("x,y,strength\n1,0,1\n0,1,2\n", "'strength'"),
        ("# z part y part x part\n" + ZYX, "z part"),
        ("x,y,z,strength\n1,0,0,\n0,1,0,\n", "'strength' holds no numbers"),
        (f"east,1,0,{S}\nnorth,0,1,0\nup,0,0,0.5\n", "'east', 'north', 'up' seem"),
        (NAMED.replace("a,", "# 1,"), "line 1: '# 1' may be a label"),
        ("name,x,y,z\n#a,1,0,0\n#b,0,1,0\n", "line 2: '#a' may be a label"),
        ("a,,c\n1,2,3\n", "'a', '', 'c' is unknown"),
        ("x,y,z,mass\n1,0,0,1\n", "'mass' is unknown"),
        ("name,x,y,z\n" + NAMED.replace("b,", "#b,"), "line 3: '#b' may be a label"),
        (NAMED + "Total,1,2,3\n", "line 4, 'Total"),
        (NAMED + "Yhteensä,0.134,1,0.5\n", "line 4 is the sum"),
        (XYZ + "0.0447,0.3333,0.1667\n", "line 4 is the sum or the mean"),
        (f",a,b,c,Total\nx,1,0,{S},0.134\ny,0,1,0,1\nz,0,0,0.5,0.5\n", "'Total' sums up"),
    ],
    ids=range(27),
)
def test_a_header_that_cannot_be_followed_is_refused_by_name(content, message, read):
    with pytest.raises(ensemble.InputError, match=rf"x\.csv.*{message}"):
        read(content)


def test_what_is_read_on_an_assumption_is_pointed_out(read):
    with pytest.warns(ensemble.EnsembleWarning, match="small enough to be radians"):
        assert read("lat,lon\n0,0\n1.5,3\n").initial[1, 2] == pytest.approx(math.sin(math.radians(1.5)))
    with pytest.warns(ensemble.EnsembleWarning, match="line 3 is the sum"):
        assert len(read("1,0,0\n0,1,0\n1,1,0\n").initial) == 3


def test_strengths_may_be_given_twice_only_if_they_agree(read):
    table = "lat,lon,strength\n" + LATITUDES
    assert read(table, more="strengths = [1, 2, -1]").strengths == (1, 2, -1)
    with pytest.raises(ensemble.InputError, match=r"strengths clashes with strengths = \[1, 1, 1\]"):
        read(table, more="strengths = [1, 1, 1]")
    script = read.folder / "s.py"
    script.write_text(
        "import ensemble as e\nplain = e.Trajectories(e.PointVortices())\n"
        "chosen = e.Trajectories(e.PointVortices([1, 2, 3, 4]))"
    )
    change = [f"initial={read.folder / 'x.csv'}"]
    assert ensemble.load_study(f"{script}:plain", change).system.strengths == (1, 2, -1)
    with pytest.raises(ensemble.InputError, match="clashes"):
        ensemble.load_study(f"{script}:chosen", change)


@pytest.mark.parametrize(
    "content",
    [
        "Lz,Ly,Lx\n2,0,0\n",
        "z,2\ny,0\nx,0\n",
        "axis,value\nm3,2\nm1,0\nm2,0\n",
        "momentum\n0\n0\n2\n",
        ";value\n0;0\n1;0\n2;2\n",
        "r,theta,phi\n2,0,0\n",
        "# z y x\n2 0 0\n",
    ],
)
def test_the_rigid_body_follows_its_header(content, read):
    assert read(content, "rigid-body").initial.tolist() == [0, 0, 2]


@pytest.mark.parametrize(
    "content",
    [
        "a,b,c\n0,1,2\n-1,0,3\n-2,-3,0\n",
        "roll,pitch,yaw\n0,1,2\n-1,0,3\n-2,-3,0\n",
        ",z,y,x\nz,0,-3,-2\ny,3,0,-1\nx,2,1,0\n",
        ",0,1,2\n0,0,1,2\n1,-1,0,3\n2,-2,-3,0\n",
        "X12,X13,X23\n1,2,3\n",
        "c3,3\nc1,1\nc2,2\n",
    ],
)
def test_a_matrix_follows_its_header(content, read):
    assert read(content, "manakov", "n = 3").initial.tolist() == [[0, 1, 2], [-1, 0, 3], [-2, -3, 0]]


@pytest.mark.parametrize(
    ("name", "more", "content", "message"),
    [
        ("rigid-body", "", "theta,phi,gamma\n1,2,3\n", "'gamma', only point vortices"),
        ("rigid-body", "", "roll,pitch,yaw\n1,2,3\n", "'roll'"),
        ("manakov", "n = 3", "X23,X31,X12\n1,2,3\n", "'X23'"),
        ("zeitlin", "n = 2", "l,m,value\n1,0,3\n", "'l', 'm', 'value'"),
    ],
)
def test_other_systems_refuse_by_name(name, more, content, message, read):
    with pytest.raises(ensemble.InputError, match=message):
        read(content, name, more)


@pytest.mark.parametrize("separator", [",", ";", "\t", "|", " "])
@pytest.mark.parametrize(
    ("encoding", "labels"),
    [
        ("cp932", "ポイント 表示 渦"),
        ("gbk", "涡旋 亅乗 東"),
        ("cp950", "四號 許功蓋 會"),
        ("cp949", "소용돌이 둘 똠"),
        ("euc_jp", "渦 ポイント 表"),
        ("iso2022_jp", "が 渦 ぜ"),
    ],
)
def test_labels_in_east_asian_code_pages(encoding, labels, separator, read):
    a, b, c = labels.split()
    text = f"# {b}\n{a},z座標,y座標,x座標\n{a},0,0,1\n{b},0,1,0\n{c},0.5,0,{S}\n".replace(",", separator)
    assert read(text.encode(encoding)).initial.tolist() == POSITIONS.tolist()


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    seed=st.integers(0, 999),
    count=st.integers(1, 6),
    order=st.permutations(range(4)),
    separator=st.sampled_from([",", ";", "\t", " ", "|"]),
    form=st.sampled_from(["{}", "{} [m]", "pos_{}", '"{}"']),
    place=st.sampled_from(["above", "comment", "in front"]),
    label=st.sampled_from([None, "#{}", "v{}", "{}"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    commas=st.booleans(),
)
def test_any_layout_gives_the_same_bits(
    read, seed, count, order, separator, form, place, label, encoding, end, commas
):
    values = np.random.default_rng(seed).normal(size=(count, 4))
    names = [*(form.format(axis) for axis in "xyz"), "Stärke"]
    sign = "," if commas and separator != "," else "."
    rows = [
        [names[k] for k in order],
        *([repr(row[k]).replace(".", sign) for k in order] for row in values.tolist()),
    ]
    if place == "in front":
        rows = [[name.replace(" ", ""), *rest] for name, *rest in zip(*rows, strict=True)]
    elif label:
        rows = [[label.format(k) if k else "id", *row] for k, row in enumerate(rows)]
    system = read(("# " * (place == "comment") + end.join(separator.join(row) for row in rows)).encode(encoding))
    assert system.initial.tolist() == values[:, :3].tolist()
    assert system.strengths == tuple(values[:, 3])


_PIECES = [
    *'01,;\t |\n\n#"-.()[]xyzi',
    "0.6",
    "nan",
    "1e999",
    "2j",
    "lat",
    "phi",
    "Total",
    "id",
    "\xe9",
    XYZ,
    NAMED,
]


@pytest.mark.filterwarnings("ignore::ensemble.EnsembleWarning")
@settings(max_examples=150, derandomize=True, deadline=None)
@given(
    st.lists(st.sampled_from(_PIECES), max_size=14), st.sampled_from(["point-vortices", "rigid-body", "manakov"])
)
def test_any_text_is_a_finite_state_or_is_refused_with_the_name_of_the_file(read, pieces, name):
    try:
        assert np.isfinite(read("".join(pieces).encode("cp1252"), name).initial).all()
    except ensemble.InputError as error:
        assert "x.csv" in str(error)


def long_table(form="{},{},{}"):
    values = np.random.default_rng(0).normal(size=(2500, 3))
    return values, [form.format(*row) for row in values.tolist()]


@pytest.mark.parametrize("form", ["{},{},{}", "  {}  {}  {}", "v;{};{};{};ok", '"#1","{}","{}","{}",'])
def test_a_long_clean_table_is_parsed_cell_by_cell_only_at_its_start(form, read, monkeypatch):
    values, lines = long_table(form)
    seen, slow = [], layouts.Layout.values
    monkeypatch.setattr(layouts.Layout, "values", lambda self, rows: seen.append(rows[-1][0]) or slow(self, rows))
    text = "\n".join(lines)
    assert read(text.replace(".", ",") if ";" in form else text).initial.tolist() == values.tolist()
    assert max(seen) < 1300


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("v,1,2", " has 2 entries"),
        ("v,1,2,3,4", " has 4"),
        ("v,1,O,3", ": 'O'"),
        ("Sum,1,2,3", ", 'Sum"),
        ("#v,1,2,3", ": '#v'"),
    ],
)
def test_a_fault_far_down_is_named_by_its_line(line, message, read):
    lines = long_table("v,{},{},{}")[1]
    with pytest.raises(ensemble.InputError, match=f"line 2401{message}"):
        read("\n".join([*lines[:2400], line, *lines[2400:]]))


@pytest.mark.parametrize(
    "file", [pytest.param("rows.csv", marks=pytest.mark.slow), "row.csv", "large.csv", "x.npy", "x.mat"]
)
def test_three_million_vortices_are_refused_unread(file, read):
    path, count = read.folder / file, 3_000_000
    if file == "x.npy":
        np.lib.format.open_memmap(path, "w+", float, (count, 3))
    elif file == "x.mat":
        import h5py

        with h5py.File(path, "w") as saved:
            saved.create_dataset("X", (3, count), float)
    else:
        path.write_bytes({"rows.csv": b"1,0,0\n", "row.csv": b"1,0,0,", "large.csv": b"0.6,0,0.8\n"}[file] * count)
    read(XYZ)  # so that imports are not counted
    tracemalloc.start()
    with pytest.raises(ensemble.InputError, match=r"limit of .*4,096 vortices"):
        read(None, file=file)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    path.unlink()
    assert peak < 25e6


@pytest.mark.parametrize("header", ["y0", "y", "z", "r", "m_x", "theta"])
@pytest.mark.parametrize(("name", "more"), [("rigid-body", ""), ("manakov", "n = 3")])
def test_a_lone_column_holds_the_coordinates_under_any_name(header, name, more, read):
    np.testing.assert_array_equal(
        read(f"{header}\n1\n2\n3", name, more).initial, read("1\n2\n3", name, more).initial
    )


def test_a_lone_component_is_no_state_of_your_own_spin(tmp_path):
    script = tmp_path / "own.py"
    script.write_text(
        "import ensemble\n"
        'study = ensemble.Trajectories(ensemble.Hamiltonian("spins", [1, 0, 0], lambda S: S[2]))\n'
    )
    (tmp_path / "x.csv").write_text("Sz\n1\n0\n1")
    with pytest.raises(ensemble.InputError, match="'Sz' holds one component"):
        ensemble.load_study(f"{script}:study", [f"system.initial={tmp_path / 'x.csv'}"])
