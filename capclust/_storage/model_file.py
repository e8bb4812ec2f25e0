"""The stored model: one JSON document, model.json, in a folder."""

import hashlib
import json
from typing import Any

import numpy as np

from capclust._problem.conditions import CHARGES, Asked, Conditions
from capclust._problem.limits import Request
from capclust._problem.metric import Space
from capclust._problem.model import Model, Scheme
from capclust._storage.commits import last_commit
from capclust._storage.formats import canonical, check_header, reading
from capclust._storage.objects import ObjectStore, is_object_uri
from capclust._storage.publish import staging
from capclust._storage.store import LocalStore, Store, is_hidden, is_local
from capclust._support.errors import StorageError

# A model is written in the first version that can hold it, so that earlier releases read it.
VERSION = 4
FILE = "model.json"
_ASKED = "min_sizes", "max_sizes", "tolerances", "totals"


def model_to_text(model: Model) -> str:
    space, asked = model.space, model.request
    document = {
        "format": "capclust model",
        "version": 1,
        "metric": space.metric,
        "power": float(space.power),
        "scale": _plain(space.scale),
        "features": list(model.features),
        "weight": model.weight,
        "demand": model.demand,
        "min_size": _plain(asked.min_size),
        "max_size": _plain(asked.max_size),
        "tolerance": _plain(asked.tolerance),
        "total": float(model.total),
        "prices": model.prices.tolist(),
        "centers": model.centers.tolist(),
    }
    if model.names or model.scheme or model.crs:
        document |= {"version": 2, "names": list(model.names), "plan": _stored(model.scheme)}
    if model.crs:
        document |= {"version": 3, "crs": model.crs}
    if model.scheme and (model.scheme.connected or model.scheme.lowered):
        document |= {"version": 4}
    return json.dumps({**document, "sha256": hashlib.sha256(canonical(document)).hexdigest()})


def model_from_text(text: str | bytes, name: str) -> Model:
    with reading(name, "model"):
        document = json.loads(text)
        check_header(document, name, "model", VERSION)
        if document.pop("sha256") != hashlib.sha256(canonical(document)).hexdigest():
            raise ValueError("its checksum is wrong, so it was altered")
        centers, prices = np.array(document["centers"], float), np.array(document["prices"], float)
        scale, low, high = (
            None if document[key] is None else np.array(document[key], float)
            for key in ("scale", "min_size", "max_size")
        )
        return Model(
            Space(document["metric"], document["power"], scale),
            centers,
            prices,
            Request(len(centers), low, high, document["tolerance"]),
            document["total"],
            tuple(document["features"]),
            document["weight"],
            document["demand"],
            tuple(document.get("names", ())),
            _scheme(document.get("plan"), len(centers)),
            document.get("crs"),
        )


def _stored(scheme: Scheme | None) -> dict[str, Any] | None:
    if scheme is None:
        return None
    asked = zip(_ASKED, scheme.conditions.asked, strict=True)
    return {
        **{name: _plain(values) for name, values in asked},
        **{name: getattr(scheme.conditions, name) for name in CHARGES},
        "prices": scheme.prices.tolist(),
        "categories": scheme.codes.tolist(),
        "mean_demands": scheme.usual.tolist(),
        "width": scheme.width,
        "sites": None if scheme.sites is None else scheme.sites.tolist(),
        "columns": list(scheme.columns.items()),
        **({"connected": True} if scheme.connected else {}),
        **({"lowered_charges": list(scheme.lowered)} if scheme.lowered else {}),
    }


def _scheme(plan: dict[str, Any] | None, k: int) -> Scheme | None:
    if plan is None:
        return None
    asked = Asked(*(np.array(plan[name], float) for name in _ASKED))
    return Scheme(
        conditions=Conditions(k, asked, **{name: plan[name] for name in CHARGES}),
        prices=np.array(plan["prices"], float),
        codes=np.array(plan["categories"], float),
        usual=np.array(plan["mean_demands"], float),
        width=plan["width"],
        sites=None if plan["sites"] is None else np.array(plan["sites"], np.intp),
        columns=dict(plan["columns"]),
        connected=plan.get("connected", False),
        lowered=tuple(plan["lowered_charges"]) if "lowered_charges" in plan else None,
    )


def load_model(store: Store, path: str) -> Model:
    """The model in a model folder, in the output folder above one, or in a model.json."""
    path = store.resolve(path)
    output = path.removesuffix(f"/{FILE}").removesuffix("/model")
    try:
        if committed := _committed_model(store, output):
            return committed
    except OSError:  # we may be allowed to read the one file, and not to list its surroundings
        if not store.is_file(path):
            raise
    if store.is_file(path):
        return model_from_text(store.read(path), path)
    for place in (f"{path}/{FILE}", f"{path}/model/{FILE}"):
        if entry := store.entry(place):
            # Spark ML writes model.json as a folder with one part in it.
            parts = store.entries(place) if entry.is_folder else [entry]
            shown = [part for part in parts if part is entry or not is_hidden(part.name)]
            return model_from_text(b"".join(store.read(part.path) for part in shown), place)
    raise StorageError(f"There is no model at {path}. Give the model/ folder of an earlier fit.")


def _committed_model(store: Store, output: str) -> Model | None:
    """The copy under the usual name is made after the commit, so a kill may have left it behind."""
    last = last_commit(store, output)
    while last:
        try:
            return model_from_text(store.read(f"{output}/{last.model}"), f"{output}/{last.model}")
        except Exception:
            failed, last = last, last_commit(store, output)
            if last == failed:
                raise
    return None


def store_without_spark(path: str) -> Store:
    if is_object_uri(path):
        return ObjectStore(path)
    if not is_local(path):
        raise StorageError(
            f"Only Spark reaches {path}. Use a local folder or an object store, or capclust.spark."
        )
    return LocalStore()


def save_model(model: Model, path: str) -> None:
    """Write or replace model.json in a folder."""
    store = store_without_spark(path)
    folder = store.resolve(path)
    if store.names(f"{folder}/{FILE}"):  # its parameters would stay, and override this model's
        raise StorageError(f"{path} holds a model that Spark ML saved. Choose another folder.")
    write_model(store, folder, model)


def write_model(store: Store, folder: str, model: Model) -> None:
    with staging(store, f"{folder}/{FILE}") as stage:
        store.write(stage.path, model_to_text(model).encode())
        stage.publish(replace=True)


def _plain(values: Any) -> Any:
    """Numbers for JSON, which has infinity only as text, and NaN only as null."""
    if values is None:
        return None
    array = np.asarray(values, float)
    plain = np.where(np.isinf(array), "inf", array.astype(object))
    return np.where(np.isnan(array), np.array(None), plain).tolist()
