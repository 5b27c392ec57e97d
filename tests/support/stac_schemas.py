"""Checks of a published catalog that use none of stacproc's own code."""

import hashlib
import json
from functools import cache
from pathlib import Path

from jsonschema import Draft7Validator
from pystac.validation.local_validator import get_local_schema_cache
from referencing import Registry
from referencing.jsonschema import DRAFT7

_CORE = {"Feature": "item", "Collection": "collection", "Catalog": "catalog"}


_EXTENSIONS = Path(__file__).resolve().parents[3] / "shared" / "stac" / "schemas"


@cache
def _schemas():
    """By URL: the core schemas that pystac ships, and any of extensions beside the checkout."""
    beside = {p.relative_to(_EXTENSIONS).as_posix(): _load(p) for p in _EXTENSIONS.rglob("*.json")}
    return {f"https://{name}": schema for name, schema in beside.items()} | get_local_schema_cache()


def schema_errors(document):
    """What the core schema finds in a document, and those of its extensions if they are here."""
    kind = _CORE[document["type"]]
    core = f"https://schemas.stacspec.org/v1.1.0/{kind}-spec/json-schema/{kind}.json"
    extensions = document.get("stac_extensions", ()) if _EXTENSIONS.is_dir() else ()
    resources = ((url, DRAFT7.create_resource(schema)) for url, schema in _schemas().items())
    options = {
        "registry": Registry().with_resources(resources),
        "format_checker": Draft7Validator.FORMAT_CHECKER,
    }
    return [
        f"{url}: {error.message[:300]}"
        for url in (core, *extensions)
        for error in Draft7Validator({"$ref": url}, **options).iter_errors(document)
    ]


def linked_documents(root):
    """Every document that a local product's catalog.json leads to, by path."""
    found, waiting = {}, [Path(root) / "catalog.json"]
    while waiting:
        path = waiting.pop().resolve()
        if path not in found:
            found[path] = _load(path)
            waiting += [path.parent / link["href"] for link in found[path]["links"]]
    return found


def checksums(root):
    """The checksums of what the catalog lists, by item and asset. Each file must match."""
    items = {path: d for path, d in linked_documents(root).items() if d["type"] == "Feature"}
    return {item["id"]: verified_checksums(path) for path, item in items.items()}


def verified_checksums(item_path):
    assets = _load(item_path)["assets"]
    for asset in assets.values():
        data = (item_path.parent / asset["href"]).read_bytes()
        assert asset["file:checksum"] == "1220" + hashlib.sha256(data).hexdigest()
        assert asset["file:size"] == len(data)
    return {name: asset["file:checksum"] for name, asset in assets.items()}


def _load(path):
    return json.loads(path.read_text(encoding="utf-8"))
