"""How equilibria and bifurcations are drawn. Shapes and dashes tell their kinds apart in grey."""

from typing import Any, NamedTuple

from jaxpp.plots.style import COLOURS

BLUE, RED, GREEN, PINK, ORANGE, SKY, BLACK, GREY = COLOURS


class Mark(NamedTuple):
    name: str
    short: str
    marker: str
    colour: str = BLACK
    dashes: Any = "-"


BIFURCATIONS = {
    "fold": Mark("fold", "F", "s", BLACK, (0, (5, 1.2, 1, 1.2))),
    "hopf": Mark("Hopf", "H", "o", BLUE),
    "transcritical": Mark("transcritical", "T", "D", GREY, (0, (7, 2))),
    "pitchfork": Mark("pitchfork", "P", "P", GREY, (0, (7, 1.2, 1, 1.2, 1, 1.2))),
    "cycle_fold": Mark("fold of cycles", "FC", "v", GREEN, (0, (2.5, 1, 0.8, 1, 0.8, 1))),
    "cycle_branching": Mark("branch point of cycles", "BPC", "<", GREEN),
    "period_doubling": Mark("period doubling", "PD", "^", RED, (0, (4, 1.5))),
    "torus": Mark("torus", "NS", "*", PINK, (0, (1.5, 2.5))),
    "cycle_transcritical": Mark("invasion of a cycle", "TC", "X", ORANGE, (0, (9, 1.2, 3, 1.2))),
    "homoclinic": Mark("homoclinic", "Hom", "p", RED, (0, (1, 0.8))),
    "heteroclinic": Mark("heteroclinic", "Het", "h", PINK, (0, (1, 0.8, 1, 2.5))),
    "saddle_node_on_cycle": Mark("saddle-node on a cycle", "SNIC", ">", SKY),
}
SUBCRITICAL = (0, (2.2, 1.4))
POINTS = {
    "cusp": Mark("cusp", "CP", "^"),
    "bogdanov_takens": Mark("Bogdanov-Takens", "BT", "s"),
    "bautin": Mark("Bautin", "GH", "o"),
    "zero_hopf": Mark("zero-Hopf", "ZH", "D"),
    "double_hopf": Mark("double Hopf", "HH", "p"),
    "fold_transcritical": Mark("fold-transcritical", "FT", "v"),
    "hopf_transcritical": Mark("Hopf-transcritical", "HT", "P"),
}


def of_equilibrium(kind: str) -> dict[str, Any]:
    """Matplotlib's keywords, with the legend's label."""
    if kind.startswith("stable"):
        look = {"marker": "o", "mfc": BLACK, "label": "stable equilibrium"}
    elif kind.startswith("unstable"):
        look = {"marker": "o", "mfc": "white", "label": "source"}
    elif kind.startswith("saddle"):
        look = {"marker": "X", "mfc": "white", "label": "saddle"}
    else:
        look = {
            "marker": "D",
            "mfc": "0.6",
            "label": f"{kind} equilibrium" if kind != "line of equilibria" else kind,
        }
    # In three dimensions the layout would take a marker's place before its projection.
    return {
        "ls": "",
        "color": BLACK,
        "ms": 7,
        "mew": 0.9,
        "clip_on": False,
        "in_layout": False,
        "zorder": 6,
        **look,
    }
