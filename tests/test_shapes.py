import numpy as np
import pytest

from jaxalloc._core.host import on_host
from jaxalloc._limits.shares import repair_shares


def test_arguments_that_would_broadcast_against_their_annotations_are_refused():
    shares, floor, cap = np.full((3, 2), 0.5), np.zeros(2), np.ones(2)
    with on_host():
        assert repair_shares(shares, floor, cap, room=np.ones((3, 2))).shape == (3, 2)
        with pytest.raises(AssertionError, match="repair_shares: room is not"):
            repair_shares(shares, floor, cap, room=np.ones(2))
