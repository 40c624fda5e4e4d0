"""An error of the sampler is blamed on the user's options only if they can be its cause."""

import pytest

import senbd_bayes as sb

COUNTS = [3, 5, 9, 4, 6, 2, 8]


@pytest.mark.parametrize(
    ("place", "options"),
    [
        ("nutpie.compile_pymc.CompiledPyMCModel", {}),
        ("nutpie.compile_pymc.CompiledPyMCModel", {"maxdepth": 8}),
        ("nutpie.sample", {"cores": 1, "target_accept": 0.9}),
    ],
)
def test_an_error_that_no_option_caused_is_raised_as_it_is(place, options, monkeypatch):
    def fail(*arguments, **keywords):
        raise TypeError("the cause")

    monkeypatch.setattr(place, fail)
    with pytest.raises(TypeError, match=r"^the cause$"):
        sb.SENBD(COUNTS).sample(**options)


def test_only_the_users_own_options_are_listed():
    with pytest.raises(ValueError, match="one of the options colour='red': "):
        sb.SENBD(COUNTS).sample(colour="red")
