"""Every public name says what it takes and gives, and has an example that runs."""

import contextlib
import dataclasses
import doctest
import enum
import inspect
import itertools
import re

import pytest

import jaxpp as pp
from jaxpp.results.base import RESULT_TYPES
from manual import public, reference

CLASSES = {name: one for name, one in public.objects().items() if inspect.isclass(one)}
METHODS = {
    method.__qualname__: method
    for cls in CLASSES.values()
    for method in public.methods(cls).values()
}
FUNCTIONS = {name: one for name, one in public.objects().items() if name not in CLASSES} | METHODS
# What the package's own modules ask of a model or a result. Users need none of it.
PLUMBING = {
    "summary", "notes", "axes", "coordinates", "variables", "path_of", "tables", "ran_on", "detail",
    "drawn", "pieces", "swept", "start_at", "ties", "programs", "with_noise_of", "rebuilt",
    "with_history_before", "history_origin",
    "variants", "ordered", "program_of", "starting_at", "frozen_ranges", "dynamics", "conserved",
    "check_states", "entries", "setup", "inference", "kinds", "is_least_squares", "can_compute",
    "number_of", "forecast_times", "best_rate", "label", "outcome", "roots_in_words",
    "rates_in_words", "start_in_words", "in_the_long_run", "has_totals_over_the_past",
}  # fmt: skip
WITHOUT_A_METHOD = r"pp\.(cloud|grid|plot|(load|save|read)\w*)"


def entries(one, *titles):
    text = "\n".join(public.sections(one).get(title, "") for title in titles)
    heads = re.findall(r"^    (\S[^:\n]*):", text, re.M)
    return {name.strip(" *") for head in heads for name in head.split(",")}


def lacking(cls):
    """The fields and properties that its docstring does not explain."""
    if issubclass(cls, enum.Enum):
        names = set(cls.__members__)
    elif issubclass(cls, pp.Result) or cls.__module__.startswith("jaxpp.solvers"):
        names = {field.name for field in dataclasses.fields(cls)} if cls is not pp.Result else set()
    elif dataclasses.is_dataclass(cls):
        names = {field.name for field in dataclasses.fields(cls)}
    elif issubclass(cls, dict):
        names = set(cls.__annotations__) - (
            entries(pp.Options, "Attributes") if cls is not pp.Options else set()
        )
    else:
        names = set(inspect.signature(cls).parameters) if cls is pp.Model else set()
    names |= {name for name, one in vars(cls).items() if isinstance(one, property)} - PLUMBING
    return {name for name in names if name[0] != "_"} - entries(cls, "Args", "Attributes")


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_lists_its_arguments_its_result_and_its_method(name):
    function = FUNCTIONS[name]
    signature, sections = inspect.signature(function), public.sections(function)
    assert entries(function, "Args") == set(signature.parameters) - {"self"}
    assert "Returns" in sections or signature.return_annotation is None
    assert ">>>" in sections["Example"]
    computes = re.fullmatch(r"pp\.\w+", name) and not re.fullmatch(WITHOUT_A_METHOD, name)
    assert "Method" in sections or not computes


@pytest.mark.parametrize("name", CLASSES)
def test_a_class_lists_its_fields(name):
    cls = CLASSES[name]
    assert ">>>" in public.sections(cls)["Example"] and not lacking(cls)
    own = {name for name, one in vars(cls).items() if inspect.isfunction(one) and name[0] != "_"}
    assert "solvers" in name or own <= PLUMBING | set(public.methods(cls))


def test_a_docstring_that_dataclass_has_made_does_not_count():
    made = dataclasses.make_dataclass("Count", [("hares", int)])
    assert made.__doc__ and not public.sections(made) and lacking(made) == {"hares"}


def test_help_reaches_every_nested_result():
    ours = {cls for cls in RESULT_TYPES.values() if cls.__module__.startswith("jaxpp.")}
    assert all(any(issubclass(one, cls) for one in CLASSES.values()) for cls in ours)


def test_no_docstring_points_to_a_file_that_a_wheel_lacks():
    for name, one in (public.objects() | METHODS).items():
        assert not re.search(r"\b(docs|tests|notebooks|experiments)/|\.md\b", one.__doc__), name


def test_the_reference_has_every_name_once():
    assert sorted(itertools.chain(*reference.topics().values())) == sorted(public.objects())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxpp.errors.JaxppWarning")
@pytest.mark.parametrize("name", FUNCTIONS | CLASSES)
def test_the_example_runs(name, tmp_path):
    text = public.sections((FUNCTIONS | CLASSES)[name])["Example"]
    example = doctest.DocTestParser().get_doctest(text, {}, name, None, None)
    with contextlib.chdir(tmp_path):
        failed, tried = doctest.DocTestRunner().run(example)
    assert tried and not failed
