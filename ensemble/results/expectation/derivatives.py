"""An expectation's derivatives, shown as further observables with names like ∂energy/∂noise."""

import numpy as np
import xarray as xr

from ...observables.layout import OBSERVABLE, sister_name
from ...studies.expectation.derivatives.plan import PARAMETER
from ..arrays import sisters

_AS = {"mean": "derivative", "mean_se": "derivative_se", "bias": "derivative_bias"}


def has_derivatives(result: xr.Dataset) -> bool:
    return {*_AS.values(), PARAMETER} <= result.variables.keys()


def derivatives_as_means(result: xr.Dataset) -> xr.Dataset:
    """A result that has them in the place of its means."""
    result = result.expand_dims([dim for dim in (OBSERVABLE, PARAMETER) if dim not in result.dims])
    parameters = result[PARAMETER].values.tolist()
    names = [f"∂{name}/∂{parameter}" for name in result[OBSERVABLE].values for parameter in parameters]
    variables = {key: result[key].variable for key in ("converged", "failed", "steps") if key in result}
    for key, source in _AS.items():
        own = result[source].transpose(..., OBSERVABLE, PARAMETER)
        variables[key] = xr.Variable(own.dims[:-1], own.values.reshape(*own.shape[:-2], len(names)))
        for name, sister in sisters(result, source).items():
            for k, parameter in enumerate(parameters):
                part = sister.variable.isel({PARAMETER: k})
                part.attrs = {OBSERVABLE: f"∂{name}/∂{parameter}"}
                variables[sister_name(key, part.attrs[OBSERVABLE])] = part
    kept = {key: own.variable for key, own in result.coords.items() if key not in (OBSERVABLE, PARAMETER)}
    return xr.Dataset(variables, kept | {OBSERVABLE: xr.Variable(OBSERVABLE, np.array(names, str))}, result.attrs)


def with_derivatives(result: xr.Dataset) -> xr.Dataset:
    """The means, and after them the derivatives if there are any. Nothing else has the dimension `observable`."""
    if not has_derivatives(result):
        return result
    others = derivatives_as_means(result)
    scalars = xr.concat([own[list(_AS)] for own in (result, others)], OBSERVABLE, coords="minimal")
    return result.drop_dims(OBSERVABLE).assign(others.drop_dims(OBSERVABLE).data_vars).assign(scalars.data_vars)
