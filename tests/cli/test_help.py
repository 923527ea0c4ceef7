"""The commands' help is written for people."""

from torchsej.cli.main import parser_of


def test_a_count_is_shown_as_an_int():
    assert "How many returns. (type: int," in " ".join(parser_of("simulate").format_help().split())
