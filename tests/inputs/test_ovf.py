"""OVF files give the same spins in every version and form, wherever a state can come from a file."""

import itertools

import numpy as np
import pytest
from helpers import WARNINGS_FAIL

import ensemble

pytestmark = WARNINGS_FAIL

SIDES = (4, 3, 2)
VECTORS = np.random.default_rng(0).integers(1, 9, (*SIDES, 3)) * [1e5, -1e5, 1e5]
DIRECTIONS = VECTORS / np.linalg.norm(VECTORS, axis=-1, keepdims=True)
VECTORS[2, 1, 0] = DIRECTIONS[2, 1, 0] = 0


def segment(vectors=VECTORS, version=2, form="Text", more="", end="\n"):
    nx, ny, nz = vectors.shape[:3]
    rows = [vectors[x, y, z] for z in range(nz) for y in range(ny) for x in range(nx)]
    first = "# OOMMF OVF 2.0" if version == 2 else "# OOMMF: rectangular mesh v1.0"
    head = (
        f"{first}\n#\n# Begin: Segment\n# Begin: Header\n# Title: C:/größe.omf\n# meshtype: rectangular\n"
        f"# xnodes: {nx}  ## cells\n# Y Nodes: {ny}\n# znodes: {nz}\n{more}# End: Header\n# Begin: Data {form}\n"
    )
    if form == "Text":
        data = end.join(" " + " ".join(map(str, row)) for row in rows).encode() + end.encode()
    else:
        check = 1234567.0 if form == "Binary 4" else 123456789012345.0
        data = np.append(check, rows).astype(f"{'<' if version == 2 else '>'}f{form[-1]}").tobytes()
    return head.replace("\n", end).encode() + data + f"# End: Data {form}{end}# End: Segment{end}".encode()


@pytest.fixture
def load(tmp_path):
    def study(content, system='lattice = [4, 3, 2]\ninitial = "m.ovf"', own="", name="spins", file="m.ovf"):
        (tmp_path / file).write_bytes(content)
        (tmp_path / "s.toml").write_text(f'[system]\nname = "{name}"\n{system}\n[trajectories]\n{own}')
        return ensemble.load_study(tmp_path / "s.toml")

    return study


def test_every_form_gives_the_directions_with_their_vacancies(load, tmp_path):
    forms = itertools.product((1, 2), ("Text", "Binary 4", "Binary 8"), ("\n", "\r\n"))
    contents = [segment(version=version, form=form, end=end) for version, form, end in forms]
    contents += [segment().decode().encode(encoding) for encoding in ("utf-8-sig", "utf-16", "cp1252")]
    contents += [segment(end="\r"), segment(VECTORS[:, ::-1], 1, more="# ystepsize: -1e-9\n")]
    for content in contents:
        assert load(content).system.initial == pytest.approx(DIRECTIONS.reshape(-1, 3), abs=1e-15)
        assert ensemble.read_ovf(tmp_path / "m.ovf") == pytest.approx(DIRECTIONS, abs=1e-15)


@pytest.mark.parametrize("file", ["m.ovf", "m.OMF", "m.txt"])
def test_a_spiral_along_x_has_its_energy(file, load):
    turn = np.array([[1, 0, 0], [0, 1, 0], [-1, 0, 0], [0, -1, 0]])
    content = segment(np.broadcast_to(turn[:, None, None], (4, 3, 1, 3)))
    system = load(content, f'lattice = [4, 3]\ninitial = "{file}"', file=file).system
    assert system.energy(system.initial[None]) == -12


def test_segments_are_the_starts_of_a_study(load):
    content = segment(form="Binary 8") + segment(-VECTORS)
    starts = load(content, "lattice = [4, 3, 2]", 'samples = 2\ninitial = "m.ovf"').initial
    assert np.asarray(starts) == pytest.approx(np.reshape([DIRECTIONS, -DIRECTIONS], (2, -1, 3)))
    with pytest.raises(ensemble.InputError, match="holds 2 segments"):
        load(content)


def test_a_field_keeps_its_lengths(load):
    system = load(
        segment(version=1, more="# valuemultiplier: 0.5\n"), 'lattice = [4, 3, 2]\nfield = "m.ovf"'
    ).system
    assert system.field.tolist() == (VECTORS / 2).reshape(-1, 3).tolist()


def test_without_a_lattice_the_sites_keep_the_files_order(load):
    with pytest.warns(ensemble.EnsembleWarning, match="x varying fastest"):
        system = load(segment(), 'bonds = [[0, 1]]\ninitial = "m.ovf"').system
    assert system.initial[:4] == pytest.approx(DIRECTIONS[:, 0, 0])


@pytest.mark.parametrize("lattice", ["[3, 4, 2]", "[4, 6]", "24", "[4, 3]"])
def test_other_sides_are_refused(lattice, load):
    with pytest.raises(ensemble.InputError, match=r"4×3×2 cells.*Give lattice = \[4, 3, 2\]"):
        load(segment(), f'lattice = {lattice}\ninitial = "m.ovf"')


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (segment()[:90], "cut short"),
        (segment()[:-60], "cut short"),
        (segment(form="Binary 4")[:-60], "cut short"),
        (segment(form="Binary 8").replace(b"znodes: 2", b"znodes: 1"), "after the 12 cells"),
        (segment(form="Binary 8").replace(b"Binary 8", b"Binary 4"), "check value"),
        (segment().replace(b"znodes: 2", b"znodes: 3"), "72 numbers, but its 36 cells need 108"),
        (segment().replace(b"znodes: 2", b"znodes: 4000000"), "limit of 4,194,304"),
        (segment().replace(b"znodes", b"layers"), "lacks znodes"),
        (segment().replace(b"rectangular", b"irregular"), "irregular"),
        (segment().replace(b" 0.0 0.0 0.0", b" 0.0 x 0.0"), "not all numbers"),
        (segment().replace(b" 0.0 0.0 0.0", b" 0.0 nan 0.0"), "finite"),
        (segment(more="# valuedim: 1\n"), "valuedim 1"),
        (segment() + segment(VECTORS[:2]), "different meshes"),
    ],
    ids=range(13),
)
def test_a_faulty_file_is_refused_with_the_cause(content, cause, load):
    with pytest.raises(ensemble.InputError, match=rf"m\.ovf.*{cause}"):
        load(content)


@pytest.mark.parametrize(("name", "key"), [("point-vortices", "initial"), ("spins", "anisotropy")])
def test_it_is_never_read_as_a_table(name, key, load):
    with pytest.raises(ensemble.InputError, match="is an OVF file"):
        load(segment(), f'{key} = "m.ovf"', name=name)
