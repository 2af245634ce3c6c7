"""The triangles of unstructured models: by the UGRID conventions, and MPAS's and FVCOM's habits."""

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from hpcpf.errors import InputError
from hpcpf.formats.states.catalogue import Catalogue, Entry
from hpcpf.geometry.space import Sphere
from hpcpf.kernels.arrays import Array, Indices


def topology_of(catalogue: Catalogue, variable: Entry) -> Mapping[str, Any]:
    """The attributes of the variable's UGRID mesh, if it has one."""
    if found := catalogue.attributes_of(variable.text("mesh"), variable):
        return found
    meshes = catalogue.with_role("mesh_topology", variable)
    return meshes[0] if len(meshes) == 1 else {}


def corners_of(
    catalogue: Catalogue, variable: Entry, name: str, nodes: int, start: int | None = None
) -> Indices | None:
    """A row of node numbers for each face or edge in the table `name`, padded with −1."""
    entry = catalogue.find(name, variable)
    if entry is None or len(entry.sizes) != 2:
        return None
    table = entry.values
    along = str(topology_of(catalogue, variable).get("face_dimension", ""))
    if list(entry.sizes)[1] == along or (
        along not in entry.sizes and len(table) < table.shape[1] > 8
    ):
        table = table.T
    if start is None:
        start = int(float(entry.text("start_index") or np.nanmax(table) == nodes))
    corners = np.maximum(np.nan_to_num(table, nan=-1.0).astype(np.int64) - start, -1)
    if corners.max() >= nodes:
        raise InputError(
            f"'{entry.name}' names the node {corners.max() + start}, and there are {nodes}. Check "
            "its start_index, and that the mesh is this variable's."
        )
    return corners


def centres(corners: Indices, nodes: Mapping[str, Array]) -> dict[str, Array]:
    """The coordinates of each face's or edge's centre, from those of the `nodes`."""
    shares = (corners >= 0) / (corners >= 0).sum(axis=1, keepdims=True)

    def mean(values: Array) -> Array:
        return np.asarray(np.einsum("fc,fc...->f...", shares, values[corners]))

    if set(nodes) == {"lat", "lon"}:
        return Sphere.degrees(mean(Sphere.at(nodes["lat"], nodes["lon"])))
    return {name: mean(values) for name, values in nodes.items()}


def triangles_of(catalogue: Catalogue, variable: Entry, latitude: Entry) -> Indices | None:
    """The triangles whose corners are the points of `latitude`. Polygons are cut into fans."""
    mesh, nodes = topology_of(catalogue, variable), latitude.values.size
    if latitude.name in str(mesh.get("node_coordinates", "")).split():
        faces = corners_of(catalogue, variable, str(mesh.get("face_node_connectivity")), nodes)
    elif list(latitude.long) == ["node"]:
        faces = corners_of(catalogue, variable, "nv", nodes, 1)
    elif list(latitude.long) == ["nCells"]:
        faces = corners_of(catalogue, variable, "cellsOnVertex", nodes, 1)
    else:
        return None
    if faces is None or faces.shape[1] < 3:
        return None
    fans = np.concatenate([faces[:, [0, k, k + 1]] for k in range(1, faces.shape[1] - 1)])
    whole = fans[(fans >= 0).all(axis=1)]
    return whole if len(whole) else None


def cells_of(catalogue: Catalogue, variable: Entry, latitude: Entry) -> Indices | None:
    """The nodes of the faces or edges whose centres are the points of `latitude`."""
    mesh, table = topology_of(catalogue, variable), "nv" if list(latitude.long) == ["nele"] else ""
    for kind in ("face", "edge"):
        if latitude.name in str(mesh.get(f"{kind}_coordinates", "")).split():
            table = str(mesh.get(f"{kind}_node_connectivity"))
    # Only which cells share a node matters, and not where the nodes' numbers start.
    corners = corners_of(catalogue, variable, table, sys.maxsize) if table else None
    return corners if corners is not None and len(corners) == latitude.values.size else None
