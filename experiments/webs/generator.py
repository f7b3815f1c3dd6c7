"""Webs of two to five populations, with stages, patches, infection, seasons and mixed responses."""

from dataclasses import dataclass, field

import numpy as np

# The intake per unit of prey and of consumer, for an attack rate of 1. Valid in a file and in C.
RESPONSES = {
    "linear": "1",
    "saturating": "1/(1 + {h}*{prey})",
    "sigmoid": "{prey}/(1 + {h}*{prey}*{prey})",
    "interference": "1/(1 + {h}*{prey} + {w}*{hunters})",
    "group defence": "1/(1 + 0.3*{h}*{prey}*{prey})",
}


@dataclass
class Web:
    """`terms` add up to each variable's derivative; `ranges` are those of the parameters."""

    terms: dict[str, list[str]] = field(default_factory=dict)
    ranges: dict[str, tuple[float, float]] = field(default_factory=dict)
    populations: list[list[str]] = field(default_factory=list)
    features: set[str] = field(default_factory=set)

    @property
    def equations(self) -> dict[str, str]:
        return {name: " + ".join(terms) for name, terms in self.terms.items()}

    def parameter(self, stem: str, low: float, high: float) -> str:
        self.ranges[name := f"{stem}{len(self.ranges)}"] = low, high
        return name

    def flow(self, rate: str, source: str | None, target: str | None) -> None:
        for name, sign in ((source, "-"), (target, "")):
            if name:
                self.terms[name].append(f"({sign}{rate})")

    def draw(self, seed: int) -> dict[str, float]:
        rng = np.random.default_rng(seed)
        return {k: float(np.exp(rng.uniform(*np.log(span)))) for k, span in self.ranges.items()}


def _total(names: list[str]) -> str:
    return f"({' + '.join(names)})"


def random_web(seed: int) -> Web:
    rng, web = np.random.default_rng(seed), Web()
    count, sick = int(rng.integers(2, 6)), rng.random() < 0.3
    count -= sick
    patches = "ab" if rng.random() < 0.3 else "a"
    season = "1"
    if rng.random() < 0.3:
        swing, pace = web.parameter("swing", 0.2, 0.9), web.parameter("pace", 0.15, 1.5)
        season = f"(1 + {swing}*sin({pace}*t))"
        web.features.add("seasons")
    producers, host = 1 + int(count > 2 and rng.random() < 0.5), rng.integers(count) if sick else -1
    classes = [
        ["s", "i"]
        if k == host
        else ["n"]
        if rng.random() < 0.55
        else ["j", "m", "n"][rng.integers(2) :]
        for k in range(count)
    ]
    names = [{p: [f"{c}{k}{p}" for c in own] for p in patches} for k, own in enumerate(classes)]
    for k, own in enumerate(names):
        web.populations.append([name for here in own.values() for name in here])
        web.terms |= {name: [] for name in web.populations[-1]}
        web.populations += [[here[-1] for here in own.values()]] * int(k == host)
    for k, own in enumerate(names):
        adults = {p: here if k == host else here[-1:] for p, here in own.items()}
        _add_life_cycle(web, own, k == host, rng)
        if k < producers:
            _add_producer(web, own, adults, [names[o] for o in range(producers) if o != k], season)
        else:
            for eaten in rng.choice(k, min(k, rng.integers(1, 3)), replace=False):
                _add_link(web, own, adults, names[eaten], rng)
            death, crowding = web.parameter("m", 0.03, 0.3), web.parameter("c", 0.003, 0.3)
            for here in own.values():
                for name in here:
                    web.flow(f"({death} + {crowding}*{_total(here)})*{name}", name, None)
    return web


Places = dict[str, list[str]]  # a species' variables in each patch, the newborn first


def _add_life_cycle(web: Web, own: Places, sick: bool, rng: np.random.Generator) -> None:
    for first, second in zip(*own.values()) if len(own) > 1 else ():
        dispersal = web.parameter("D", 0.02, 1)
        web.flow(f"{dispersal}*({first} - {second})", first, second)
        web.features.add("patches")
    if not sick:
        for stage in range(len(own["a"]) - 1):
            maturation = web.parameter("g", 0.2, 2)
            web.features.add("stages")
            for here in own.values():
                web.flow(f"{maturation}*{here[stage]}", here[stage], here[stage + 1])
        return
    contact, virulence = web.parameter("beta", 0.4, 4), web.parameter("v", 0.02, 0.6)
    recovery, by_frequency = web.parameter("u", 0.01, 0.3), rng.random() < 0.35
    web.features.add("frequency-dependent infection" if by_frequency else "infection")
    for healthy, ill in own.values():
        share = f"{ill}/({healthy} + {ill})" if by_frequency else ill
        web.flow(f"{contact}*{healthy}*{share}", healthy, ill)
        web.flow(f"{recovery}*{ill}", ill, healthy)
        web.flow(f"{virulence}*{ill}", ill, None)


def _add_producer(web: Web, own: Places, adults: Places, rivals: list[Places], season: str) -> None:
    death, overlap = web.parameter("d", 0.05, 0.4), web.parameter("alpha", 0.1, 1.2)
    for patch, here in own.items():
        births, crowding = web.parameter("b", 0.6, 2.5), web.parameter("c", 0.1, 0.8)
        crowd = " + ".join([_total(here), *(f"{overlap}*{_total(r[patch])}" for r in rivals)])
        web.flow(f"{births}*{season}*{_total(adults[patch])}", None, here[0])
        for name in here:
            web.flow(f"({death} + {crowding}*({crowd}))*{name}", name, None)


def _add_link(
    web: Web, own: Places, adults: Places, prey: Places, rng: np.random.Generator
) -> None:
    response = str(rng.choice(list(RESPONSES), p=[0.2, 0.4, 0.15, 0.15, 0.1]))
    attack, efficiency = web.parameter("a", 0.4, 2), web.parameter("e", 0.3, 0.9)
    h, w = web.parameter("h", 0.15, 1.5), web.parameter("w", 0.1, 2)
    web.features.add(response)
    for patch, here in own.items():
        hunters, food = _total(adults[patch]), _total(prey[patch])
        risk = (
            f"{attack}*{hunters}*{RESPONSES[response].format(h=h, w=w, prey=food, hunters=hunters)}"
        )
        web.flow(f"{efficiency}*{risk}*{food}", None, here[0])
        for name in prey[patch]:
            web.flow(f"{risk}*{name}", name, None)
