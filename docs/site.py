"""What MkDocs adds to these pages: the README as the home page, the examples and the reference."""

import importlib
import inspect
import sys
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
PACKAGES = {
    "gibbsfield": (),
    "mrf": (),
    "samplers": (),
    "filters": ("flow", "tracking"),
    "validation": ("strategies",),
}


def entries(name, thing, seen):
    """A heading for each function and class, under the first of its public names."""
    if inspect.ismodule(thing):
        for member in thing.__all__:
            yield from entries(f"{name}.{member}", getattr(thing, member), seen)
    elif (inspect.isclass(thing) or inspect.isfunction(thing)) and thing not in seen:
        seen.add(thing)
        home = f"{thing.__module__}.{name.rpartition('.')[2]}"
        yield f"::: {home}\n    options:\n      heading: {name}\n      toc_label: {name}\n"


def on_files(files, config):
    sys.path.insert(0, str(ROOT))
    home = (ROOT / "README.md").read_text(encoding="utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=home))
    for script in sorted((ROOT / "examples").glob("*.*")):
        files.append(File.generated(config, f"examples/{script.name}", abs_src_path=str(script)))
    seen = set()
    for package, others in PACKAGES.items():
        names = package, *(f"{package}.{other}" for other in others)
        found = [
            text for name in names for text in entries(name, importlib.import_module(name), seen)
        ]
        text = "\n".join([f"# {package}\n", *found])
        files.append(File.generated(config, f"reference/{package}.md", content=text))
    return files


def on_page_markdown(markdown, **_):
    return markdown.replace("](../examples/", "](examples/")
