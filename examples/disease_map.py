"""A disease map: Poisson counts on a Gaussian prior over a graph of districts.

With a folder as its argument, it reads germany.adjacency and germany_oral.csv from there: oral
cavity cancer in 544 districts, 1986 to 1990 (Knorr-Held and Rasser, 2000; in the R package spam).
Without one, it makes up districts and counts.
"""

import math
import sys
from pathlib import Path

import networkx as nx
import numpy as np

import mrf
import samplers
from gibbsfield import plots

if len(sys.argv) > 1:
    rows = Path(sys.argv[1], "germany.adjacency").read_text().splitlines()[1:]
    lists = ([int(word) for word in row.split()] for row in rows if row.strip())
    graph = nx.empty_graph(544)
    graph.add_edges_from((row[0], other) for row in lists for other in row[2:])
    table = np.genfromtxt(Path(sys.argv[1], "germany_oral.csv"), delimiter=",", names=True)
    cases, expected = table["Y"], table["E"]
else:
    graph, rng = (
        nx.convert_node_labels_to_integers(nx.triangular_lattice_graph(12, 22)),
        np.random.default_rng(0),
    )
    expected = rng.uniform(3, 30, len(graph))
    cases = rng.poisson(expected * np.exp(0.4 * np.sin(np.arange(len(graph)) / 25)))

# A node is a district's log relative risk; the last one is the log precision of the membrane.
districts, links = list(graph), list(graph.edges)
joined = nx.full_join(graph, nx.empty_graph(["stiffness"]))
potentials = [
    mrf.Potential(
        lambda x, y, e: e * math.exp(x) - y * x,
        [(d,) for d in districts],
        parameters=[cases, expected],
    ),
    mrf.Potential(
        lambda a, b, s: math.exp(s) * (a - b) ** 2 / 2, [(*link, "stiffness") for link in links]
    ),
    mrf.Potential(
        lambda s, rank: 0.01 * math.exp(s) - (1 + rank / 2) * s,
        [("stiffness",)],
        parameters=[len(districts) - 1],
    ),
]
chain = samplers.metropolis(
    mrf.MarkovField(joined, None, potentials), 1000, burn_in=1000, thin=4, rng=0
)
print(chain)

risks = np.exp(chain.draws[..., :-1])
places = np.array(list(nx.kamada_kawai_layout(graph).values()))  # the graph has no coordinates
maps = {"cases over expected": cases / expected, "posterior risk": risks.mean(axis=(0, 1))}
figure, axes = plots.panels(1, 3, (3.8, 3.2))
for ax, (title, values) in zip(
    axes, (maps | {"chance that it is over 1": (risks > 1).mean(axis=(0, 1))}).items(), strict=True
):
    low, high = (0.4, 1.6) if title in maps else (0, 1)
    figure.colorbar(ax.scatter(*places.T, 28, values, cmap="coolwarm", vmin=low, vmax=high))
    ax.set(title=title, xticks=[], yticks=[], aspect="equal")
plots.save(figure, "disease_map.png", dpi=80)
