"""Python for ARM Linux under qemu, and for Windows under Wine, each with this package's dependencies.

`make emulators` fetches both into the user's cache folder, once for each list of dependencies. It needs
Debian 12 on x86-64, with the packages qemu-user-static and wine64, and micromamba for Windows's Python.
"""

import hashlib
import os
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "lie-poisson-ensemble-emulators"
DEPENDENCIES = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["dependencies"]
PYTHON = "3.11"  # Debian 12's


def _call(*command, **options):
    subprocess.run(list(map(str, command)), check=True, stdout=subprocess.DEVNULL, **options)


class Emulator:
    name: str
    programs: tuple[str, ...]  # that it takes to set up and run
    pip_arguments: tuple[str, ...]

    @property
    def folder(self):
        return CACHE / self.name

    @property
    def packages(self):
        return self.folder / "packages"

    @property
    def _stamp(self):
        """A file that says that the packages are all there."""
        wanted = repr((DEPENDENCIES, self.pip_arguments)).encode()
        return self.packages / f"ready-{hashlib.sha256(wanted).hexdigest()[:12]}"

    @property
    def ready(self):
        return self._stamp.exists() and shutil.which(self.programs[0]) is not None

    def prepare(self):
        if self.ready:
            return
        if missing := [program for program in self.programs if shutil.which(program) is None]:
            sys.exit(f"To emulate {self.name}, install {' and '.join(missing)}.")
        if not (unpacked := self.folder / "unpacked").exists():
            shutil.rmtree(self.folder, ignore_errors=True)
            self.folder.mkdir(parents=True)
            self._unpack_python()
            unpacked.touch()
        shutil.rmtree(self.packages, ignore_errors=True)
        options = "--quiet", "--only-binary=:all:", "--python-version", PYTHON, "--target", self.packages
        _call(sys.executable, "-m", "pip", "install", *options, *self.pip_arguments, *DEPENDENCIES)
        self._stamp.touch()


class Arm(Emulator):
    name = "arm"
    programs = "qemu-aarch64-static", "apt-get", "dpkg-deb"
    pip_arguments = tuple(
        f"--platform=manylinux{tag}_aarch64" for tag in ("_2_28", "_2_27", "_2_26", "_2_24", "2014")
    )
    processor = "neoverse-n1"

    def _unpack_python(self):
        with tempfile.TemporaryDirectory() as name:
            state = Path(name)  # apt's own, so that this machine's stays as it is
            for folder in ("lists", "archives"):
                (state / folder / "partial").mkdir(parents=True)
            (state / "status").touch()
            settings = {
                "APT::Architecture": "arm64",
                "APT::Architectures": "arm64",
                "APT::Sandbox::User": "root",
                "Dir::State": state,
                "Dir::State::status": state / "status",
                "Dir::Cache": state,
            }
            apt = ["apt-get", "-qq", *(f"-o{key}={value}" for key, value in settings.items())]
            wanted = f"python{PYTHON}", "libstdc++6", "zlib1g", "libgomp1"
            _call(*apt, "update")
            _call(*apt, "install", "--download-only", "--no-install-recommends", *wanted)
            for package in state.glob("archives/*.deb"):
                _call("dpkg-deb", "-x", package, self.folder / "root")

    def command(self):
        root = self.folder / "root"
        return [self.programs[0], "-cpu", self.processor, "-L", str(root), str(root / f"usr/bin/python{PYTHON}")]

    def environment(self):
        return os.environ | {"PYTHONPATH": f"{ROOT}:{self.packages}", "PYTHONNOUSERSITE": "1"}


class NewerArm(Arm):
    """With all the instructions of Apple's M1."""

    processor = "max,sve=off,pauth=off"


class Windows(Emulator):
    name = "windows"
    programs = "/usr/lib/wine/wine64", "micromamba"
    # pip reads the markers of requirements as for this machine, and so would miss the two that only Windows has.
    # A later typer loads pydantic, whose compiled core needs a DLL that Wine 8 lacks.
    pip_arguments = "--platform=win_amd64", "--no-compile", "colorama", "tzdata", "typer<0.20"

    def _unpack_python(self):
        options = "--yes", "--quiet", "--platform", "win-64", "--channel", "conda-forge"
        _call("micromamba", "create", *options, "--prefix", self.folder / "python", f"python={PYTHON}")
        _call(self.programs[0], "wineboot", "--init", env=self.environment())
        _call(self.programs[0], "winecfg", "-v", "win10", env=self.environment())

    def command(self):
        return [self.programs[0], str(self.folder / "python" / "python.exe")]

    def environment(self):
        return os.environ | {
            "PYTHONPATH": f"Z:{ROOT};Z:{self.packages};Z:{ROOT}/tests/wine",
            "WINEPREFIX": str(self.folder / "prefix"),
            "WINEPATH": f"Z:{self.folder}/python/Library/bin",
            "WINEDEBUG": "-all",
            "WINEDLLOVERRIDES": "mscoree,mshtml=;ucrtbase=n,b",
        }


ARM, NEWER_ARM, WINDOWS = Arm(), NewerArm(), Windows()

if __name__ == "__main__":
    for emulator in (ARM, WINDOWS):
        if emulator.name in sys.argv[1:]:
            emulator.prepare()
