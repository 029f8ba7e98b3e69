import threading
import warnings
import weakref
from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn import config_context, get_config

from sklearn_medshift._runtime.pool import in_a_pool, in_threads

PATIENCE = 60  # seconds, so that a deadlock fails the test


def on_both_threads(*calls):
    """No call goes on until the other has begun."""
    meeting = threading.Barrier(2, timeout=PATIENCE)

    def meet(call):
        meeting.wait()
        return call()

    return list(in_threads(2, [partial(meet, call) for call in calls]))


def test_threads_take_the_callers_settings():
    with config_context(assume_finite=True):
        found = on_both_threads(get_config, get_config)
    assert [each["assume_finite"] for each in found] == [True, True]
    assert not get_config()["assume_finite"]


def test_an_idle_thread_joins_work_shared_from_within():
    inner = partial(on_both_threads, threading.get_ident, threading.get_ident)
    _, used = in_threads(2, [int, inner])
    assert len(set(used)) == 2


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.recursive(st.integers(), partial(st.lists, max_size=4), max_leaves=30), st.integers(2, 4))
def test_nested_work_keeps_its_order_and_its_count_of_threads(tree, n_jobs):
    used, before = set(), threading.active_count()

    def copy(node):
        used.add(threading.get_ident())
        if isinstance(node, int):
            return node
        return list(in_threads(n_jobs, [partial(copy, each) for each in node]))

    assert copy([tree]) == [tree]
    assert len(used) <= n_jobs + 1
    assert threading.active_count() <= before
    assert not in_a_pool()


@pytest.mark.parametrize("fails", [False, True])
def test_warnings_and_errors_come_in_order_whichever_call_ends_first(fails):
    ended = threading.Event()

    def speak(text, before, after):
        before()
        warnings.warn(text, UserWarning, stacklevel=1)
        after()
        if fails:
            raise ValueError(text)

    calls = [
        partial(speak, "first", partial(ended.wait, PATIENCE), int),
        partial(speak, "second", int, ended.set),
    ]
    with warnings.catch_warnings(record=True) as shown:
        warnings.simplefilter("always")
        if fails:
            with pytest.raises(ValueError, match="first"):
                list(in_threads(2, calls))
            assert not in_a_pool()
        else:
            list(in_threads(2, calls))
            assert [str(each.message) for each in shown] == ["first", "second"]


def test_a_pool_keeps_no_array_that_its_caller_has_let_go():
    def share():
        given = [np.zeros(3) for _ in range(8)]
        made = list(in_threads(2, [each.copy for each in given]))
        return [weakref.ref(each) for each in given + made]

    ended = threading.Event()

    def share_while_the_other_is_busy():
        alive = [each() is not None for each in share()]
        ended.set()
        return alive

    alive, _ = on_both_threads(share_while_the_other_is_busy, partial(ended.wait, PATIENCE))
    assert not any(alive)
