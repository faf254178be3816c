import pytest

from tests.files.reading import analyse_file, experiment_with, json_lines


@pytest.fixture
def analyze(tmp_path):
    """Saves text, bytes or a list of records, and analyses the file."""

    def run(content, experiment=None, *, name="data", **options):
        data = json_lines(content) if isinstance(content, list) else content
        (tmp_path / name).write_bytes(data.encode() if isinstance(data, str) else data)
        return analyse_file(tmp_path / name, experiment or experiment_with(), **options)

    return run
