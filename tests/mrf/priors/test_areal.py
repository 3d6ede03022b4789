import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import mrf
import validation
from mrf.errors import InputError, InputWarning

PARTS = [nx.grid_2d_graph(17, 17), nx.path_graph(4), nx.empty_graph(1)]


def scaled_covariance(graph):
    covariance = np.linalg.pinv(nx.laplacian_matrix(graph).toarray(), 1e-10) + (len(graph) == 1)
    return covariance / stats.gmean(covariance.diagonal())


def test_each_part_is_scaled_and_centred_and_the_sums_are_no_data(one_blas_thread):
    graph = nx.disjoint_union_all(PARTS)
    smooth = 4 * linalg.block_diag(*map(scaled_covariance, PARTS))
    assert_allclose(validation.exact(mrf.besag(graph, 2)).covariance, smooth, atol=1e-9)
    total = 0.7 * smooth + 0.3 * 4 * np.eye(len(graph))
    prior = mrf.bym2(graph, 2, 0.7)
    assert_allclose(prior.std() ** 2, np.transpose([total.diagonal(), 0.7 * smooth.diagonal()]))
    values, x = np.random.default_rng(0).normal(size=(2, len(graph)))
    field = prior.with_trend({"level": 1, "x": x}, 3).observe([(d, 0) for d in graph], values, 1)
    law = stats.multivariate_normal(cov=total + 9 + 9 * np.outer(x, x) + np.eye(len(graph)))
    assert field.log_evidence() == pytest.approx(law.logpdf(values), abs=1e-7)


@pytest.mark.parametrize("prior", [mrf.besag, mrf.bym2])
def test_a_graph_that_has_changed_gives_a_new_prior(prior):
    graph = nx.path_graph(4)
    before = prior(graph).std()
    graph.edges[0, 1]["weight"] = 9.0
    assert (prior(graph).std()[0] < 0.9 * before[0]).all()


def test_wrong_input_is_named():
    with pytest.raises(InputError, match="networkx graph"):
        mrf.besag((3, 3))
    with pytest.raises(InputError, match="use besag"):
        mrf.bym2(nx.path_graph(3), 1, 1)


@pytest.mark.parametrize("prior", [mrf.besag, mrf.bym2])
def test_a_column_indexed_by_the_districts_in_another_order_is_warned_of(prior):
    graph, column = nx.path_graph([2, 0, 1]), pytest.importorskip("pandas").Series([0.1, 0.5, 2])
    with pytest.warns(InputWarning, match="another order"):
        prior(graph).with_trend({"smoking": column})
    prior(graph).with_trend({"smoking": column.loc[list(graph)]})
