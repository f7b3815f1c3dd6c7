"""A view's conversation, without a browser."""

import base64
import json
import queue
import threading
import warnings

import numpy as np
import pytest

import jaxpp as pp
from jaxpp.engine.backends import kept_code
from jaxpp.explore.editions import Editions, Source
from jaxpp.explore.scene import Scene, Setup, State
from jaxpp.explore.session import Newest, Session
from jaxpp.explore.sliders import sliders_for

slow = pytest.mark.slow
DEER = pp.Model(
    derivatives={"grass": "r*grass*(1 - grass/K) - grass*deer", "deer": "deer*(grass - 1) + m"},
    params={"r": 1, "K": 3, "m": 0},
    initial=[1, 1],
)


class View:
    def __init__(self, model, **setup):
        self.heard, self.count = queue.Queue(), 0
        if not isinstance(editions := model, Editions):
            editions = Editions(Source(lambda: model), Setup(**setup))
        self.session = Session(editions, lambda m: self.heard.put(json.dumps(m, allow_nan=False)))
        self.session.receive({"type": "hello"})
        self.about = self.next("model")

    def next(self, *kinds):
        while (message := json.loads(self.heard.get(timeout=200)))["type"] not in kinds:
            pass
        return message

    def tell(self, kind, values=(), **more):
        sliders, self.count = self.about["sliders"], self.count + 1
        self.session.receive({
            "type": kind, "id": self.count, "version": self.about["version"], "starts": [],
            "length": self.about["length"],
            "values": {one["name"]: one["value"] for one in sliders} | dict(values),
            "ranges": {one["name"]: [one["low"], one["high"]] for one in sliders},
        } | more)  # fmt: skip


@pytest.fixture
def view_of():
    views = []
    yield lambda model, **setup: views.append(View(model, **setup)) or views[-1]
    for view in views:
        view.session.close()


def test_ranges_suit_their_parameters():
    cull = pp.Event(every="T", set={"N": "(1 - h)*N"})
    model = pp.Model(
        {"N": "a + 1 - N/K + z"},
        params={"a": -2e-6, "K": 5e8, "h": 0.6, "T": 2, "z": 0},
        events=[cull],
        initial=[1],
    )
    found = {one.name: (one.low, one.high) for one in sliders_for(model, {"z": (1, 2)})}
    assert found == {"z": (0, 2), "a": (-5e-6, 0), "K": (3e7, 1.5e9), "h": (0, 1), "T": (0.1, 5)}


@slow
def test_no_move_compiles_although_a_role_changes_or_the_model_turns_stiff(monkeypatch):
    scene = Scene(DEER, sliders_for(DEER, {"r": (0, 1e6)}), Setup(members=20))
    first = State({"r": 1.0, "K": 3.0, "m": 0.0}, 30.0, [])
    scene.runs(first), scene.equilibria(first), scene.compile_second_tries(first)
    moves = [
        first._replace(values=first.values | one, starts=[{"deer": 0}])
        for one in ({}, {"m": 0.5}, {"r": 1e6})
    ]
    with monkeypatch.context() as patch:
        patch.setattr(kept_code, "_build", None)
        found = [(scene.runs(move).orbits, scene.equilibria(move)) for move in moves]
    assert found[-1][0].stiff[0]
    for move, (orbits, points) in zip(moves, found):
        right = pp.simulate(DEER, [[1, 1], [1, 0]], 30, move.values).y
        np.testing.assert_allclose(orbits.y[:, -1], right, 1e-5, 1e-12)
        wanted = pp.equilibria(DEER, params=move.values)
        assert sorted(one.kind for one in points) == sorted(one.kind for one in wanted)


def test_only_the_newest_of_the_waiting_work_is_done():
    begun, go, done = threading.Event(), threading.Event(), queue.Queue()
    worker = Newest(lambda work: (begun.set(), go.wait(), done.put(work)))
    worker.put(0)
    begun.wait()
    for work in (1, 2, 3):
        worker.put(work)
    go.set()
    assert [done.get(timeout=60), done.get(timeout=60)] == [0, 3]
    worker.close()


@slow
def test_a_frame_for_values_that_have_moved_is_never_sent(view_of, monkeypatch):
    view, runs, moved = view_of(DEER, members=0), Scene.runs, []

    def interrupted(scene, state):
        if not moved:
            moved.append(view.tell("view", {"K": 2}))
        return runs(scene, state)

    monkeypatch.setattr(Scene, "runs", interrupted)
    view.tell("view", {"K": 4})
    assert view.next("frame")["id"] == 2


@slow
@pytest.mark.parametrize("kind", ["delay", "map", "noise", "web", "counter"])
def test_each_kind_of_model_shows_what_simulate_gives(kind, view_of):
    counted = pp.Event(every=1, set={"deer": "deer/2", "bag": "bag + deer/2"})
    model = {
        "delay": pp.models.wangersky_cunningham,
        "map": pp.models.nicholson_bailey,
        "noise": pp.Model({"N": "r - N"}, params={"r": 1}, noise={"N": 0.2}, initial=[1], t0=2020),
        "web": pp.webs.bioenergetic(pp.webs.niche(15, 0.15, seed=1)),
        "counter": DEER.extended({"bag": 0}, [counted]),
    }[kind]
    view = view_of(model, t=10, members=50)
    first = view.about["sliders"][0]
    values = {first["name"]: 0.9 * first["value"]}
    view.tell("view", values)
    frame, t0 = view.next("frame", "refusal"), model.initial_time or 0
    right = pp.simulate(model, t=t0 + 10, t0=t0, params=values, seed=1).y
    np.testing.assert_allclose(frame["ends"][0], right, 1e-5)
    assert view.about["has_portrait"] == (kind in ("map", "counter"))
    view.tell("python", values)
    exec(view.next("export")["data"], names := {"model": model})
    np.testing.assert_allclose(names["run"].y[0, -1], right, 1e-5)
    view.tell("figure", plane=model.species[:2])
    assert base64.b64decode(view.next("export")["data"]).startswith(b"\x89PNG")


@slow
def test_failures_and_bad_values_are_told(view_of):
    model = pp.Model({"N": "a*N - 1"}, params={"a": 0.5}, initial=[1], domain=["N < 1e300"])
    view = view_of(model, t=10, members=10)
    view.tell("view", {"a": 3})
    frame = view.next("frame")
    assert "blew up" in frame["notes"][0] and frame["ends"] == [[None]]
    view.tell("view", starts=[{"N": -1}])
    assert "cannot be negative" in view.next("refusal")["text"]
    view.tell("view", starts=[{"N": 2e300}])
    assert "outside the model's domain" in view.next("refusal")["text"]
    view.tell("view", {"a": "x"})
    assert "a must be" in view.next("refusal")["text"]


@slow
def test_a_verdict_comes_and_a_cancelled_diagram_ends(view_of):
    view = view_of(DEER, members=0)
    view.tell("diagram", along="K")
    process = view.session._errands["diagram"].process
    view.session.receive({"type": "cancel", "what": "diagram"})
    view.tell("verdict", {"K": 0.5})
    answer = view.next("verdict", "diagram")
    assert "not permanent" in answer["text"] and process.wait(60) != 0


def test_the_widget_answers_by_the_notebooks_channel(monkeypatch):
    from jaxpp.explore.widget import Explorer

    heard = queue.Queue()
    monkeypatch.setattr(Explorer, "send", lambda _, message: heard.put(message))
    widget = pp.explore(pp.models.lotka_volterra, members=0)
    widget._handle_custom_msg({"type": "hello"}, [])
    assert heard.get(timeout=60)["species"] == ("prey", "predator")
    assert "export default" in str(widget._esm)
    widget.close()


def test_a_slider_stops_short_of_a_hidden_division_and_of_a_negative_start():
    model = pp.Model(
        next={"N": "N*exp(1 - N/K)"}, params={"K": 20, "N0": 40}, initial={"N": "N0 - 10"}
    )
    assert [one.low for one in sliders_for(model, None)] == [1, 20]
    web = pp.webs.bioenergetic(pp.webs.Web([[0, 0], [1, 0]]))
    assert {one.name: one.low for one in sliders_for(web, None)}["h"] > 0


@slow
def test_the_cloud_keeps_the_totals_and_a_rate_of_zero_makes_none():
    rates = {"N": "P - u*N*P", "P": "u*N*P - P"}
    model = pp.Model(derivatives=rates, params={"u": 1, "T": 4}, initial={"N": "T/2", "P": "T/2"})
    scene = Scene(model, sliders_for(model, None), Setup(members=20))
    cloud = scene.runs(State({"u": 1.0, "T": 9.0}, 50.0, [])).cloud
    np.testing.assert_allclose(cloud.y[:, -1], np.tile([1, 8], (20, 1)), 1e-6)
    flies = pp.Model({"N": "r*(1 - N)"}, params={"r": 1}, initial=[0.5])
    found = Scene(flies, sliders_for(flies, None), Setup()).equilibria(State({"r": 0.0}, 1.0, []))
    assert not any(one.stable for one in found)


@slow
def test_no_equilibrium_has_a_negative_number_of_animals():
    stages = {"J": "f*A*(1 - A/1000) - J", "A": "m + 0.5*J - 0.4*A"}
    model = pp.Model(derivatives=stages, params={"f": 0.5, "m": 0}, initial=[0, 20])
    scene = Scene(model, sliders_for(model, None), Setup(members=0))
    assert [list(one.y) for one in scene.equilibria(State({"f": 0.5, "m": 0.0}, 9.0, []))] == [
        [0, 0]
    ]


def test_a_webs_file_of_links_is_watched_too(tmp_path):
    (path := tmp_path / "web.toml").write_text('[web]\nfile = "links.csv"\n')
    (links := tmp_path / "links.csv").write_text("consumer,resource\nvole,grass\n")
    source = Source(lambda: pp.load_model(path), path)
    before = source.stamp()
    assert source.stamp() == before
    links.write_text(links.read_text() + "owl,vole\n")
    assert source.stamp() != before


@slow
def test_a_view_that_opens_after_a_save_never_sees_the_older_model(view_of, tmp_path):
    text = '[parameters]\nK = 2\n[growth]\nN = "1 - N/K"\n'
    (path := tmp_path / "hare.toml").write_text(text)
    editions = Editions(Source(lambda: pp.load_model(path), path), Setup(members=0))
    path.write_text(text.replace("2", "30"))
    assert view_of(editions).about["sliders"][0]["value"] == 30
    path.write_text(text.replace("/K", "/capacity"))
    view = view_of(editions)
    assert view.about["sliders"][0]["value"] == 30 and "capacity" in view.next("problem")["text"]


@slow
def test_a_hunted_stock_is_drawn_up_to_its_peaks_although_the_hunts_match_the_times():
    hunt = pp.Event(every=1, set={"N": "0"})
    model = pp.Model(derivatives={"N": "a - N"}, params={"a": 1}, initial=[0], events=[hunt])
    runs = Scene(model, sliders_for(model, None), Setup(members=0)).runs(State({"a": 2.0}, 600, []))
    assert runs.orbits.y.max() == pytest.approx(2 * (1 - np.exp(-1)), 1e-4)


@slow
def test_a_half_saturation_of_zero_fails_as_it_does_in_a_simulation():
    rates = {"P": "0.5*(2 - P) - P/(Ks + P)*algae", "algae": "(P/(Ks + P) - 0.5)*algae"}
    model = pp.Model(derivatives=rates, params={"Ks": 0.1}, initial=[2, 0.1])
    scene = Scene(model, sliders_for(model, {"Ks": (0, 1)}), Setup(members=0))
    with warnings.catch_warnings(action="ignore"):
        right = pp.simulate(model, t=80, params={"Ks": 0})
    assert scene.runs(State({"Ks": 0.0}, 80, [])).orbits.status[0] == right.status != pp.Status.OK
