"""Numbers in a table that are no measurements, and tables without times."""

import warnings

import numpy as np
import pytest

import jaxpp as pp


@pytest.fixture
def read(tmp_path):
    """The series, and all that was said."""

    def series_in(text, reader=pp.read_series, **options):
        (tmp_path / "counts.csv").write_text(text)
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            series = reader(tmp_path / "counts.csv", **options)
        return series, " ".join(str(one.message) for one in said)

    return series_in


def weekly(values):
    return "Week,Temp\n" + "".join(f"{week},{value}\n" for week, value in enumerate(values))


@pytest.mark.parametrize("code", [-999, -99.99, -9999, 999.99, 9999.9, -32768, 1e20, 9.96921e36])
def test_a_plain_code_is_missing(read, code):
    series, said = read(weekly([-1.5, 2, code, 0.4, 12, -0.3]))
    assert np.isnan(series.y[:, 0]).tolist() == [False, False, True, False, False, False]
    assert "missing value" in said


@pytest.mark.parametrize("code", [999, -1])
def test_a_possible_code_is_kept_and_named(read, code):
    series, said = read(weekly([3, 20, code, 0, 12]))
    assert series.y[2, 0] == code
    assert "missing=" in said


@pytest.mark.parametrize("values", [[300, 700, 999, 1500], [-80, -99, -60, -120], [1, -1, -2, 3]])
def test_a_number_among_its_like_is_no_code(read, values):
    series, said = read(weekly(values))
    assert (series.y[:, 0].tolist(), said) == (values, "")


def test_settings_in_the_margin_are_labels(read):
    series, said = read("Day,Prey,volume\n0,54,380\n1,120,\n2,310,\n3,140,\n")
    assert (series.names, series.labels) == (("Prey",), {"volume": 380})
    assert "volume" in said


ROWS = list(zip([0, 2, 4, 6, 1, 3, 5, 7], [10, 22, 45, 60, 310, 120, 80, 150]))


def test_numbered_tanks_are_no_counts_and_numbered_species_are_columns(read):
    body = "".join(f"{day},{1 + day % 2},{n}\n" for day, n in ROWS)
    series, said = read("Day,Tank,Count\n" + body)
    assert series.names == ("Count",)
    assert "read_replicates(path, 'Tank')" in said
    assert read("Day,Species,Count\n" + body)[0].names == ("1", "2")


def test_counts_under_such_a_name_stay_counts(read):
    body = "".join(f"{day},{n},{n + 1},{3 * n}\n" for day, n in sorted(ROWS))
    series, said = read("Day,Tank 1,Species,Sample\n" + body)
    assert (series.names, said) == (("Tank 1", "Species", "Sample"), "")


def test_batches_on_different_days_are_named(read):
    days = {1: range(0, 8, 2), 2: range(4, 12, 2), 3: range(14, 32, 2)}
    body = "".join(f"{d};{100 + 7 * d * b % 53};{b}\n" for b in days for d in days[b])
    with pytest.raises(pp.JaxppError, match="They differ in Serie"):
        read("day;count;Serie\n" + body)


@pytest.mark.parametrize("separator", ["\t", ","])
def test_a_header_in_a_comment_may_be_set_with_spaces(read, separator):
    body = "".join(f"{1900 + i},{n},{2 * n}\n" for i, (_, n) in enumerate(ROWS))
    body = body.replace(",", separator)
    assert read("# year  lynx    hare\n" + body)[0].names == ("lynx", "hare")
    assert "header=1" in read("# season lynx hare\n" + body)[1]
    assert read("# season lynx hare\n" + body, header=1)[0].names == ("lynx", "hare")


def test_years_along_the_top_are_the_time_unless_days_run_down(read):
    body = ",1981,1982,1983,1984\n1,470,410,290,300\n2,1030,990,620,740\n3,40,58,59,57\n"
    assert read("Plot" + body)[0].t.tolist() == [1981, 1982, 1983, 1984]
    assert read("Day" + body)[0].t.tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    "text", ["flies\n9\n3\nNA\n8\n2\n", "flies,eggs\n9,1\n3,7\nNA,NA\n8,2\n2,5\n"]
)
def test_a_table_without_times_takes_a_step(read, text):
    with pytest.raises(pp.JaxppError, match="step="):
        read(text)
    series, _ = read(text, step=2)
    seen = ~np.isnan(series.y[:, 0])
    assert (series.t[seen].tolist(), series.y[seen, 0].tolist()) == ([0, 2, 6, 8], [9, 3, 8, 2])


def test_each_replicate_counts_its_own_steps(read):
    text = "jar,flies\na,9\na,3\na,4\nb,8\nb,2\n"
    found, _ = read(text, pp.read_replicates, split="jar", step=7)
    assert {name: own.t.tolist() for name, own in found.items()} == {"a": [0, 7, 14], "b": [0, 7]}


def test_a_gap_counts_at_the_top_and_an_empty_row_is_named(read):
    series, said = read("flies,eggs\nNA,NA\n9,1\n,\n3,7\n8,2\n", step=1)
    assert series.t[~np.isnan(series.y[:, 0])][0] == 1
    assert "Line 4" in said
