from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

from mrf.errors import InputError, MissingExtraError, TooLargeError
from mrf.runtime.executors import run_tasks
from mrf.runtime.extras import import_extra
from mrf.runtime.memory import require_memory
from mrf.runtime.streams import fill_normal, stream_keys, substream, uniform
from mrf.runtime.threads import in_ranges, thread_map

FALSE_ALARM = 1e-4


def normals(key, size, start=0):
    out = np.empty(size)
    fill_normal(key, start, out)
    return out


def test_normals_follow_the_normal_law_into_the_tails():
    draws = normals(stream_keys(0, 1)[0], 4_000_000)
    edges = np.concatenate([[-np.inf], np.linspace(-4.2, 4.2, 85), [np.inf]])
    expected = draws.size * np.diff(stats.norm.cdf(edges))
    assert stats.chisquare(np.histogram(draws, edges)[0], expected).pvalue > FALSE_ALARM


def test_uniforms_are_uniform():
    assert stats.kstest([uniform(5, i) for i in range(20_000)], "uniform").pvalue > FALSE_ALARM


def test_neighbouring_counters_and_substreams_are_uncorrelated():
    first, second = (normals(substream(7, index), 1_000_000) for index in (0, 1))
    for a, b in ((first, second), (first[1:], first[:-1])):
        assert abs(np.mean(a * b)) < 4 / np.sqrt(a.size)


def test_a_draw_depends_on_its_counter_alone():
    np.testing.assert_array_equal(normals(3, 1000)[400:], normals(3, 600, start=400))


def test_ranges_cover_the_work_once_and_may_nest(monkeypatch):
    monkeypatch.setenv("GIBBSFIELD_THREADS", "3")
    visits = np.zeros(10)

    def visit(start, stop):
        visits[start:stop] += sum(thread_map(abs, [-1, 0]))

    in_ranges(visit, 10)
    assert (visits == 1).all()


def test_tasks_come_back_in_order():
    with ThreadPoolExecutor(3) as pool:
        assert list(run_tasks(abs, range(0, -200, -1), pool)) == list(range(200))
    with pytest.raises(InputError, match="executor"):
        list(run_tasks(abs, [1], executor=4))


def test_refusals_say_what_to_do():
    with pytest.raises(TooLargeError, match="use less"):
        require_memory(1e18, "this", "use less")
    with pytest.raises(MissingExtraError, match=r"\[lidar\]"):
        import_extra("no_such_module", "lidar", "reading LAS")
