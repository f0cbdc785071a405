from greeting import greet


def test_the_name_comes_last():
    assert greet("world").endswith(", world")
