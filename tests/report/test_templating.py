import tempfile

import pytest

from habsmc.report.templating import _environment


@pytest.fixture
def colours(monkeypatch, tmp_path):
    """Renders a template as a new process would, with this temporary folder."""
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    return lambda: _environment.__wrapped__().get_template("colours.css").render()


def test_a_damaged_cache_of_templates_is_mended(colours, tmp_path):
    first = colours()
    (kept,) = tmp_path.rglob("habsmc-*.cache")
    whole = kept.read_bytes()
    kept.write_bytes(whole[:20])
    assert colours() == first and kept.stat().st_size > 20


def test_templates_need_no_cache(colours, monkeypatch, tmp_path):
    first = colours()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "missing"))
    assert colours() == first
