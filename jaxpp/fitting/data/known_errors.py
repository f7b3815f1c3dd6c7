"""Standard errors that the user knows, laid out like the observations."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxpp.errors import InputError, unknown
from jaxpp.fitting.data.frames import as_replicates
from jaxpp.fitting.data.replicates import Replicates
from jaxpp.fitting.data.series import SORTED, Series, find_column
from jaxpp.modeling.parameters import as_numbers


def columns_named(errors: Any) -> list[str]:
    entries = errors.values() if isinstance(errors, Mapping) else [errors]
    return [entry for entry in entries if isinstance(entry, str)]


def _of_series(entry: Any, replicates: Replicates, number: int) -> Any:
    """A list of arrays, tables or dicts has one for each series."""
    listed = isinstance(entry, list | tuple) or np.ndim(entry) == 3
    if replicates.is_keyed(entry) or (
        listed
        and len(entry) == len(replicates)
        and all(isinstance(own, Series | Mapping) or np.ndim(own) for own in entry)
        and (len(entry) != len(replicates.series[number].t) or np.ndim(entry[0]) != 1)
    ):
        return replicates.each(entry, "errors")[number]
    return entry


def _by_name(given: Any, series: Series, pairs: Mapping[str, int]) -> dict[str, Any]:
    if isinstance(given, Series) or hasattr(given, "columns"):
        if isinstance(given, Series) or len(given.columns) > len(series.names):
            [given] = as_replicates(given)
            if not np.array_equal(given.t, series.t):
                raise InputError(
                    "The errors have other times than the data. Give one for each row."
                )
            given = given.y if given.names[0] == "0" else dict(zip(given.names, given.y.T))
        else:
            given = {name: given[name].to_numpy() for name in given.columns}
    if isinstance(given, Mapping) or (hasattr(given, "keys") and set(given.keys()) & set(pairs)):
        for key in (key for key in given.keys() if key not in (*pairs, *series.names)):  # noqa: SIM118
            raise unknown("observed quantity in errors,", key, pairs)
        return {k: given.get(k, given.get(series.names[i])) for k, i in pairs.items()}
    if isinstance(given, str):
        return dict.fromkeys(pairs, given)
    array = as_numbers(given, "errors")
    if array.shape[-1:] == (len(series.names),):
        return {name: array[..., i] for name, i in pairs.items()}
    if array.shape[-1:] == (len(pairs),):
        return {name: array[..., k] for k, name in enumerate(sorted(pairs, key=pairs.__getitem__))}
    return dict.fromkeys(pairs, array)


def errors_of(
    errors: Any, replicates: Replicates, number: int, pairs: Mapping[str, int], in_logs: bool
) -> dict[str, np.ndarray]:
    """For each observed quantity of one series, an error for each row, on the noise's scale."""
    series, given, found = replicates.series[number], _of_series(errors, replicates, number), {}
    for name, entry in _by_name(given, series, pairs).items():
        if entry is None:
            raise InputError(
                f"errors has none for {name}. Give one for every observed column, or estimate "
                "them all with spread='separate'."
            )
        values = series.y[:, pairs[name]]
        if isinstance(entry, str):
            own = series.y[:, find_column(series.names, entry)]
            with np.errstate(divide="ignore", invalid="ignore"):
                own = own / values if in_logs else own
        else:
            own = as_numbers(_of_series(entry, replicates, number), f"The errors of {name}")
            if SORTED in series.notes and own.size > 1 and not isinstance(given, Series):
                raise InputError(
                    "The data's rows were sorted by time, so it is unclear which error is whose. "
                    "Give the errors as a column of the data, or as a pp.Series."
                )
        if own.shape not in ((), values.shape):
            raise InputError(
                f"The errors of {name} have shape {own.shape}. Give one number, or one for each "
                f"of the series' {len(values)} rows."
            )
        found[name] = np.broadcast_to(own, values.shape)
    return found
