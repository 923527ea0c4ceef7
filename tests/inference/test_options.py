"""The methods' options: their limits, and the defaults that depend on one another."""

from dataclasses import asdict, fields

import numpy as np
import pytest

from torchsej.cli.main import main
from torchsej.inference.options import METHODS, method_options
from torchsej.messages import InputError

COUNTS = [
    (method, field.name)
    for method, (options, _) in METHODS.items()
    for field in fields(options)
    if field.type in (int, int | None)
]


@pytest.mark.parametrize(("method", "name"), COUNTS)
def test_a_count_is_a_whole_number_within_a_stated_limit(method, name):
    others = {"move": "metropolis"} if method == "resample-move" else {}
    for value in (10**12, 1e12, 10**400, np.inf):
        with pytest.raises(InputError, match=rf"^{name} must be .* the limit of 1(00)?,000,000,"):
            method_options(method, others | {name: value})
    for value in (0, -np.inf, np.nan, 100.5, True, "100"):
        with pytest.raises(InputError, match=f"^{name} must be a whole number"):
            method_options(method, others | {name: value})
    for value in (1e2, np.int64(100)):
        assert repr(getattr(method_options(method, others | {name: value}), name)) == "100"


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (
            "--method pmmh --iterations 1e12",
            "--iterations must be a whole number within the limit of 1,000,000",
        ),
        ("--method pmmh --iterations 1000000 --chains 1000", "limit is 100,000,000. Lower --chains"),
        ("--local-share 0", "--local-share is an option of Metropolis moves. Add --move metropolis"),
    ],
)
def test_a_command_is_refused_in_its_own_flags(words, message, tmp_path, capsys):
    assert main(["learn", "sp500", "--model", "garch", *words.split(), "--out", str(tmp_path / "run")]) == 2
    assert message in capsys.readouterr().err and not (tmp_path / "run").exists()


@pytest.mark.parametrize("option", [{"min_moved": 0.5}, {"max_sweeps": 5}, {"local_share": 0}])
def test_an_option_of_metropolis_moves_asks_for_them(option):
    with pytest.raises(InputError, match="Add move='metropolis'"):
        method_options("resample-move", option)
    assert option.items() < asdict(method_options("resample-move", option | {"move": "metropolis"})).items()


@pytest.mark.parametrize(
    ("given", "lengths"),
    [
        ({}, (2000, 16_000)),
        ({"iterations": 500}, (500, 500)),
        ({"max_iterations": 500}, (500, 500)),
        ({"max_iterations": 50_000}, (2000, 50_000)),
        ({"iterations": 500, "max_iterations": 900}, (500, 900)),
    ],
)
def test_chains_go_on_unless_their_length_alone_is_given(given, lengths):
    options = method_options("pmmh", given)
    assert (options.iterations, options.max_iterations) == lengths
    assert method_options("pmmh", asdict(options)) == options  # as a resumed run reads them
