"""Calls every operation of a lab core's OpenAPI document, and checks each answer against it.

Bob must be registered, and in a call.
"""

import json
import sys
import urllib.error
import urllib.request
from typing import Any

import jsonschema

BASE, TOKEN = sys.argv[1:]


def send(method: str, path: str, body: str | None = None, token: str = TOKEN) -> Any:
    headers = {"Authorization": f"Bearer {token}"}
    request = urllib.request.Request(BASE + path, body and body.encode(), headers, method=method)
    try:
        return urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=60)
    except urllib.error.HTTPError as refusal:
        return refusal


DOCUMENT = json.load(send("GET", "/api/v1/openapi.json"))
UNCALLED = {(method, path) for path, methods in DOCUMENT["paths"].items() for method in methods}


def validate(value: Any, schema: dict[str, Any]) -> None:
    jsonschema.Draft202012Validator({**schema, "components": DOCUMENT["components"]}).validate(value)
    name = schema.get("items", schema).get("$ref", "").rpartition("/")[2]
    for item in value if isinstance(value, list) else [value] if name else []:
        undocumented = item.keys() - DOCUMENT["components"]["schemas"][name]["properties"].keys()
        assert not undocumented, (name, undocumented)


def call(method: str, route: str, status: int, part: str = "", body: str | None = None) -> Any:
    """`part` takes the place of the route's parameter. Returns the JSON, or else the response."""
    template, _, query = route.partition("?")
    operation = DOCUMENT["paths"][template][method]
    path = "/".join(part if step.startswith("{") else step for step in template.split("/")) + f"?{query}"
    if operation.get("security") != []:
        assert send(method.upper(), path, body, "wrong").status == 401, path
    response = send(method.upper(), path, body)
    assert response.status == status, (method, path, response.status, response.read())
    UNCALLED.discard((method, template))
    contents = operation["responses"][str(status)].get("content")
    content = contents and contents[response.headers.get_content_type()]
    if response.headers.get_content_type() != "application/json":
        return response
    value = json.load(response)
    validate(value, content["schema"])
    return value


for route in ["/", "/healthz", "/readyz", "/metrics", "/api/v1/openapi.json", "/api/v1/status"]:
    call("get", route, 200)
for route in ["registrations?q=BOB", "subscribers?limit=1", "calls?q=echo", "why"]:
    assert len(call("get", f"/api/v1/{route}", 200)) == 1, route
assert call("get", "/api/v1/why/{identity}", 200, "%2B15550102")

carol = json.dumps({"user": "carol", "password": "secret"})
call("post", "/api/v1/subscribers", 201, body=carol)
call("post", "/api/v1/subscribers", 409, body=carol)
call("put", "/api/v1/subscribers/{impi}", 200, "carol", carol)
call("delete", "/api/v1/subscribers/{impi}", 204, "carol")
assert call("post", "/api/v1/imports?dry_run=true", 200, body="user,password,pin\ncarol,secret,1")["warnings"]
assert call("post", "/api/v1/imports", 400, body="user,password\ncarol")["faults"]

trace = call("get", "/api/v1/trace?identity=bob", 200)
call("post", "/api/v1/messages", 200, body=json.dumps({"to": "bob", "text": "hello"}))
for _ in range(3):
    validate(json.loads(trace.readline()), {"$ref": "#/components/schemas/Event"})

call("delete", "/api/v1/calls/{id}", 404, "0")
call("post", "/api/v1/registrations/{identity}/reauthenticate", 404, "alice")
call("delete", "/api/v1/registrations/{identity}", 204, "bob")
assert not UNCALLED, UNCALLED
