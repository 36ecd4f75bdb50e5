#!/usr/bin/python3
"""Usage: openapi_check.py DOCUMENT EXCHANGES [UNSERVED_PATH]...

Holds recorded requests and replies (see api.sh) to the OpenAPI document. Every operation must have succeeded at
least once, apart from those under the paths given, which must at least have been tried.
"""
import json
import re
import sys
from urllib.parse import parse_qsl

from jsonschema import Draft202012Validator


def read_exchanges(path):
    with open(path, encoding="utf-8", errors="replace") as file:
        fields = file.read().split("\0")[:-1]
    return [fields[i:i + 5] for i in range(0, len(fields), 5)]


def forbid_undescribed_fields(node):
    """The document leaves room for later fields, but must describe all of today's."""
    if isinstance(node, dict) and "properties" in node:
        node.setdefault("additionalProperties", False)
    for child in node.values() if isinstance(node, dict) else node if isinstance(node, list) else ():
        forbid_undescribed_fields(child)


def violations(document, content, text):
    (media_type, media), = content["content"].items()
    schema = {**media["schema"], "components": document["components"]}
    value = json.loads(text) if media_type == "application/json" else text
    return [f"{error.json_path}: {error.message}" for error in Draft202012Validator(schema).iter_errors(value)]


def check(document, operation, status, query, body, reply):
    succeeded = status.startswith("2")
    response = operation["responses"].get(status if succeeded else "default")
    if not response:
        return [f"status {status} is not described"]
    found = violations(document, response, reply)
    if succeeded:
        described = {parameter["name"] for parameter in operation.get("parameters", [])}
        found += [f"the parameter {name} is not described" for name, _ in parse_qsl(query) if name not in described]
        if body:
            found += violations(document, operation["requestBody"], body)
    return found


def main(document_path, exchanges_path, *unserved):
    with open(document_path, encoding="utf-8") as file:
        document = json.load(file)
    for schema in document["components"]["schemas"].values():
        Draft202012Validator.check_schema(schema)
    forbid_undescribed_fields(document)
    operations = {(method.upper(), path): operation
                  for path, methods in document["paths"].items() for method, operation in methods.items()}
    unseen, problems = set(operations), []
    for status, method, target, body, reply in read_exchanges(exchanges_path):
        path, _, query = target.partition("?")
        matches = [key for key in operations
                   if key[0] == method and re.fullmatch(re.sub(r"\{\w+\}", "[^/]+", key[1]), path)]
        if len(matches) != 1:
            problems.append(f"{method} {target}: {len(matches)} operations match")
            continue
        problems += [f"{method} {target}: {problem}"
                     for problem in check(document, operations[matches[0]], status, query, body, reply)]
        if status.startswith("2") or matches[0][1].startswith(unserved):
            unseen.discard(matches[0])
    problems += [f"{method} {path} never succeeded" for method, path in sorted(unseen)]
    sys.exit("\n".join(problems) or None)


main(*sys.argv[1:])
