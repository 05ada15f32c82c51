import argparse
import importlib

from .machine import describe

PARTS = {
    "speed": "the paper's ladders on one core, beside NumPy",
    "avx2": "the same with AVX2 alone",
    "profile": "where their time goes",
    "large": "single large flows, beside quflow and on two cores",
    "large_steps": "flows and lattices at the steps that users take, beside quflow, ducc0, Spirit and a release",
    "flow": "forced flow beside plain flow, and its memory",
    "tracer": "what a tracer adds to a flow's step",
    "magnetic": "magnetic flow, beside quflow",
    "released": "flows beside an earlier release, whose folder is in ENSEMBLE_RELEASE",
    "hamiltonian": "users' Hamiltonians, beside the built-in vortices and JAX",
    "tops": "the heavy top beside the rigid body",
    "spins": "lattices in a bath, beside Spirit",
    "driven": "a scheduled field beside a constant one, and a call of advance",
    "schemes": "Heun beside Diffrax, and the work for a weak error",
    "expert": "the rigid body beside vectorised C, and a user's Heun beside ours",
    "expectation": "expectations: their error, their growth, and plain sampling",
    "tails": "expectations with rare starts and heavy tails, over 100 seeds",
    "passages": "averages and passages: exact answers over 100 seeds, and the bias against the step",
    "switching": "what they cost, and a switching time beside cmtj",
    "equilibrium": "equilibria against exact answers, over 100 seeds",
    "averages": "an equilibrium's time beside plain time averages at their best step",
    "binder": "where the cumulants of three cubic ferromagnets cross",
    "sweeps": "the cost of a point, and the ferromagnet",
    "cold": "each preset's first result with nothing cached",
    "scaling": "one core against two, memory at 10^6 and 10^7 samples, and start-up",
    "growth": "time and memory at ten times the usual sizes",
    "cores": "an expectation, an equilibrium and a sweep on 1,000 simulated cores",
    "coverage": "the multilevel error bars over 200 seeds",
    "crossover": "the matrix size from which BLAS beats lanes",
}

if __name__ == "__main__":
    listing = "\n".join(f"  {name:12}{meaning}" for name, meaning in PARTS.items())
    parser = argparse.ArgumentParser(
        "python -m benchmarks", epilog=listing, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("parts", nargs="*", metavar="PART", help="by default: speed scaling")
    parts = parser.parse_args().parts or ["speed", "scaling"]
    if unknown := set(parts) - set(PARTS):
        parser.error(f"no part {unknown.pop()!r}; choose from {', '.join(PARTS)}")
    print(describe())
    for part in parts:
        print(f"\n## {PARTS[part]}\n", flush=True)
        importlib.import_module(f"benchmarks.{part}").main()
