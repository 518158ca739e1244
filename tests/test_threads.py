"""Work that is handed to torch's own threads."""

import signal
import threading

import pytest
import torch

from coevolve_torch.support import threads
from coevolve_torch.support.threads import in_threads, in_torchs_threads


@pytest.fixture(autouse=True, params=["with a team", "without"])
def two_threads(request, monkeypatch):
    if request.param == "without":
        monkeypatch.setattr(threads, "_start_team", lambda: None)
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


def test_two_threads_work_at_once_and_the_order_holds():
    both = threading.Barrier(2, timeout=20)

    def work(number):
        both.wait()
        return sum(in_torchs_threads(lambda factor: number * factor, range(4)))

    assert in_torchs_threads(work, range(6)) == [6 * number for number in range(6)]


@pytest.mark.parametrize("failing", range(3))
def test_an_error_reaches_the_caller(failing):
    with pytest.raises(ZeroDivisionError):
        in_torchs_threads(lambda number: 1 / (number - failing), range(3))
    assert in_torchs_threads(abs, [-1, -2]) == [1, 2]


def test_ctrl_c_reaches_the_caller():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # which a background job does not have
    try:
        with pytest.raises(KeyboardInterrupt):
            in_torchs_threads(lambda number: number or signal.raise_signal(signal.SIGINT), range(50))
    finally:
        signal.signal(signal.SIGINT, before)


def test_a_limit_of_one_uses_no_other_thread():
    assert set(in_threads(lambda _: threading.get_ident(), range(5), most=1)) == {threading.get_ident()}
