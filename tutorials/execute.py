"""Run the notebooks, and save their outputs in place."""

from pathlib import Path

import nbformat
from nbclient import NotebookClient


def execute(path):
    """Return a notebook with fresh outputs, less the local paths in its warnings."""
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=240, record_timing=False).execute()
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            if output.get("name") == "stderr":
                lines = (line.partition(".py:")[2] for line in output["text"].splitlines())
                output["text"] = "".join(
                    f"{line.partition(': ')[2]}\n" for line in lines if line
                )
        if "outputs" in cell:
            cell["outputs"] = [o for o in cell["outputs"] if o.get("text") != ""]
    notebook.metadata.pop("language_info", None)
    return notebook


if __name__ == "__main__":
    for path in sorted(Path(__file__).parent.glob("*.ipynb")):
        nbformat.write(execute(path), path)
        print(f"Ran {path.name}")
