"""The tour runs from top to bottom in a real kernel."""

import pytest

from markovspec.gallery import folder


def test_the_tour(tmp_path, monkeypatch):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    monkeypatch.delenv("MPLBACKEND", raising=False)  # the kernel then shows figures inline
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    notebook = nbformat.read(folder() / "tour.ipynb", as_version=4)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert not any(cell.outputs for cell in code)
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=300)
    shown = [output.get("data", {}) for cell in code for output in cell.outputs]
    text = "\n".join(data.get("text/plain", "") for data in shown)
    assert "lambda < c*mu" in text
    assert "8.131977867" in text
    assert sum("image/png" in data for data in shown) == 3
