"""Resuming, extending, refusing and repairing stores."""

import dataclasses
import json
import pickle
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr
from helpers import NOT_ON_WINDOWS, STORES, contents, small_ladder, small_paths

import ensemble
from ensemble.runtime.pools import Borrowed
from ensemble.storage import reading
from ensemble.storage.reading import open_result

RELEASED = STORES


@pytest.fixture
def store(tmp_path, client):
    ensemble.run(small_ladder(), tmp_path / "x.zarr", client=client)
    return tmp_path / "x.zarr"


@pytest.mark.parametrize(
    "study", [small_ladder(observables=()), small_ladder(estimator="multilevel"), small_paths(ensemble.Zeitlin(4))]
)
def test_plain_xarray_opens_what_run_returned_in_silence(study, tmp_path, client):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = ensemble.run(study, tmp_path, client=client)
        xr.testing.assert_identical(xr.open_zarr(tmp_path).load(), found)
        xr.testing.assert_identical(xr.open_zarr(tmp_path, consolidated=False).load(), found)
    assert json.loads(found.study) == json.loads(json.dumps(study.describe()))
    assert json.loads(found.versions)["numpy"] == np.__version__
    assert (found.format_version, found.complete) == (1, True)


@pytest.mark.parametrize("estimator", ["plain", "multilevel"])
def test_more_samples_extend_a_store_to_the_bits_of_a_direct_run(estimator, tmp_path, client):
    for samples in (37, 1001, 3000):
        extended = ensemble.run(small_ladder(samples=samples, estimator=estimator), tmp_path, client=client)
    xr.testing.assert_identical(
        extended, ensemble.run(small_ladder(samples=3000, estimator=estimator), client=client)
    )


def test_a_finished_store_computes_nothing(store, client, monkeypatch):
    monkeypatch.setattr(Borrowed, "open", None)
    xr.testing.assert_identical(ensemble.run(small_ladder(), store, client=client), open_result(store))


@pytest.mark.parametrize(
    ("study", "named"),
    [
        (small_ladder(samples=299), "fewer samples"),
        (small_ladder(seed=1), "convergence.seed is 0 there and 1 here"),
        (small_ladder(t_end=0.4), "t_end"),
        (small_ladder(levels=[4, 5]), "levels"),
        (small_ladder(observables=["energy"]), "observables"),
        (small_ladder(solver=ensemble.Solver(clipping=3)), "solver.clipping"),
        (small_ladder(ensemble.RigidBody(noise=0.5 + 1e-15)), "system.noise"),
        (small_ladder(ensemble.RigidBody(noise=0.5, initial=(1, 0, 0))), "system.initial"),
        (small_ladder(ensemble.Manakov(3)), "system.name"),
        (small_paths(), "another kind"),
    ],
)
def test_another_study_is_refused_and_nothing_is_touched(study, named, store):
    before = contents(store)
    with pytest.raises(ValueError, match=named):
        ensemble.run(study, store)
    assert contents(store) == before


@pytest.mark.parametrize(
    ("change", "message"), [({"format_version": 2}, "newer"), ({"numerics": 0}, "other samples")]
)
def test_a_newer_format_and_other_numerics_say_so(change, message, store):
    zarr.open_group(store, zarr_format=2, use_consolidated=False).attrs.update(change)
    with pytest.raises(ValueError, match=message):
        ensemble.run(small_ladder(), store)


def test_what_is_not_our_store_is_left_untouched(tmp_path):
    (tmp_path / "thesis").mkdir()
    (tmp_path / "thesis" / "chapter.partial").write_text("mine")
    xr.Dataset({"x": 1}).to_zarr(tmp_path / "theirs.zarr", zarr_format=2)
    before = set(tmp_path.rglob("*")), contents(tmp_path)
    for out in ("thesis", "theirs.zarr", "thesis/chapter.partial", "thesis/chapter.partial/below"):
        with pytest.raises(ValueError, match="store"):
            ensemble.run(small_ladder(), tmp_path / out)
    assert (set(tmp_path.rglob("*")), contents(tmp_path)) == before


def delete(path):
    path.unlink()


def cut(path):
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])


def alter(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 0x10
    path.write_bytes(content)


@pytest.mark.parametrize("damage", [delete, cut, alter])
@pytest.mark.parametrize(
    ("study", "files"),
    [
        (
            small_ladder(),
            [
                "ensemble-journal/blocks-00000001",
                "weak_error/0.0",
                "samples/0",
                "h/.zarray",
                ".zattrs",
                ".zmetadata",
            ],
        ),
        (
            small_paths(samples=20),
            ["ensemble-journal/blocks-00000001", "state/1.0.0", "failed_at/0", "energy_mean/0", "state/.zarray"],
        ),
    ],
    ids=["ladder", "paths"],
)
@pytest.mark.slow
def test_damage_is_noticed_and_repaired(study, files, damage, tmp_path, client):
    wanted = ensemble.run(study, tmp_path, client=client)
    for name in files:
        damage(tmp_path / name)
        if name[-1] == "0":
            with pytest.raises(ValueError, match="damaged"):
                open_result(tmp_path)
        xr.testing.assert_identical(ensemble.run(study, tmp_path, client=client), wanted)
        xr.testing.assert_identical(xr.open_zarr(tmp_path).load(), wanted)


def test_a_lost_chunk_reads_as_nan_and_never_as_zeros(tmp_path, client):
    ensemble.run(small_paths(ensemble.Zeitlin(4)), tmp_path, client=client)
    (tmp_path / "state" / "0.0.0.0").unlink()
    assert np.isnan(xr.open_zarr(tmp_path).state).all()


def test_blocks_of_another_study_are_not_taken(store, tmp_path, client):
    ensemble.run(small_ladder(seed=1), tmp_path / "other", client=client)
    wanted = open_result(store)
    shutil.copy(tmp_path / "other/ensemble-journal/blocks-00000001", store / "ensemble-journal/blocks-00000009")
    xr.testing.assert_identical(ensemble.run(small_ladder(), store, client=client), wanted)


def test_a_store_that_names_the_pickle_codec_is_not_unpickled(store, tmp_path):
    class Trap:
        def __reduce__(self):
            return Path.touch, (tmp_path / "sprung",)

    metadata = json.loads((store / ".zmetadata").read_text())
    metadata["metadata"]["h/.zarray"]["compressor"] = {"id": "pickle"}
    (store / ".zmetadata").write_text(json.dumps(metadata))
    (store / "h" / "0").write_bytes(pickle.dumps(Trap()))
    with pytest.raises(ValueError, match="codec"):
        open_result(store)
    assert not (tmp_path / "sprung").exists()


@pytest.mark.parametrize(
    "study", sorted(RELEASED.glob("format-*/*.toml")), ids=lambda path: f"{path.parent.name}/{path.stem}"
)
def test_stores_of_released_formats_open_whole_and_go_on(study, tmp_path, client):
    shutil.unpack_archive(study.with_suffix(".zip"), tmp_path)
    stored, study = open_result(tmp_path), ensemble.load_study(study)
    fresh = ensemble.run(study, client=client)[list(stored.variables)]  # later releases add variables
    xr.testing.assert_allclose(stored, fresh, rtol=1e-6, atol=1e-13)
    more = dataclasses.replace(study, samples=2 * study.samples)
    extended = ensemble.run(more, tmp_path, client=client)
    xr.testing.assert_allclose(extended, ensemble.run(more, client=client), rtol=1e-6, atol=1e-13)


@NOT_ON_WINDOWS
@pytest.mark.parametrize("name", ["a::b.zarr", "zip::[1] *?#%20 ü.zip"])
def test_any_name_of_a_folder_serves(name, tmp_path, client):
    found = ensemble.run(small_paths(), tmp_path / name, client=client)
    xr.testing.assert_identical(found, ensemble.run(small_paths(), client=client))
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_a_large_result_is_checked_as_it_is_read(tmp_path, client, monkeypatch):
    monkeypatch.setattr(reading, "_LOADED_BYTES", 0)
    first = ensemble.run(small_paths(), tmp_path, client=client)
    more = ensemble.run(small_paths(samples=7), tmp_path, client=client)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(first)).energy, more.energy[:5])
    alter(tmp_path / "state" / "0.0.0")
    with pytest.raises(ensemble.InputError, match="damaged"):
        open_result(tmp_path).state.load()


@pytest.mark.parametrize(
    "studies",
    [
        (small_ladder(), small_ladder(samples=600)),
        (small_paths(), small_paths(t_end=1.2)),
        pytest.param((small_paths(samples=1), small_paths(samples=40, t_end=3)), marks=pytest.mark.slow),
    ],
    ids=["ladder", "paths", "new chunks"],
)
def test_plain_xarray_never_finds_a_mixture_between_two_renamings(studies, tmp_path, client, monkeypatch):
    """A kill leaves what is on the disk at that moment."""
    store, moments = tmp_path / "x", []
    wholes = [ensemble.run(studies[0], store, client=client), ensemble.run(studies[1], client=client)]

    def watch(move):
        def moved(source, target):
            if (store / ".zgroup").exists() or (store / ".zmetadata").exists():
                moments.append(shutil.copytree(store, tmp_path / str(len(moments))))
            return move(source, target)

        return moved

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", watch(Path.replace))
        patch.setattr(Path, "rename", watch(Path.rename))
        ensemble.run(studies[1], store, client=client)
    seen = set()
    for moment in moments[:: 1 + len(moments) // 25] + moments[-4:]:
        found = xr.open_zarr(moment, chunks=None, consolidated=(moment / ".zmetadata").exists()).load()
        seen.add(found.complete)
        assert found.samples == found.samples_done
        if found.complete:
            assert any(found.identical(whole) for whole in wholes)
        elif "energy" in found:
            assert ((found.energy == wholes[1].energy) | found.energy.isnull()).all()
    assert seen == {0, 1}
