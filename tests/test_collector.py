import gc
import weakref

import pytest

from jaxqr.collector import paused_collector


class Cycle:
    def __init__(self):
        self.itself = self


def test_the_collector_resumes_after_an_error_and_still_finds_the_garbage():
    with pytest.raises(KeyError), paused_collector():
        assert not gc.isenabled()
        garbage = weakref.ref(Cycle())
        raise KeyError
    assert gc.isenabled()
    gc.collect()
    assert garbage() is None


@pytest.mark.parametrize(("change", "undo"), [(gc.disable, gc.enable), (gc.freeze, gc.unfreeze)])
def test_a_callers_choice_stays(change, undo):
    change()
    try:
        before = gc.isenabled(), gc.get_freeze_count() > 1000
        with paused_collector():
            pass
        assert (gc.isenabled(), gc.get_freeze_count() > 1000) == before
    finally:
        undo()
