"""Making and reading webs, and their models against the equations written out link by link."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.sparse.csgraph import connected_components

import jaxpp as pp

slow = pytest.mark.slow
POND = {("Daphnia pulex", "algae"), ("perch", "Daphnia pulex"), ("perch", "perch")}


def links(web):
    return {(web.names[i], web.names[j]) for i, j in np.argwhere(web.eats)}


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(8, 60), st.floats(0.15, 0.35), st.integers(0, 99), st.booleans())
def test_random_webs_keep_their_rules(size, connectance, seed, is_niche):
    draw = pp.webs.niche if is_niche else pp.webs.cascade
    webs = draw(size, connectance, n=3, seed=seed)
    assert (webs[0].eats == draw(size, connectance, seed=seed).eats).all()
    for web in webs:
        assert abs(web.eats.mean() / connectance - 1) < 0.1 + 1e-9 and web.producers[0]
        assert connected_components(web.eats, directed=False)[0] == 1
        np.testing.assert_allclose(web.levels, 1 + web.eats @ web.levels / web.eats.sum(1).clip(1))
        gaps = (np.diff(web.eats.astype(int), prepend=0) == 1).sum(1)
        assert gaps.max() == 1 if is_niche else not np.triu(web.eats).any()


def test_the_structure_of_a_small_web():
    eats = [[0, 0, 0, 0], [1, 0, 1, 0], [1, 1, 1, 0], [0, 0, 1, 0]]
    found = pp.webs.Web(eats).structure()
    wanted = dict(links=6, producers=0.25, top=0.25, cannibals=0.25, in_loops=0.5, omnivores=0.5)
    assert {name: found[name] for name in wanted} == wanted
    assert found["highest_level"] == pytest.approx(14 / 3)


FILES = {
    "Pond 3\n,algae,Daphnia pulex,perch\nDaphnia pulex,1,0,0\nperch,0,1,1\n": "consumers",
    "Var1,Var2,Freq\nalgae,Daphnia pulex,1\nalgae,perch,0\n"
    "Daphnia pulex,perch,3\nperch,perch,1\n": "resources",
    "algae,Daphnia pulex,1\nDaphnia pulex,perch,3\nperch,perch,1\nalgae,algae,0\n": "resources",
    ",algae,Daphnia pulex,perch,Total\nDaphnia pulex,1,0,0,1\n"
    "perch,0,1,1,2\nTotal,1,1,1,3\n": "consumers",
    "prey,predator\nalgae,Daphnia pulex\nDaphnia pulex,perch\nperch,perch\n": None,
    "Lake 3\nConsumer;Resource;weight\nDaphnia pulex;algae;0,5\nperch;Daphnia pulex;2\n"
    "perch;perch;1\nperch;algae;0\n": None,
    '"con.taxonomy" "res.taxonomy"\n"1" "Daphnia pulex" "algae"\n"2" "perch" "Daphnia pulex"\n'
    '"3" "perch" "perch"\n': None,
    ",from,to\n0,algae,Daphnia pulex\n1,Daphnia pulex,perch\n2,perch,perch\n": "resources",
    "Daphnia pulex\talgae\nperch\tDaphnia pulex\nperch\tperch\n": "consumers",
    '"","perch","Daphnia.pulex","algae"\n'
    '"algae",0,1,0\n"Daphnia pulex",1,0,0\n"perch",1,0,0\n': "resources",
    "eater,algae,Daphnia pulex,perch\nDaphnia pulex,x,,\nperch,,x,x\n": "consumers",
    "algae,Daphnia pulex,perch\n"
    "FALSE,FALSE,FALSE\nTRUE,FALSE,FALSE\nFALSE,TRUE,TRUE\n": "consumers",
}


@pytest.mark.parametrize("content", FILES)
def test_files_as_people_save_them(content, tmp_path):
    (path := tmp_path / "pond.csv").write_text(content)
    assert links(pp.webs.read(path, FILES[content])) == POND
    if FILES[content]:
        with pytest.raises(pp.JaxppError, match="not clear who eats whom"):
            pp.webs.read(path)


@pytest.mark.parametrize("content", [
    "0 0 0\n1 0 0\n0 1 1\n",
    ",0,1,2\n0,0,0,0\n1,1,0,0\n2,0,1,1\n",
    '"V1","V2","V3"\n0,0,0\n1,0,0\n0,1,1\n',
    "0,1,2\n0,0,0\n1,0,0\n0,1,1\n",
    '"V1" "V2" "V3"\n"1" 0 0 0\n"2" 1 0 0\n"3" 0 1 1\n',
])  # fmt: skip
def test_matrices_without_names(content, tmp_path):
    (path := tmp_path / "pond.txt").write_text(content)
    assert pp.webs.read(path, "consumers").eats.tolist() == [[0, 0, 0], [1, 0, 0], [0, 1, 1]]


def test_masses_and_mistakes(tmp_path):
    path = tmp_path / "pond.csv"
    path.write_text(
        "predator,prey,con.mass.mean.g.,res.mass.mean.g.\nfox,hare,4000,1000\nhare,grass,4000,1\n"
    )
    assert pp.webs.read(path).mass == pytest.approx([4000, 2000, 1])
    (masses := tmp_path / "masses.csv").write_text("species;body mass\nhare;2,5\nfox;6\ngrass;1\n")
    assert pp.webs.read(path, mass=masses).mass.tolist() == [6, 2.5, 1]
    for content, message in {
        "": "empty",
        "predator,prey,predator mass kg,prey mass g\nfox,hare,6,3000\n": "units",
        "0,1\n0,-1\n": "Line 2",
        "0,1,0\n0,0\n0,1,0\n": "Line 2",
        "site,predator,prey\na,fox,hare\nb,fox,vole\n": "2 webs",
    }.items():
        path.write_text(content)
        with pytest.raises(pp.JaxppError, match=message):
            pp.webs.read(path, "consumers")


def by_links(eats, mass, t, h, c):
    is_plant, pace = ~eats.any(1), (mass / mass[~eats.any(1)].min()) ** -0.25

    def slopes(t, B):
        change = np.where(is_plant, pace * B * (1 - B), -0.314 * pace * B)
        for i in np.flatnonzero(~is_plant):
            prey = np.flatnonzero(eats[i])
            shares = B[prey] ** h / len(prey)
            gains = 0.314 * pace[i] * 8 * B[i] * shares / (0.5**h * (1 + c * B[i]) + shares.sum())
            change[i] += gains.sum()
            change[prey] -= gains / np.where(is_plant[prey], 0.45, 0.85)
        return change

    return solve_ivp(slopes, (0, t), np.full(len(eats), 0.5), "DOP853", rtol=1e-11, atol=1e-30).y[
        :, -1
    ]


@pytest.mark.parametrize(
    ("size", "connectance"),
    [(6, 0.2), pytest.param(25, 0.1, marks=slow), (90, 0.05), pytest.param(40, 0.4, marks=slow)],
)
def test_the_bioenergetic_model_of_a_batch_and_of_one(size, connectance):
    eats = pp.webs.niche(size, connectance, n=9, seed=1).eats
    mass = 10 ** np.random.default_rng(0).uniform(-3, 3, size)
    model = pp.webs.bioenergetic(pp.webs.Web(eats, mass=mass), h=1.5, c=0.4)
    run = pp.simulate(model, t=10)
    np.testing.assert_allclose(run.y[4], by_links(eats[4], mass, 10, 1.5, 0.4), 1e-6)
    alone = pp.simulate(model.member(4), np.full((9, size), 0.5), 10)
    np.testing.assert_allclose(alone.y[0], run.y[4], 1e-12)


def test_lotka_and_volterras_model_rests_where_its_matrix_says():
    web = pp.webs.Web(np.tri(3, k=-1))
    model = pp.webs.lotka_volterra(web, attack=0.2, e=0.5, spread=0.1, seed=1)
    a, r, s = (model.params[name] for name in ("links", "r", "s"))
    rest = np.linalg.solve(np.diag(s) - 0.5 * a + a.T, r)
    assert abs(model.derivatives(0, rest)).max() < 1e-14 and np.ptp(a[a > 0]) > 0


def test_a_webs_model_is_saved_with_its_names_seasons_and_events(tmp_path):
    web = pp.webs.Web([[0, 0, 0], [1, 0, 0], [0, 1, 1]], ["c", 'Daphnia "pulex"', "perch"])
    cull = pp.Event(every=2, set={"perch": "perch/2"})
    for model in (
        pp.webs.bioenergetic(web, K="1 + sin(t)/2").extended(events=[cull]),
        pp.webs.lotka_volterra(web, spread=1, seed=1),
    ):
        again = pp.load(pp.save(model, tmp_path / "pond.toml"))
        assert again.species == model.species and str(again.events) == str(model.events)
        assert (again.derivatives(1, [1, 2, 3]) == model.derivatives(1, [1, 2, 3])).all()


def test_a_batch_is_saved_with_its_run_and_refused_where_one_model_is_needed(tmp_path):
    model = pp.webs.bioenergetic(pp.webs.niche(6, 0.2, n=300, seed=1), Z=np.array([[1], [10]]))
    run = pp.simulate(model, t=1)
    again = pp.load(pp.save(run, tmp_path / "run.nc"))
    assert run.y.shape == (2, 300, 6) and (again.params["links"] == run.params["links"]).all()
    assert (pp.simulate(again.model, t=1, params=again.params).y == run.y).all()
    for call in (pp.persistence, pp.analyze, lambda m: pp.save(m, tmp_path / "all.toml")):
        with pytest.raises(pp.JaxppError, match=r"model.member"):
            call(model)


def test_webs_that_have_no_model_say_why():
    for eats, message in (([[1, 0], [1, 0]], "no producer"), ([[0, 0], [0, 1]], "to s1")):
        with pytest.raises(pp.JaxppError, match=message):
            pp.webs.bioenergetic(pp.webs.Web(eats))
    with pytest.raises(pp.JaxppError, match=r"pp\.outcomes"):
        pp.persistence(pp.webs.bioenergetic(pp.webs.niche(30, 0.15, seed=1)))


def test_a_name_that_is_read_as_a_blank_warns(tmp_path):
    (path := tmp_path / "lake.csv").write_text("consumer,resource\nDA,NA\nDA,CH\n")
    with pytest.warns(pp.JaxppWarning, match="'NA' is read as a blank"):
        assert pp.webs.read(path).names == ("DA", "CH")
