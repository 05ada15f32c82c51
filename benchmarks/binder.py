"""The ordering temperature of the cubic ferromagnet, from equilibria of three sizes."""

import time

import ensemble
from ensemble.studies.sweep import binder

from .sweeps import ORDERING


def main() -> None:
    used = time.process_time()
    result = ensemble.run(ensemble.load_study("spins-binder"), progress=False)
    for between, temperature, error, _ in binder.crossings(result, binder.curves(result)):
        off = temperature / ORDERING - 1
        print(f"{between}: kT = {temperature:.4f} ± {error:.4f}, {off:+.1%} from {ORDERING}")
    print(f"That took {time.process_time() - used:.0f} s of CPU.")
