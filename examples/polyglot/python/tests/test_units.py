import pytest
from units import convert


def test_mile():
    assert convert(1, "mile", "foot") == pytest.approx(5280)


def test_unknown():
    with pytest.raises(ValueError):
        convert(1, "cubit", "foot")
