import threading

import numpy as np
import pandas as pd
import pytest
from threadpoolctl import ThreadpoolController

import cfmodel as cf
from cfmodel._tables import blocks, threads


@pytest.fixture
def use_threads(monkeypatch):
    return lambda count: monkeypatch.setattr(threads, "thread_count", lambda: count)


def test_results_keep_their_order_when_a_later_item_ends_first(use_threads):
    use_threads(2)
    second_done = threading.Event()

    def work(item):
        if item == 0:
            assert second_done.wait(60)
        second_done.set()
        return item, np.geterr()["divide"]

    with np.errstate(divide="raise"):
        assert list(threads.map_in_order(work, range(9))) == [(i, "raise") for i in range(9)]


def test_an_error_stops_the_work_and_leaves_no_thread(use_threads):
    use_threads(2)
    items = iter(range(1000))
    with pytest.raises(ZeroDivisionError):
        list(threads.map_in_order(lambda item: 1 / (item - 3), items))
    assert next(items) < 10
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("cfmodel")]


def test_omp_num_threads_limits_the_threads(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert threads.thread_count() == 1
    monkeypatch.setenv("OMP_NUM_THREADS", "many")
    assert 1 <= threads.thread_count() <= threads.MOST_THREADS


def test_blas_is_held_to_one_thread_and_then_released(rows_of):
    blas = ThreadpoolController().select(user_api="blas")
    if not blas.info():
        pytest.skip("This BLAS has no limit to set.")

    def limits():
        return {library["num_threads"] for library in blas.info()}

    with blas.limit(limits=2):
        with threads.one_blas_thread():
            with threads.one_blas_thread():
                assert limits() == {1}
            assert limits() == {1}
        assert limits() == {2}
        with pytest.raises(KeyError), threads.one_blas_thread():
            raise KeyError
        assert limits() == {2}
        cf.fit("y ~ s(x) | v / 4", rows_of(100)).summary_frame()
        assert limits() == {2}


def test_threads_change_no_answer(use_threads, rows_of, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_ROWS", 64)
    answers = []
    for count in (1, 3):
        use_threads(count)
        results = cf.fit("y ~ s(x) | v / 4", rows_of(500))
        answers.append(results.summary_frame().join(results.get_prediction().sample(2)))
    pd.testing.assert_frame_equal(*answers, check_exact=True)


def test_overlapping_callers_leave_blas_as_it_was():
    entered, leave = threading.Event(), threading.Event()

    def second():
        with threads.one_blas_thread():
            entered.set()
            leave.wait(30)

    blas = ThreadpoolController().select(user_api="blas")
    with blas.limit(limits=2):
        before, other = blas.info(), threading.Thread(target=second)
        with threads.one_blas_thread():
            other.start()
            entered.wait(30)
        leave.set()
        other.join()
        assert blas.info() == before
