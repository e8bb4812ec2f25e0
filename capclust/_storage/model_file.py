"""This module defines the stored model: one JSON document, model.json, in a folder."""

import hashlib
import json
from dataclasses import replace
from typing import Any

import numpy as np

from capclust._problem.bounds import Bounds
from capclust._problem.charges import Charges
from capclust._problem.group_keys import join_keys, split_key
from capclust._problem.metric import Space
from capclust._problem.model import CONNECTED, FLOW, GENERAL, Model
from capclust._problem.model_groups import GroupSettings, ModelGroups
from capclust._problem.problem import COST_SETTINGS
from capclust._problem.roles import Roles
from capclust._storage.commits import read_last_commit
from capclust._storage.formats import check_header, reading, to_canonical_json
from capclust._storage.objects import ObjectStore, is_object_uri
from capclust._storage.publish import staging
from capclust._storage.store import LocalStore, Store, is_hidden, is_local
from capclust._support.errors import MissingModelError, StorageError

# A model is written in the first version that can hold it, so that earlier releases read it.
VERSION = 7
FILE = "model.json"
_BOUNDS_KEYS = "min_sizes", "max_sizes", "tolerances", "totals"


def model_to_text(model: Model) -> str:
    document = model_to_document(model) | {"centers": model.centers.tolist()}
    return json.dumps(
        {**document, "sha256": hashlib.sha256(to_canonical_json(document)).hexdigest()}
    )


def model_from_text(text: str | bytes, name: str) -> Model:
    with reading(name, "model"):
        document = json.loads(text)
        check_header(document, name, "model", VERSION)
        if document.pop("sha256") != hashlib.sha256(to_canonical_json(document)).hexdigest():
            raise ValueError("its checksum is wrong, so it was altered")
        return model_from_document(document)


def model_to_document(model: Model) -> dict[str, Any]:
    """Return the fields of model.json, without the checksum and with the centres as an array."""
    space, bounds = model.space, model.bounds
    assert bounds.made_for is not None
    low, high, tolerance = bounds.select_demands([0]).to_arguments()
    document = {
        "format": "capclust model",
        "version": 1,
        "metric": space.metric,
        "power": float(space.power),
        "scale": to_json_numbers(space.scale),
        "features": list(model.features),
        "weight": model.roles.weight,
        "demand": model.roles.demand,
        "min_size": to_json_numbers(low),
        "max_size": to_json_numbers(high),
        "tolerance": to_json_numbers(tolerance),
        "total": float(bounds.made_for[0]),
        "prices": model.prices[:, 0].tolist(),
        "centers": model.centers,
    }
    plan = None if model.backend == FLOW and not model.groups else _write_plan_section(model)
    if model.names or plan or model.crs:
        document |= {"version": 2, "names": list(model.names), "plan": plan}
    if model.crs:
        document |= {"version": 3, "crs": model.crs}
    if model.is_connected or model.lowered_charges:
        document |= {"version": 4}
    if model.roles.named or model.move_cost == np.inf:
        document |= {"version": 5}
    if model.ancestors is not None:
        document |= {"version": 6, "ancestors": model.ancestors.tolist()}
    if model.groups is not None:
        document |= {"version": 6, "groups": _write_groups_section(model.groups, model.roles)}
    planning = _write_planning_fields(bounds, model.minimax_radius)
    if planning or model.roles.together:
        document |= {"version": 7, **planning}
    return document


def _write_planning_fields(bounds: Bounds, minimax_radius: float | None) -> dict[str, Any]:
    """Return the fields of version 7 that a model or one of its groups has."""
    fields = {"shares": to_json_numbers(bounds.shares), "minimax_radius": minimax_radius}
    return {name: value for name, value in fields.items() if value is not None}


def model_from_document(document: dict[str, Any]) -> Model:
    centers, scale = np.asarray(document["centers"], float), document["scale"]
    stated = (document[key] for key in ("min_size", "max_size", "tolerance"))
    model = Model(
        backend=FLOW,
        space=Space(document["metric"], document["power"], scale and np.array(scale, float)),
        centers=centers,
        prices=np.array(document["prices"], float)[:, None],
        bounds=Bounds.parse(*stated)._replace(made_for=np.array([document["total"]], float)),
        roles=Roles(tuple(document["features"]), document["weight"], document["demand"]),
        width=centers.shape[1],
        category_codes=np.zeros(0),
        mean_demands=np.ones(1),
        names=tuple(document.get("names", ())),
        crs=document.get("crs"),
        ancestors=np.array(document["ancestors"], np.intp) if "ancestors" in document else None,
    )
    if document.get("plan") is not None:
        model = _read_plan_section(document["plan"], model)
    model = replace(
        model,
        bounds=model.bounds.with_shares(document.get("shares")),
        minimax_radius=document.get("minimax_radius"),
    )
    return _read_groups_section(document["groups"], model) if "groups" in document else model


def _write_plan_section(model: Model) -> dict[str, Any]:
    """Return the section "plan", which has all that a model of the flow backend can do without."""
    bounds, sites = zip(_BOUNDS_KEYS, model.bounds, strict=False), model.site_numbers
    return {
        **{key: to_json_numbers(values) for key, values in bounds},
        **{name: to_json_numbers(value) for name, value in model.cost_settings.items()},
        "prices": model.prices.tolist(),
        "categories": model.category_codes.tolist(),
        "mean_demands": model.mean_demands.tolist(),
        "width": model.width,
        "sites": None if sites is None else sites.tolist(),
        "columns": list(model.roles.side_columns.items()),
        **({"named": list(model.roles.named)} if model.roles.named else {}),
        **({"connected": True} if model.is_connected else {}),
        **({"lowered_charges": list(model.lowered_charges)} if model.lowered_charges else {}),
    }


def _read_plan_section(plan: dict[str, Any], model: Model) -> Model:
    low, high, tolerance, made_for = (np.array(plan[key], float) for key in _BOUNDS_KEYS)
    costs: dict[str, Any] = {name: plan[name] and float(plan[name]) for name in COST_SETTINGS}
    return replace(
        model,
        backend=CONNECTED if plan.get("connected") else GENERAL,
        prices=np.array(plan["prices"], float),
        bounds=Bounds(low, high, tolerance, made_for),
        roles=replace(
            model.roles.with_side_columns(dict(plan["columns"])), named=tuple(plan.get("named", ()))
        ),
        width=plan["width"],
        category_codes=np.array(plan["categories"], float),
        mean_demands=np.array(plan["mean_demands"], float),
        site_numbers=None if plan["sites"] is None else np.array(plan["sites"], np.intp),
        lowered_charges=Charges(*plan["lowered_charges"]) if "lowered_charges" in plan else None,
        **costs,
    )


def _write_groups_section(groups: ModelGroups, roles: Roles) -> dict[str, Any]:
    """Return the section "groups". Limits that several groups share are written once."""
    limits, numbers, entries = list[list[Any]](), dict[tuple[bytes, ...], int](), []
    for group, (key, own) in enumerate(zip(groups.keys, groups.settings, strict=True)):
        stated = own.bounds[:3]
        number = numbers.setdefault(tuple(one.tobytes() for one in stated), len(limits))
        if number == len(limits):
            limits.append(list(map(to_json_numbers, stated)))
        assert own.bounds.made_for is not None
        optional = {
            "scale": None if own.scale is None else own.scale.tolist(),
            "categories": own.category_codes.tolist(),
            "lowered_charges": own.lowered_charges and list(own.lowered_charges),
            "has_sites": own.has_sites,
        }
        entries.append(
            {
                "key": split_key(key),
                "clusters": groups.get_clusters(group).tolist(),
                "backend": own.backend,
                "limits": number,
                "totals": own.bounds.made_for.tolist(),
                "mean_demands": own.mean_demands.tolist(),
                **{name: value for name, value in optional.items() if value},
                **_write_planning_fields(own.bounds, own.minimax_radius),
            }
        )
    return {"columns": list(roles.groups), "limits": limits, "groups": entries}


def _read_groups_section(section: dict[str, Any], model: Model) -> Model:
    limits = [
        Bounds(np.array(low, float), np.array(high, float), np.array(tolerance, float))
        for low, high, tolerance in section["limits"]
    ]
    entries = section["groups"]
    settings = [
        GroupSettings(
            backend=one["backend"],
            scale=np.array(one["scale"], float) if "scale" in one else None,
            bounds=limits[one["limits"]]
            .with_shares(one.get("shares"))
            ._replace(made_for=np.array(one["totals"], float)),
            category_codes=np.array(one.get("categories", ()), float),
            mean_demands=np.array(one["mean_demands"], float),
            lowered_charges=Charges(*one["lowered_charges"]) if "lowered_charges" in one else None,
            has_sites=one.get("has_sites", False),
            minimax_radius=one.get("minimax_radius"),
        )
        for one in entries
    ]
    groups = ModelGroups(
        keys=join_keys([one["key"] for one in entries]),
        counts=np.array([len(one["clusters"]) for one in entries]),
        clusters=np.array([number for one in entries for number in one["clusters"]]),
        settings=settings,
    )
    return replace(
        model,
        backend=settings[int(groups.counts.argmax())].backend,
        roles=replace(model.roles, groups=tuple(section["columns"])),
        groups=groups,
    )


def load_model(store: Store, path: str) -> Model:
    """Return the model in a model folder, in the output folder above one, or in a model.json."""
    path = store.resolve(path)
    folder = path.removesuffix(f"/{FILE}")
    try:
        # An output folder may itself be called `model`.
        for output in dict.fromkeys([folder.removesuffix("/model"), folder]):
            if committed := _load_committed_model(store, output):
                return committed
    except OSError:  # we may be allowed to read the one file, and not to list its surroundings
        if not store.is_file(path):
            raise
    if store.is_file(path):
        return model_from_text(store.read(path), path)
    for place in (f"{path}/{FILE}", f"{path}/model/{FILE}"):
        if entry := store.find_entry(place):
            # Spark ML writes model.json as a folder with one part in it.
            parts = store.list_entries(place) if entry.is_folder else [entry]
            shown = [part for part in parts if part is entry or not is_hidden(part.name)]
            return model_from_text(b"".join(store.read(part.path) for part in shown), place)
    raise MissingModelError(
        f"There is no model at {path}. Give the model/ folder of an earlier fit."
    )


def _load_committed_model(store: Store, output: str) -> Model | None:
    """Return the last commit's model. A kill may have left an older copy under the usual name."""
    last = read_last_commit(store, output)
    while last and last.model:
        try:
            return model_from_text(store.read(f"{output}/{last.model}"), f"{output}/{last.model}")
        except Exception:
            failed, last = last, read_last_commit(store, output)
            if last == failed:
                raise
    return None


def open_store_without_spark(path: str) -> Store:
    if is_object_uri(path):
        return ObjectStore(path)
    if not is_local(path):
        raise StorageError(
            f"Only Spark reaches {path}. Use a local folder or an object store, or capclust.spark."
        )
    return LocalStore()


def save_model(model: Model, path: str) -> None:
    """Write or replace model.json in a folder."""
    store = open_store_without_spark(path)
    folder = store.resolve(path)
    if store.list_names(f"{folder}/{FILE}"):  # its parameters would stay, and override this model's
        raise StorageError(f"{path} holds a model that Spark ML saved. Choose another folder.")
    write_model(store, folder, model)


def write_model(store: Store, folder: str, model: Model) -> None:
    with staging(store, f"{folder}/{FILE}") as stage:
        store.write(stage.path, model_to_text(model).encode())
        stage.publish(replace=True)


def to_json_numbers(values: Any) -> Any:
    """Return numbers for JSON, which has infinity only as text, and NaN only as null."""
    if values is None:
        return None
    array = np.asarray(values, float)
    plain = np.where(np.isinf(array), "inf", array.astype(object))
    return np.where(np.isnan(array), np.array(None), plain).tolist()
