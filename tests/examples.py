"""Systems, schemes and increments that several test files share."""

import math

import numpy as np

import ensemble

BODY = ensemble.RigidBody(noise=0.5)
SCHEMES = ["midpoint", "energy-midpoint", "composed-midpoint", "heun", "lie-heun"]


def everything(n, **changes):
    settings = {"rotation": 1.5, "viscosity": 0.01, "drag": 0.1, "forcing": 0.05, "forcing_degrees": (2, 2)}
    settings["transport"] = [ensemble.from_harmonics(n, {(2, -1): 0.1})]
    return ensemble.SphereFlow(n, **settings | changes)


def heun(X, psi, dt, dW):
    def field(Y):
        return psi(Y, dt, dW) @ Y - Y @ psi(Y, dt, dW)

    return X + (field(X) + field(X + field(X))) / 2


def increments(system, h, samples=3, steps=6, seed=0):
    return np.random.default_rng(seed).normal(size=(samples, steps, system.noises)) * math.sqrt(h)
