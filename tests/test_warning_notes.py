import pickle

from forecast_platform.notes import WarningNote, stored_note


def test_a_warning_stays_one_when_it_is_extended_filled_in_sent_or_stored():
    note = (WarningNote("{} rows are odd.") + " Look at them.").format(3)
    for copy in (note, pickle.loads(pickle.dumps(note)), stored_note("".join(note))):
        assert (copy, copy.message) == (
            "Warning: 3 rows are odd. Look at them.",
            "3 rows are odd. Look at them.",
        )
    assert type(stored_note("The separator is ';'.")) is str
