"""read, fit with treatments, and compare."""

import json

import numpy as np
import pytest

import jaxpp as pp

MODEL = '[parameters]\nr = 1\nK = 50\ndose = 0\n[growth]\nN = "r/(1 + dose)*(1 - N/K)"\n'


@pytest.fixture
def jars(tmp_path):
    rng, lines = np.random.default_rng(0), ["Year,Month,Day,Dose,N,se"]
    for dose, K in ((0, 100), (1, 300)):
        for day in range(2, 30, 3):
            n = K / (1 + (K / 2 - 1) * np.exp(-0.6 / (1 + dose) * day))
            lines.append(
                f"2021,{3 + day // 31},{1 + day},{dose},{n * rng.lognormal(0, 0.02)},{n / 50}"
            )
    (tmp_path / "jars.csv").write_text("\n".join(lines))
    (tmp_path / "m.toml").write_text(MODEL)


def test_read_shows_the_time_and_what_was_left_out(run_here, jars):
    code, _, error = run_here("read", "jars.csv", "--time", "Day")
    assert code == 2 and "--split" in error
    code, out, _ = run_here(
        "read", "jars.csv", "--where", "Dose=1", "--columns", "N", "--time", "Day"
    )
    assert code == 0 and "The time is 'Day'" in out and "'se' was not asked for" in out
    _, out, _ = run_here(
        "read", "jars.csv", "--split", "Dose", "--time", "Year,Month,Day", "--json"
    )
    assert json.loads(out)["series"]["1"]["origin"] == "2021-03-03"


@pytest.mark.slow
@pytest.mark.versions
def test_treatments_from_the_command_line(run_here, jars, tmp_path):
    common = "fit m.toml jars.csv --split Dose --time Year,Month,Day --known dose=Dose --json"
    common += " --y0 N=2 --t0 2021-03-01 --errors se"
    code, out, error = run_here(
        *common.split(), "--separate", "K", "--forecast", "40", "--out", "a"
    )
    assert code == 0, error
    facts = json.loads(out)
    assert facts["params"]["K"] == pytest.approx([100, 300], rel=0.03) and facts["t0"] == [-2, -2]
    assert facts["params"]["r"] == pytest.approx(0.6, rel=0.01)
    assert pp.load(tmp_path / facts["files"][3]).y[-1] == pytest.approx(300, rel=0.03)
    assert run_here(*common.split(), "--out", "b")[0] == 0
    code, out, _ = run_here("compare", "b/m-jars-fit.json", "a/m-jars-fit.json", "--json")
    assert json.loads(out)["best"].startswith("a")


@pytest.mark.slow
def test_events_and_an_index_from_the_command_line(run_here, tmp_path):
    (tmp_path / "m.toml").write_text('[parameters]\nr = 1\n[growth]\nN = "r"\n')
    (tmp_path / "cull.toml").write_text('[[events]]\nat = [2.5]\nset = { N = "N/2" }\n')
    for name, start, kept in (("a", 1, 0.5), ("b", 4, 1)):
        rows = (f"{t},{7 * start * np.exp(0.3 * t) * kept ** (t > 2.5)}" for t in range(1, 6))
        (tmp_path / f"{name}.csv").write_text("\n".join(["day,catch", *rows]))
    command = "fit m.toml a.csv b.csv --events cull.toml --events none --y0 N=1,4 --t0 0 --json"
    code, out, error = run_here(*command.split(), "--observe", "q*N=catch", "--free", "r,q")
    assert code == 0, error
    assert json.loads(out)["params"] == pytest.approx({"r": 0.3, "q": 7})
