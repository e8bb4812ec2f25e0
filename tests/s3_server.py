"""moto's S3 on loopback, behind a gate that counts bytes and injects faults."""

import io
import json
import logging
import os
import socket
import threading
import uuid
from urllib.parse import urlparse

import boto3
import pandas as pd
from moto.server import create_backend_app
from werkzeug.serving import make_server
from werkzeug.wrappers import Request, Response

CODES = {400: "InvalidRequest", 403: "AccessDenied", 500: "InternalError", 503: "SlowDown"}
# Faults other than a status: the request is carried out, and then its reply is an error or lost.
LATE_ERROR, LOST_REPLY = "late error", "lost reply"


class Server:
    """`fault(request)` may give a status or a fault from above. `sent` has paths and bytes."""

    def __init__(self):
        logging.getLogger("werkzeug").setLevel(logging.CRITICAL)
        self._moto = create_backend_app("s3")
        self._lock = threading.Lock()  # moto's conditional write is not atomic by itself
        endpoint = os.environ["AWS_ENDPOINT_URL"]
        self._server = make_server("127.0.0.1", urlparse(endpoint).port, self, threaded=True)
        threading.Thread(target=self._server.serve_forever, daemon=True).start()
        self.client = boto3.client("s3", endpoint_url=endpoint, region_name="us-east-1")

    def __call__(self, environ, start_response):
        request = Request(environ)
        environ["wsgi.input"] = io.BytesIO(request.get_data())
        with self._lock:
            fault = self.fault(request)
            if fault not in CODES:
                response = Response.from_app(self._moto, environ, buffered=True)
        if fault == LOST_REPLY:
            environ["werkzeug.socket"].shutdown(socket.SHUT_RDWR)
        elif fault:
            status = 500 if fault == LATE_ERROR else fault
            response = Response(f"<Error><Code>{CODES[status]}</Code></Error>", status)
        elif request.method == "GET":
            self.sent.append((request.path, len(response.get_data())))
        return response(environ, start_response)

    def with_new_bucket(self):
        self.fault, self.sent, self.bucket = lambda request: None, [], uuid.uuid4().hex
        self.client.create_bucket(Bucket=self.bucket)
        self.uri = f"s3://{self.bucket}"
        return self

    def stop(self):
        self._server.shutdown()

    def sizes(self, prefix=""):
        pages = self.client.get_paginator("list_objects_v2").paginate(
            Bucket=self.bucket, Prefix=prefix
        )
        return {one["Key"]: one["Size"] for page in pages for one in page.get("Contents", ())}

    def read(self, key):
        return self.client.get_object(Bucket=self.bucket, Key=key)["Body"].read()

    def put(self, key, content):
        content = content.to_parquet() if isinstance(content, pd.DataFrame) else content
        self.client.put_object(Bucket=self.bucket, Key=key, Body=content)
        return f"{self.uri}/{key}"

    def result(self, folder):
        """The summary, model and labels, by the rule that the manual gives to readers."""
        last = max(key for key in self.sizes(f"{folder}/_commits/") if key.count("/") == 2)
        commit = json.loads(self.read(last))
        summary, model = (
            json.loads(self.read(f"{folder}/{commit[name]}")) for name in ("summary", "model")
        )
        parts = [pd.read_parquet(io.BytesIO(self.read(f"{folder}/{p}"))) for p in commit["labels"]]
        return summary, model, pd.concat(parts) if parts else None
