"""A study and its profile as they were at submission, kept for the job that runs them later.

They are pickled, as for workers, so whatever the study was made from travels with it. That is why they lie in a
private folder, and never in the store: a store may come from anyone.
"""

import dataclasses
import hashlib
import json
import os
import pickle
import shlex
import shutil
import sys
import warnings
from pathlib import Path
from typing import NamedTuple

from ..errors import EnsembleWarning, InputError
from ..runtime.profile import Profile
from ..runtime.shipping import pickled, unpickled
from ..studies import provenance
from ..studies.base import Study
from .user_files import data_read


class Frozen(NamedTuple):
    name: str
    study: Study
    profile: Profile
    store: Path
    tag: str


def _checksum(file: Path) -> str:
    try:
        with file.open("rb") as opened:
            return hashlib.file_digest(opened, "sha256").hexdigest()
    except OSError:
        return ""


def freeze(folder: Path, frozen: Frozen, user_files: dict[Path, Path]) -> None:
    for place, source in user_files.items():
        (folder / "modules" / place).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(source, folder / "modules" / place)
    with data_read() as live:
        description = frozen.study.refreshed().describe()  # which calls its functions
    for file in live:
        warnings.warn(
            f"{frozen.name} reads {file} whenever one of its functions is called, so that file cannot be frozen. "
            "Leave it as it is until the run ends, or read it once, outside the function.",
            EnsembleWarning,
            stacklevel=1,
        )
    checksums = {file: _checksum(file) for file in live}
    (folder / "build.json").write_text(json.dumps(_build()))
    content = (
        frozen.name,
        pickled(frozen.study),
        frozen.profile,
        frozen.store,
        frozen.tag,
        description,
        checksums,
    )
    (folder / "study.pickle").write_bytes(pickle.dumps(content))


def thaw(folder: Path) -> Frozen:
    try:
        build, content = json.loads((folder / "build.json").read_text()), (folder / "study.pickle").read_bytes()
    except OSError as error:
        raise InputError(
            f"the submitted study cannot be read from {folder}: {error.strerror}. "
            "Every node must see the profile's folder."
        ) from None
    if build != _build():
        raise InputError(f"the study was submitted with {build}, and this job has {_build()}. Submit it again.")
    sys.path.insert(0, str(modules := folder / "modules"))
    name, study, profile, store, tag, description, checksums = pickle.loads(content)
    if modules.exists():
        # Workers too must find the frozen modules before those in their working folder.
        path = shlex.quote(f"{modules}:{os.getcwd()}") + '"${PYTHONPATH:+:$PYTHONPATH}"'
        prologue = (*profile.prologue, f"export PYTHONSAFEPATH=1 PYTHONPATH={path}")
        profile = dataclasses.replace(profile, prologue=prologue)
    try:
        for file, checksum in checksums.items():
            if _checksum(file) != checksum:
                raise InputError(f"its functions read {file}, which has changed")
        frozen = Frozen(name, unpickled(study), profile, store, tag)
        frozen.study.refreshed().continuing(json.loads(json.dumps(description)))
    except InputError as error:
        raise InputError(f"{name} is no longer what was submitted: {error}. Submit it again.") from None
    return frozen


def _build() -> str:
    return f"lie-poisson-ensemble {provenance.build()} on Python {sys.version_info[0]}.{sys.version_info[1]}"
