"""A simulation or a study as a Zarr store that is written chunk by chunk and can be resumed.

Chunks are uncompressed and each file is renamed into place, so a chunk is done exactly when all
its files are there at their full size. No separate record can disagree with the data.
"""

import contextlib
import json
import math
import secrets
import shutil
import unicodedata
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from jaxpp.engine.backends import usage
from jaxpp.engine.jobs import Span
from jaxpp.engine.status import Status
from jaxpp.errors import DamagedFileError, FileError, InputError, TooLargeError
from jaxpp.modeling.text import is_device, replacing
from jaxpp.results import documents
from jaxpp.results.base import BatchResult
from jaxpp.simulation import disk
from jaxpp.simulation.fates import Fate
from jaxpp.simulation.identity import Identity

_LOADED_BYTES = 2**26  # larger arrays stay on disk, and are read as they are sliced
Arrays = dict[str, np.ndarray]
RESUME = "Run the same call again to resume it."


def _chunk_shape(batch: tuple[int, ...], members: int) -> list[int]:
    """At most that many members, adjacent in the flattened batch."""
    shape = []
    for size in reversed(batch):
        shape.append(min(size, max(members, 1)))
        members //= size
    return shape[::-1]


def _size(file: Path) -> int | None:
    try:
        return file.stat().st_size
    except OSError:
        return None


def seed_in(path: Path) -> int | None:
    """The seed of the noise in a store, so that a run without a seed of its own can resume."""
    with contextlib.suppress(OSError, LookupError, ValueError, TypeError):
        run = json.loads(json.loads((path / "zarr.json").read_bytes())["attributes"]["run"])
        return int(run["seed"]) if "shared_noise" in run or run.get("order") == "random" else None
    return None


class Store:
    """An existing store, complete or not."""

    def __init__(self, path: Path) -> None:
        import zarr

        self.path = path
        try:
            self.group = zarr.open_group(path, mode="r", use_consolidated=False)
            self.attrs: dict[str, Any] = dict(self.group.attrs)
            documents.check_version(self.attrs["format_version"])
            self.document = json.loads(self.attrs["jaxpp"])
            names = [
                entry["variable"]
                for entry in self.document["layout"].values()
                if "variable" in entry
            ]
            self.arrays: dict[str, Any] = {name: self.group[name] for name in names}
        except InputError:
            raise
        except (OSError, LookupError, ValueError, TypeError):
            raise DamagedFileError(
                f"{path} is not a store that jaxpp wrote, or is damaged. It was left as it "
                "is; choose another path."
            ) from None
        self.batch, self.chunk = self.arrays["status"].shape, self.arrays["status"].chunks

    @classmethod
    def for_run(cls, path: Path, blank: BatchResult, run: Identity, members: int) -> "Store":
        """The store of this very run: the one at `path`, or a new one. Any other is refused."""
        with _writing(path):
            if not path.exists() or (path.is_dir() and not any(path.iterdir())):
                _create(path, blank, run, members)
        store = cls(path)
        run.require(path, store.attrs, documents.outline(store.document).params)
        return store

    def missing(self) -> dict[Span, tuple[int, ...]]:
        """The chunks that are still to do, with their places in the grid of chunks."""
        sizes = {name: math.prod(a.chunks) * a.dtype.itemsize for name, a in self.arrays.items()}
        todo = {}
        for index in np.ndindex(
            *(-(-size // chunk) for size, chunk in zip(self.batch, self.chunk))
        ):
            files = {name: self._file(name, index) for name in self.arrays}
            if any(_size(file) != sizes[name] for name, file in files.items()):
                cells = self._cells(index)
                first = (
                    int(np.ravel_multi_index([c.start for c in cells], self.batch)) if cells else 0
                )
                todo[first, first + math.prod(c.stop - c.start for c in cells)] = index
        return todo

    def _file(self, name: str, index: tuple[int, ...]) -> Path:
        place = index + (0,) * (self.arrays[name].ndim - len(index))
        return self.path.joinpath(name, "c", *map(str, place))

    def _cells(self, index: tuple[int, ...]) -> tuple[slice, ...]:
        return tuple(
            slice(i * chunk, min((i + 1) * chunk, size))
            for i, chunk, size in zip(index, self.chunk, self.batch)
        )

    def finished(self, compute: Callable[[list[Span]], Iterator[tuple[Span, Arrays]]]) -> "Store":
        """The store with its missing chunks computed. Another writer meanwhile is refused."""
        if self.attrs["complete"] and not self.missing():
            return self
        with contextlib.ExitStack() as stack:
            with _writing(self.path):
                stack.enter_context(disk.sole_writer(self.path, self.path / "status" / "zarr.json"))
            store = Store(self.path)  # as the last writer left it
            todo = store.missing()
            store._fill(todo, compute(list(todo)))
        return store

    def _fill(
        self, todo: dict[Span, tuple[int, ...]], results: Iterator[tuple[Span, Arrays]]
    ) -> None:
        """Write the chunks as they come, and mark the store complete after the last."""
        import zarr

        with _writing(self.path):
            group = zarr.open_group(self.path, mode="r+", use_consolidated=False)
            for leftover in self.path.rglob("*.part*"):
                leftover.unlink(missing_ok=True)
            targets: dict[str, Any] = {
                name: group[name].with_config({"write_empty_chunks": True})  # type: ignore[union-attr]
                for name in self.arrays
                if name != "status"
            }
        # A run may be resumed on another back end. Chunks without a record are XLA's.
        begun = sum(stop - start for start, stop in todo) < math.prod(self.batch)
        earlier = set(self.attrs.get("backend", "xla").split("+") if begun else ())
        # One chunk is written while the next is computed.
        with ThreadPoolExecutor(1) as writer, usage.watching() as used:
            pending = writer.submit(lambda: None)
            for span, arrays in results:
                pending.result()
                label = usage.label(used | earlier)
                if label and label != self.attrs.get("backend"):
                    with _writing(self.path):
                        group.attrs["backend"] = self.attrs["backend"] = label
                        disk.sync([self.path / "zarr.json"], self.path)
                pending = writer.submit(self._write, targets, todo[span], arrays)
            pending.result()
        with _writing(self.path), warnings.catch_warnings(action="ignore", category=UserWarning):
            group.attrs["complete"] = True
            zarr.consolidate_metadata(self.path)
            disk.sync([self.path / "zarr.json"], self.path)

    def _write(self, targets: dict[str, Any], index: tuple[int, ...], arrays: Arrays) -> None:
        """The status goes last, once the rest is on the disk. Until then it reads PENDING."""
        cells, last = self._cells(index), self._file("status", index)
        shape = tuple(c.stop - c.start for c in cells)
        status = np.full(self.chunk, Status.PENDING, np.int8)
        status[tuple(map(slice, shape))] = arrays["status"].reshape(shape)
        with _writing(self.path):
            last.unlink(missing_ok=True)
            for name, target in targets.items():
                self._file(name, index).unlink(missing_ok=True)
                target[cells or ...] = arrays[name].reshape(shape + target.shape[len(cells) :])
            disk.sync([self._file(name, index) for name in targets], self.path)
            with replacing(last) as scratch:
                scratch.write_bytes(status.tobytes())
            disk.sync([last], self.path)

    def result(self) -> Any:
        if todo := self.missing():
            members = sum(stop - start for start, stop in todo)
            raise InputError(
                f"The store is incomplete: {members:,} of {math.prod(self.batch):,} members "
                f"are missing. {RESUME}"
            )

        def fetch(entry: Any) -> Any:
            array = self.arrays[entry["variable"]]
            return np.asarray(array[...]) if array.nbytes <= _LOADED_BYTES else array

        return documents.from_document(self.document, fetch).ran_on(self.attrs.get("backend"))


@contextlib.contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except disk.InUseError:
        raise
    except OSError as error:
        raise FileError(
            f"{path} cannot be written: {error.strerror or error}. Finished chunks are kept. "
            f"Mend the cause. {RESUME}"
        ) from None


def _folder_names(ours: Iterable[str], labels: Iterable[str]) -> dict[str, str]:
    """A name for each label's folder. Parameters such as K and k must not share one on any disk."""
    taken, names = set(ours), {}
    for label in sorted(labels, key=lambda label: label not in ("t", "species")):
        name = label if len(label.encode()) < 200 else label[:40]
        while (key := unicodedata.normalize("NFKC", name).casefold()) in taken or is_device(name):
            name += "_"
        taken.add(key)
        names[label] = name
    return names


def _create(path: Path, blank: BatchResult, run: Identity, members: int) -> None:
    """Made aside and renamed, so that a kill cannot leave a store that cannot be resumed."""
    import zarr

    path.parent.mkdir(parents=True, exist_ok=True)
    needed, free = (
        sum(a.nbytes for _, a in blank.variables().values()),
        shutil.disk_usage(path.parent).free,
    )
    if needed > free:
        raise TooLargeError(
            f"The store needs {needed / 1e9:,.1f} GB, and the disk has {free / 1e9:,.1f} GB "
            "free. Save fewer times, or use pp.summarize."
        )
    document, labels = (
        documents.to_document(blank, documents.keep_variables(blank)),
        blank.coordinates(),
    )
    names = _folder_names(blank.variables(), labels)

    def renamed(dims: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(names.get(dim, dim) for dim in dims)

    labels = {names[name]: (renamed(dims), values) for name, (dims, values) in labels.items()}
    attributes = documents.headline(document) | {
        "jaxpp": json.dumps(document),
        "run": json.dumps(run.run),
        "details": json.dumps(run.details),
        "complete": False,
    }
    if extra := [name for name, (dims, _) in labels.items() if dims != (name,)]:
        attributes["coordinates"] = " ".join(extra)
    scratch, chunk = (
        path.with_name(f".{secrets.token_hex(6)}.part"),
        _chunk_shape(blank.status.shape, members),
    )
    try:
        group = zarr.create_group(scratch, attributes=attributes, zarr_format=3)
        for name, (dims, values) in labels.items():
            dtype = str if values.dtype.kind == "U" else values.dtype
            label = group.create_array(name, shape=values.shape, dtype=dtype, dimension_names=dims)
            label.with_config({"write_empty_chunks": True})[...] = values
        for name, (dims, values) in blank.variables().items():
            fill = (
                np.nan
                if values.dtype.kind == "f"
                else {"status": Status.PENDING, "fate": Fate.UNDETERMINED}.get(name, 0)
            )
            chunks = (*chunk, *values.shape[len(chunk) :])
            group.create_array(
                name,
                shape=values.shape,
                dtype=values.dtype,
                chunks=chunks,
                compressors=None,
                fill_value=values.dtype.type(fill),
                dimension_names=renamed(dims),
            )
        disk.sync(filter(Path.is_file, scratch.rglob("*")), scratch)
        try:
            scratch.replace(path)
        except OSError:
            if not (path / "zarr.json").exists():  # or else another process has just made it
                raise
        disk.sync([path / "zarr.json"], path.parent)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
