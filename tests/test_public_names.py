import bayesms as ms


def test_every_lazy_name_is_public_and_every_public_name_exists():
    assert {*ms._MODULES, *ms._HOMES} <= set(ms.__all__)
    assert all(getattr(ms, name) for name in ms.__all__)
