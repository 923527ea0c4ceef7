import copy
import pickle

import pytest

from torchsej.messages import DataNote, Flag, InputError, Message, Option


@pytest.mark.parametrize(
    ("option", "in_python", "in_command"),
    [
        (Option("draws"), "draws", "--draws"),
        (Option("date", ...), "date=", "--date"),
        (Option("revise", True), "revise=True", "--revise"),
        (Option("rate_units", "percent"), "rate_units='percent'", "--rate-units percent"),
        (Option("draws", 1), "draws=1", "--draws 1"),
        (Flag("date_order", "dmy"), "--date-order dmy", "--date-order dmy"),
    ],
)
def test_an_option_is_spelled_as_its_reader_would_type_it(option, in_python, in_command):
    message = Message("Give ", option, ".")
    assert message == f"Give {in_python}."
    assert message.for_command([option.flag]) == f"Give {in_command}."
    assert message.for_command([]) == message


def test_a_users_own_words_are_never_taken_for_an_option():
    assert (
        Message("No column 'date=' in a_b.").for_command(["--date", "--a-b"]) == "No column 'date=' in a_b."
    )


def test_options_outlast_wrapping_renaming_and_another_process():
    error = InputError("For 'A': ", InputError("Choose one with ", Flag("column"), "."))
    message = Message(pickle.loads(pickle.dumps(error)))
    assert str(error) == message == "For 'A': Choose one with --column."
    assert message.naming(column=Flag("implied", "FILE:COLUMN")).endswith("--implied FILE:COLUMN.")
    assert isinstance(copy.deepcopy(DataNote("A gap.")), DataNote)
