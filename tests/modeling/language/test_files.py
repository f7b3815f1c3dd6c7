import jax.numpy as jnp
import numpy as np
import pytest

import jaxpp as pp

FILE = """# Räuber
[parameters]
α = 2
lambda = −.5
e = "1/4"

[growth]
x = "α − x^2 + lambda*y"
y = "e*x - 1"

[initial]
y = 3
x = 2
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(tmp_path, encoding, ending):
    path = tmp_path / "pond.toml"
    path.write_bytes(FILE.replace("\n", ending).encode(encoding))
    model = pp.load_model(path)
    assert (model.name, model.species, model.initial) == ("pond", ("x", "y"), (2, 3))
    np.testing.assert_allclose(model.derivatives(0, model.initial), [-7, -1.5])


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('y = "e*x - 1"', "", r"\[initial\] y: this species has no equation"),
        ("e*x", "2x", r"\[growth\] y = .*2\*x"),
        ("[growth]", "[grwoth]", "Did you mean 'growth'"),
        ('"e*x - 1"', "e*x - 1", "double quotes"),
        ("y = 3", "y = -3", "negative"),
        ("y = 3", "", "no value for y"),
        ("α = 2", "α = nan", "finite"),
        ("α = 2", "α = 2\nx = 1", "two species, parameters or"),
        ("α = 2", "α = 2\nt = 1", "reserved"),
        ("α = 2", 'α = "α + 1"', "circle"),
        ("# Räuber", "format_version = 2", "Upgrade"),
        ("# Räuber", "#" * 2_000_000, "limit"),
    ],
    ids=lambda case: case[:15],
)
def test_errors_name_the_file_and_the_cause(tmp_path, old, new, cause):
    path = tmp_path / "pond.toml"
    path.write_text(FILE.replace(old, new), encoding="utf-8")
    with pytest.raises(ValueError, match=rf"pond\.toml.*{cause}") as caught:
        pp.load_model(path)
    assert isinstance(caught.value, pp.JaxppError)


def test_a_missing_file_is_an_os_error(tmp_path):
    with pytest.raises(FileNotFoundError):
        pp.load_model(tmp_path / "none.toml")


def _python_model():
    def rates(t, x, p):
        season = jnp.where(t > 1, p["r"], 0.5)
        return season - (-x) ** 2 / (1 - jnp.exp(-x.sum())) - p["A"] @ x / (x[0] * x[1])

    params = {"r": lambda t: 2 + jnp.sin(t), "A": [[1, 2], [3, -4]]}
    return pp.Model(rates, species=("a", "b"), params=params, initial=(1, 2))


@pytest.mark.parametrize("model", [*map(pp.models.get, pp.models.__all__), _python_model()])
def test_a_python_model_is_written_as_an_equal_file(tmp_path, model):
    again = pp.load(pp.save(model, tmp_path / "model.toml"))
    x = np.linspace(0.3, 1.7, len(model.species))
    np.testing.assert_allclose(again.derivatives(2.5, x), model.derivatives(2.5, x), rtol=1e-13)
