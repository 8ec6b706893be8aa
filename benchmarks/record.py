"""Write a benchmark's figures as Markdown, with the machine that they come from."""

import os
import platform
import re
from importlib.metadata import version
from pathlib import Path

DOCS = Path(__file__).resolve().parent.parent / "docs"


def markdown(header, rows):
    """Return a pipe table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def hardware(*packages):
    """Describe the processor and the versions that matter."""
    cpuinfo, processor = Path("/proc/cpuinfo"), platform.processor() or platform.machine()
    if cpuinfo.exists() and (found := re.search(r"model name\s*: (.*)", cpuinfo.read_text())):
        processor = found[1]
    versions = ", ".join(f"{n} {version(n)}" for n in ("numpy", "pandas", *packages))
    return (
        f"Measured on {os.cpu_count()} cores of an {processor}, {platform.system()}, "
        f"Python {platform.python_version()}, {versions}."
    )


def publish(page, block, text):
    """Replace what stands between a docs page's two ``block`` comments."""
    path, start, end = DOCS / page, f"<!-- {block} -->", f"<!-- /{block} -->"
    before, rest = path.read_text(encoding="utf-8").split(start)
    path.write_text(f"{before}{start}\n{text}\n{end}{rest.split(end)[1]}", encoding="utf-8")
