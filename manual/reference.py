"""The reference's pages. Their order is that of `docs/reference/api.md`, and their text that of
the docstrings, by Sphinx's autodoc."""

import inspect
import re
from collections.abc import Iterator

import jaxpp as pp
from manual import pages, public

INDEX = pages.ROOT / "docs" / "reference" / "api.md"


def topics() -> dict[str, list[str]]:
    """The names in the first column of each section's table."""
    parts = re.split(r"^## (.+)$", INDEX.read_text(encoding="utf-8"), flags=re.M)
    return {
        title: re.findall(
            r"`((?:pp|jaxpp)\.[\w.]+)`", " ".join(re.findall(r"^\|[^|]*", body, re.M))
        )
        for title, body in zip(parts[1::2], parts[2::2])
    }


def full_name(name: str) -> str:
    return re.sub(r"^pp\.", "jaxpp.", name)


def _entry(name: str) -> Iterator[str]:
    one = public.objects()[name]
    # Before the colons stands the module to import; jaxpp gives its other modules as attributes.
    target = re.sub(r"^(jaxpp(?:\.solvers)?)\.", r"\1::", full_name(name))
    if not inspect.isclass(one):
        yield f".. autofunction:: {target}"
        return
    takes_arguments = "Args" in public.sections(one)
    yield f".. autoclass:: {target}{'' if takes_arguments else '()'}"
    shared = public.methods(pp.Result) if one is not pp.Result else {}
    owner = f"{target}." * ("." in target.partition("::")[2])  # or "webs" is taken for a module
    for method in (name for name in public.methods(one) if name not in shared):
        yield f"   .. automethod:: {owner}{method}"


def generated() -> dict[str, str]:
    """A reStructuredText page for each topic, by file name."""
    return {
        re.sub(r"\W+", "-", title.lower()) + ".rst": "\n\n".join(
            [f"{title}\n{'=' * len(title)}", *(line for name in names for line in _entry(name))]
        )
        for title, names in topics().items()
    }
