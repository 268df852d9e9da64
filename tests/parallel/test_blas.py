import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import stochprog as sp
from models import farmer
from stochprog.parallel.blas import THREAD_COUNTS, one_blas_thread


def most_threads():
    return max(each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas")


@pytest.fixture
def two_threads(monkeypatch):
    sp.solve(farmer.build(), seed=0)  # loads whichever libraries it needs
    for name in THREAD_COUNTS:
        monkeypatch.delenv(name, raising=False)
    with threadpool_limits(2, "blas"):
        if most_threads() != 2:
            pytest.skip("this BLAS has no threads to limit")
        yield


def threads_during_a_solve():
    seen = set()
    sp.solve(farmer.build(), seed=0, callback=lambda _: seen.add(most_threads()))
    return seen


def test_a_solve_takes_one_thread_and_gives_the_others_back(two_threads):
    assert threads_during_a_solve() == {1}
    assert most_threads() == 2


def test_a_count_in_the_environment_is_kept(two_threads, monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    assert threads_during_a_solve() == {2}


def test_calls_that_overlap_restore_the_count_when_the_last_ends(two_threads):
    first, second = one_blas_thread(), one_blas_thread()
    first.__enter__(), second.__enter__()
    first.__exit__(None, None, None)
    assert most_threads() == 1
    second.__exit__(None, None, None)
    assert most_threads() == 2
