"""Draw the small causal graphs of the page "Start from your question"."""

from itertools import pairwise
from pathlib import Path

import numpy as np

IMAGES = Path(__file__).parents[1] / "docs/images"
BLUE, ORANGE, GREEN, GREY = "#0072B2", "#D55E00", "#009E73", "#808080"
HALF = np.array([54, 16])  # of a box

PLAIN = {"exposure": (60, 100), "mediators": (220, 25), "outcome": (380, 100)}
SPLIT = {("exposure", "outcome"): BLUE, ("exposure", "mediators", "outcome"): ORANGE}
GRAPHS = {
    "through": (PLAIN, SPLIT),
    "paths": (
        {
            "exposure": (60, 150),
            "intermediate": (220, 22),
            "mediators": (220, 100),
            "outcome": (380, 150),
        },
        {
            ("exposure", "outcome"): BLUE,
            ("exposure", "intermediate", "outcome"): ORANGE,
            ("intermediate", "mediators"): GREEN,
            ("exposure", "mediators", "outcome"): "#CC79A7",
        },
    ),
    "push": (
        {"delta": (60, 25), "exposure": (220, 25), "outcome": (380, 25)},
        {("delta", "exposure"): GREEN, ("exposure", "outcome"): BLUE},
    ),
    "whom": (
        {"covariates": (60, 25), "rule": (60, 100), "exposure": (220, 100), "outcome": (380, 100)},
        {
            ("covariates", "rule", "exposure"): GREEN,
            ("exposure", "outcome"): BLUE,
            ("covariates", "outcome"): GREY,
        },
    ),
    "time": (
        {
            "exposure 1": (60, 100),
            "mediator 1": (140, 25),
            "exposure 2": (220, 100),
            "mediator 2": (300, 25),
            "outcome": (380, 100),
        },
        {
            ("exposure 1", "exposure 2", "outcome"): BLUE,
            ("exposure 1", "mediator 1", "mediator 2", "outcome"): ORANGE,
            ("exposure 2", "mediator 2"): ORANGE,
            ("mediator 1", "exposure 2"): GREY,
        },
    ),
    "several": (
        {
            "exposure 1": (60, 22),
            "exposure 2": (60, 128),
            "mediators": (190, 75),
            "outcome": (380, 75),
        },
        {
            ("exposure 1", "outcome"): BLUE,
            ("exposure 2", "outcome"): BLUE,
            ("exposure 1", "mediators", "outcome"): ORANGE,
            ("exposure 2", "mediators"): ORANGE,
        },
    ),
}


def arrow(start, end, colour):
    """From the edge of one box to that of the other."""
    step = np.subtract(end, start)
    inside = step / (np.abs(step) / (HALF + 2)).max()
    tail, tip, unit = start + inside, end - inside, step / np.hypot(*step)
    back, side = tip - 10 * unit, 4.5 * unit[::-1] * [1, -1]
    line, head = (
        " ".join(f"{x:.0f},{y:.0f}" for x, y in each)
        for each in ([tail, back], [tip, back + side, back - side])
    )
    shapes = f'<polyline points="{line}" stroke-width="2"/><polygon points="{head}"/>'
    return f'<g stroke="{colour}" fill="{colour}">{shapes}</g>'


def box(name, x, y):
    size = f'width="{2 * HALF[0]}" height="{2 * HALF[1]}" rx="8" fill="white" stroke="#222"'
    return (
        f'<rect x="{x - HALF[0]}" y="{y - HALF[1]}" {size}/><text x="{x}" y="{y + 5}">{name}</text>'
    )


for name, (places, paths) in GRAPHS.items():
    height = max(y for _, y in places.values()) + 25
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 440 {height}" width="440"',
        ' font-family="sans-serif" font-size="14" text-anchor="middle">',
        f'<rect width="440" height="{height}" rx="6" fill="white"/>',
        *(
            arrow(places[a], places[b], colour)
            for path, colour in paths.items()
            for a, b in pairwise(path)
        ),
        *(box(each, *place) for each, place in places.items()),
        "</svg>\n",
    ]
    (IMAGES / f"{name}.svg").write_text("\n".join(parts))
