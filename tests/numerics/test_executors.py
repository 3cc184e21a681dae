from concurrent.futures import Future, ThreadPoolExecutor

import pytest

from bayesms.numerics.executors import in_order


def test_results_keep_their_order_beyond_the_pending_limit():
    with ThreadPoolExecutor(3) as pool:
        assert list(in_order(pow, ((n, 2) for n in range(700)), pool)) == [
            n * n for n in range(700)
        ]


def test_an_error_cancels_the_rest_and_submits_no_more():
    class FailsFirst(list):
        def submit(self, task, *arguments):
            self.append(Future())
            if len(self) == 1:
                self[0].set_exception(OSError("the disk is full"))
            return self[-1]

    futures = FailsFirst()
    with pytest.raises(OSError, match="disk"):
        list(in_order(abs, ((n,) for n in range(10_000)), futures))
    assert 1 < len(futures) < 1000
    assert all(future.cancelled() for future in futures[1:])
