from types import SimpleNamespace

import pytest

from hglmm.base import errors


@pytest.mark.parametrize("has_frames", [True, False])
def test_a_warning_points_at_the_caller_if_frames_can_be_read(has_frames, monkeypatch):
    if not has_frames:
        monkeypatch.setattr(errors, "sys", SimpleNamespace())
    with pytest.warns(errors.DataWarning, match="look") as caught:
        errors.warn("look", errors.DataWarning)
    assert caught[0].filename == (__file__ if has_frames else errors.__file__)
