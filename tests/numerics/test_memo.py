"""What one thread computes ahead, another gets once, with its warnings and errors."""

import threading

import pytest

from bayesms.errors import held_warnings, warn
from bayesms.numerics.memo import ahead, remembered, remembering


def test_a_result_that_is_under_way_is_awaited_and_warns_only_its_user():
    begun, asked, threads = threading.Event(), threading.Event(), []

    def compute():
        threads.append(threading.current_thread())
        begun.set()
        asked.wait(5)
        warn("Thin data.")
        return 7

    with held_warnings() as held, remembering(), ahead([lambda: remembered("key", compute)]):
        assert begun.wait(5)
        asked.set()
        assert remembered("key", compute) == 7
    assert held == ["Thin data."]
    assert len(threads) == 1
    assert threads[0] is not threading.current_thread()


def test_an_error_is_raised_where_the_result_is_asked_for():
    done = threading.Event()
    with remembering(), ahead([lambda: remembered("key", lambda: 1 / 0), done.set]):
        assert done.wait(5)
        with pytest.raises(ZeroDivisionError):
            remembered("key", lambda: 1 / 0)
