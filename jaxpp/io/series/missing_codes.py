"""Numbers that stand for a missing value, such as -999."""

import numpy as np

from jaxpp.io.series.columns import Columns

_NINES = [
    float(whole * "9" + "." + part * "9") for whole in range(2, 8) for part in range(4)
]  # 99 to 9999999.999
_CODES = [*_NINES, *(-code for code in _NINES), -32768.0, -32767.0, 32767.0, 65535.0]
_HUGE = 1e20  # from here on are the fill values of climate data
_SMALL_CODES = (-1.0, -9.0, -9.9, -9.99)
_FAR = 2  # times the range of the other values
_FEWEST_OTHERS = 3


def _is_a_fill(values: np.ndarray) -> np.ndarray:
    """Counts of molecules are as large, but then not all alike."""
    is_huge = abs(values) >= _HUGE
    return is_huge & (len(np.unique(values[is_huge])) == 1)


def without_codes(columns: Columns, index: int) -> np.ndarray:
    """A column's numbers. A plain code is taken as missing, and of a possible one there is word."""
    values, name = columns.numbers(index), columns.names[index]
    suspects = np.unique(values[np.isin(values, [*_CODES, *_SMALL_CODES]) | _is_a_fill(values)])
    others = values[~np.isin(values, suspects) & ~np.isnan(values)]
    low, high = others.min(initial=np.inf), others.max(initial=-np.inf)
    for code in suspects:
        room = _FAR * max(high - low, abs(high) * (code > 0))
        is_far = len(others) >= _FEWEST_OTHERS and not low - room <= code <= high + room
        is_negative_count = code < 0 <= low
        if code in _SMALL_CODES:
            is_plain, is_possible = False, is_negative_count and (others == others.round()).all()
        else:
            # 999 may be a count at an outbreak, but 999.99 or -999 hardly is.
            is_plain = is_negative_count or (is_far and (code < 0 or code % 1 or code >= _HUGE))
            is_possible = is_far
        if is_plain:
            columns.warn(f"{code:.10g} in the column {name!r} was taken to mean a missing value.")
            values[values == code] = np.nan
        elif is_possible:
            columns.warn(
                f"{code:.10g} in the column {name!r} was read as a measurement. If it stands for a "
                "missing value, list it in missing= (--missing)."
            )
    return values
