"""Nothing that a release offers goes or changes its meaning. Additions pass."""

from tests.released import offline
from tests.released.pins import assert_hold


def test_commands_keep_their_flags_defaults_and_variables(release):
    assert_hold(release, {"commands": offline.commands()})


def test_python_names_keep_their_signatures_and_results(release, tmp_path):
    assert_hold(release, offline.python(release, tmp_path))


def test_the_experiment_file_keeps_its_keys(release, tmp_path):
    assert_hold(release, {"experiment-keys": offline.experiment_keys(release, tmp_path)})


def test_mappings_and_presets_read_records_as_before(release, tmp_path):
    assert_hold(release, {"mapping-keys": offline.mapping_keys(release, tmp_path)})
