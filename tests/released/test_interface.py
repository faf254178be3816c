"""Nothing that the release offers goes or changes its meaning. Additions pass."""

from tests.released import offline
from tests.released.pins import assert_holds


def test_commands_keep_their_flags_defaults_and_variables():
    assert_holds("commands", offline.commands())


def test_the_allocators_names_keep_their_signatures():
    assert_holds("python", offline.python_names())


def test_the_experiment_file_keeps_its_keys(tmp_path):
    assert_holds("experiment-keys", offline.experiment_keys(tmp_path))


def test_mappings_and_presets_read_records_as_before(tmp_path):
    assert_holds("mapping-keys", offline.mapping_keys(tmp_path))
