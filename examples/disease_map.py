"""A disease map: Poisson counts on a Gaussian prior over a graph of districts.

With a folder as its argument, it reads germany.adjacency and germany_oral.csv from there: oral
cavity cancer in 544 districts, 1986 to 1990 (Knorr-Held and Rasser, 2000; in the R package spam).
Without one, it makes up districts and counts.
"""

import sys
from pathlib import Path

import networkx as nx
import numpy as np
from scipy import stats

import mrf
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


def build(std, mixing):
    prior = mrf.bym2(graph, std, mixing).with_trend({"level": 1})
    totals = [(district, 0) for district in graph]  # of the log relative risk
    return prior.observe(totals, cases, likelihood=mrf.likelihoods.Poisson(expected))


found = mrf.integrate(build, std=stats.expon(scale=0.5), mixing=stats.uniform())
print(found)

risks, raised = (
    found.domain.split(values)[0][:, 0]
    for values in (np.exp(found.mean + found.std**2 / 2), found.exceedance(0))
)
places = np.array(list(nx.kamada_kawai_layout(graph).values()))  # the graph has no coordinates
maps = {"cases over expected": cases / expected, "posterior risk": risks}
figure, axes = plots.panels(1, 3, (3.8, 3.2))
for ax, (title, values) in zip(
    axes, (maps | {"chance that it is over 1": raised}).items(), strict=True
):
    low, high = (0.4, 1.6) if title in maps else (0, 1)
    figure.colorbar(ax.scatter(*places.T, 28, values, cmap="coolwarm", vmin=low, vmax=high))
    ax.set(title=title, xticks=[], yticks=[], aspect="equal")
plots.save(figure, "disease_map.png", dpi=80)
