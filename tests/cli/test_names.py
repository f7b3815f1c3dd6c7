"""Users' names cannot put a file outside --out, or on top of another name's."""

import json
import unicodedata

from hypothesis import given
from hypothesis import strategies as st

from jaxpp.cli.common import output_stem
from jaxpp.modeling.text import is_device

AWKWARD = [
    "",
    ".",
    "..",
    "../x",
    "/x",
    "a/b",
    "a\\b",
    "a:b",
    "a_b",
    "NUL",
    "x" * 300,
    "x" * 301,
    "鹿" * 99,
]


@given(st.lists(st.text() | st.sampled_from(AWKWARD), min_size=1, max_size=3))
def test_any_names_give_a_file_inside_the_folder(tmp_path_factory, parts):
    folder = tmp_path_factory.mktemp("out")
    path = output_stem(folder, *parts).with_suffix(".json")
    path.write_text("")
    assert list(folder.iterdir()) == [path] and not is_device(path.stem)


def test_different_names_keep_apart_on_a_disk_that_ignores_case(run_here, tmp_path):
    names, files = [*AWKWARD, "pond", "Pond", "POND", "é", "É", "pond", "Pond"], {}
    for name in names:
        (tmp_path / "m.toml").write_text(
            f'name = {json.dumps(name, ensure_ascii=False)}\n[growth]\nx = "1 - x"', "utf-8"
        )
        code, out, _ = run_here("models", "m.toml", "--out", "study", "--json")
        assert (
            code == 0
            and files.setdefault(name, json.loads(out)["files"]) == json.loads(out)["files"]
        )
    made = {
        unicodedata.normalize("NFKC", p.name).casefold() for p in (tmp_path / "study").iterdir()
    }
    assert len(made) == len(set(names)) and "pond.toml" in made
    assert sorted(path.name for path in tmp_path.iterdir()) == ["m.toml", "study"]
