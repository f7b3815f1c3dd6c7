"""Results as the tables of a paper: in pandas, CSV and LaTeX."""

import csv
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxpp.errors import unknown
from jaxpp.modeling.language import latex
from jaxpp.modeling.text import PathLike, as_path, as_text, replacing

Columns = dict[str, np.ndarray]
Entries = Sequence[tuple[str, Any]]  # columns by name; a single value stands for all rows


def by_variable(
    names: Sequence[str], y: np.ndarray, label: str = "{}"
) -> Iterator[tuple[str, Any]]:
    return ((label.format(name), y[..., i]) for i, name in enumerate(names))


def joined(parts: Sequence[Entries]) -> Columns:
    """The rows of all parts. A user's name that is also one of ours gets an underscore."""
    blocks = [np.broadcast_arrays(*(np.atleast_1d(v) for _, v in part)) for part in parts]
    columns: Columns = {}
    for (name, _), values in zip(parts[0] if parts else (), zip(*blocks)):
        while name in columns:
            name += "_"
        columns[name] = np.concatenate(values)
    return columns


def _cell(value: Any, digits: int) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, str):
        return latex.text(value)
    if isinstance(value, int):
        return str(value)
    if math.isnan(value.real):
        return ""
    real = latex.number(f"{value.real:.{digits}g}")
    if not value.imag:
        return f"${real}$"
    return f"${real} {'+-'[value.imag < 0]} {latex.number(f'{abs(value.imag):.{digits}g}')}\\,i$"


class Tables:
    """For a result with `tables`. In each method, `table` names one, by default the first."""

    def tables(self) -> dict[str, Columns]:
        """By name, each a dict of equally long columns."""
        raise NotImplementedError

    def _table(self, name: str | None) -> Columns:
        tables = self.tables()
        if name is not None and name not in tables:
            raise unknown("table", name, tables)
        return tables[name or next(iter(tables))]

    def variables(self) -> dict[str, Any]:
        """The first table, under names that netCDF takes."""
        columns = self._table(None).items()
        return {
            f"{name}_" if name in ("row", "species", "jaxpp") else name.replace("/", "_"): (
                ("row",),
                a,
            )
            for name, a in columns
        }

    def to_pandas(self, table: str | None = None) -> Any:
        """A table of this result, for pandas.

        Args:
            table: its name; by default the first.

        Returns:
            A `pandas.DataFrame`.

        Example:
            >>> import jaxpp as pp
            >>> pp.equilibria(pp.models.rosenzweig_macarthur).to_pandas()["kind"].tolist()
            ['saddle', 'saddle', 'unstable focus']
        """
        import pandas

        return pandas.DataFrame(self._table(table))

    def to_csv(self, path: PathLike, table: str | None = None) -> Path:
        """Write a table of this result as plain CSV. A complex number takes two columns.

        Args:
            path: the file to write.
            table: its name; by default the first.

        Returns:
            The path.

        Example:
            >>> import jaxpp as pp
            >>> pp.equilibria(pp.models.rosenzweig_macarthur).to_csv("equilibria.csv").name
            'equilibria.csv'
        """
        columns: Columns = {}
        for name, values in self._table(table).items():
            is_complex = values.dtype.kind == "c"
            parts = {f"{name}, real": values.real, f"{name}, imaginary": values.imag}
            columns |= parts if is_complex else {name: values}
        rows = zip(*(values.tolist() for values in columns.values()))
        with (
            replacing(as_path(path)) as scratch,
            scratch.open("w", newline="", encoding="utf-8") as file,
        ):
            csv.writer(file).writerows(map(as_text, row) for row in (columns, *rows))
        return as_path(path)

    def to_latex(
        self, table: str | None = None, columns: Sequence[str] | None = None, digits: int = 4
    ) -> str:
        r"""A table of this result, for LaTeX with the package booktabs.

        Args:
            table: its name; by default the first.
            columns: the names of those to keep; by default all.
            digits: the significant digits of its numbers.

        Returns:
            The text of a `tabular`.

        Example:
            >>> import jaxpp as pp
            >>> found = pp.equilibria(pp.models.rosenzweig_macarthur)
            >>> print(found.to_latex(columns=["prey", "kind"]).splitlines()[-3])
            $0.6667$ & unstable focus \\
        """
        whole = self._table(table)
        for name in columns or ():
            if name not in whole:
                raise unknown("column", name, whole)
        shown = {name: whole[name] for name in columns or whole}
        rows = zip(*([_cell(v, digits) for v in values.tolist()] for values in shown.values()))
        sides = "".join("l" if values.dtype.kind in "Ub" else "r" for values in shown.values())
        head, *body = (" & ".join(row) + r" \\" for row in (map(latex.heading, shown), *rows))
        lines = [rf"\begin{{tabular}}{{{sides or 'l'}}}", r"\toprule", head, r"\midrule", *body]
        return "\n".join([*lines, r"\bottomrule", r"\end{tabular}"])
