import pytest

from trackstop.config.documents import load_document
from trackstop_allocator.errors import InvalidInputError


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.toml", '```toml\nname = "e"\n```\n', "line 1 has a Markdown code fence"),
        ("a.toml", 'power = 0.8\nname =\u00a0"e"\n', "line 2 has a no-break or invisible space"),
        ("a.yaml", "name:\u00a0e\npower: 0.8\n", "line 1 has a no-break or invisible space"),
        ("a.toml", "name = \u201ce\u201d\n", "line 1 has curly quotes"),
        ("a.json", '{\n  // the name\n  "name": "e"}', "line 2 has a comment with //"),
        ("a.json", '{\n  "name": "e",\n}', "line 2 has a comma before a closing brace"),
        ("a.json", "\n", "it is empty"),
    ],
)
def test_a_mistake_that_comes_with_copying_is_named(tmp_path, name, text, cause):
    (tmp_path / name).write_text(text, encoding="utf-8")
    with pytest.raises(InvalidInputError, match=cause):
        load_document(tmp_path / name)
