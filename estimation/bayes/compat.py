"""All that differs between ArviZ 0.23 (with PyMC 5) and ArviZ 1 (with PyMC 6). Every option is explicit."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from ietdmfc.base.arrays import Array
from ietdmfc.base.compiled import import_numba
from ietdmfc.base.output.files import StrPath, atomic_path

#: ArviZ's names for the sampler's statistics, and PyMC's.
STATISTICS = {"diverging": "diverging", "energy": "energy", "lp": "model_logp", "tree_depth": "depth"}


def import_arviz() -> Any:
    """ArviZ, without the notice of version 1 that 0.23 gives on import."""
    import_numba()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        import arviz

    return arviz


def import_pymc() -> Any:
    """PyMC, as quietly as ArviZ."""
    import_arviz()
    import pymc

    return pymc


def compiled_mode() -> str | None:
    """How to compile a graph that calls back into Python, for which PyTensor 3's default, numba, is slow."""
    import pytensor

    return None if pytensor.__version__.startswith("2.") else "CVM"


def convergence(draws: Array) -> Array:
    """R-hat, bulk ESS and tail ESS, (agent, 3, quantity), of ``draws`` (agent, chain, draw, quantity)."""
    import xarray as xr

    az = import_arviz()
    # ArviZ takes a range below 1e-15 for a constant, whatever the units.
    centred = draws - draws.mean(axis=(1, 2), keepdims=True)
    unitless = centred / np.maximum(np.abs(centred).max(axis=(1, 2), keepdims=True), 1e-300)
    data = xr.Dataset({"x": (("chain", "draw", "agent", "quantity"), unitless.transpose(1, 2, 0, 3))})
    # Chains that never move give NaN, which the caller reports.
    with np.errstate(divide="ignore", invalid="ignore"):
        measures = (
            az.rhat(data, method="rank"),
            az.ess(data, method="bulk"),
            az.ess(data, method="tail", prob=(0.05, 0.95)),
        )
    return np.stack([measure["x"].transpose("agent", "quantity").to_numpy() for measure in measures], axis=1)


def datasets(
    variables: dict[str, Array],
    statistics: Array | None,
    agents: Sequence[str] | None,
    route: str,
    parameters: Sequence[str] | None = None,
) -> dict[str, Any]:
    """ArviZ's groups, from arrays ([agent,] chain, draw[, parameter]) and the sampler's `STATISTICS`."""
    import xarray as xr

    labels = {} if agents is None else {"agent": list(agents)}
    axes = (*labels, "chain", "draw", "parameter")
    chains, draws = next(iter(variables.values())).shape[len(labels) :][:2]
    coords = {"chain": np.arange(chains), "draw": np.arange(draws), **labels}

    def dataset(arrays: dict[str, Any], more: dict[str, Any]) -> Any:
        named = {name: (axes[: array.ndim], array) for name, array in arrays.items()}
        return xr.Dataset(named, coords | more, {"format": 1, "route": route}).transpose("chain", "draw", ...)

    groups = {"posterior": dataset(variables, {} if parameters is None else {"parameter": list(parameters)})}
    if statistics is not None:
        columns = dict(zip(STATISTICS, np.moveaxis(statistics, -1, 0), strict=True))
        groups["sample_stats"] = dataset(columns | {"diverging": columns["diverging"] > 0}, {})
    return groups


def arviz_data(groups: dict[str, Any]) -> Any:
    """xarray Datasets as an ``InferenceData`` under ArviZ 0.23, and as a ``DataTree`` under ArviZ 1."""
    import xarray as xr

    az, attributes = import_arviz(), groups["posterior"].attrs
    if az.__version__.startswith("0."):
        return az.InferenceData(attrs=attributes, **groups)
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attributes), **groups})


def save_netcdf(groups: dict[str, Any], path: StrPath, *, overwrite: bool) -> None:
    """Write xarray Datasets atomically, as a file that ``arviz.from_netcdf`` reads in either version."""
    import xarray as xr

    with atomic_path(path, overwrite=overwrite) as scratch:
        xr.Dataset(attrs=groups["posterior"].attrs).to_netcdf(scratch, engine="h5netcdf")
        for name, dataset in groups.items():
            dataset.to_netcdf(scratch, mode="a", group=name, engine="h5netcdf")
