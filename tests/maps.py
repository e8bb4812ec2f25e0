"""Small maps, as GeoPandas holds them."""

import geopandas as gpd
import numpy as np
import shapely

UTM = "EPSG:32633"


def squares(across=6, up=4, corner=(15.0, 50.0), side=0.01, crs="EPSG:4326"):
    x, y = (axis.ravel() for axis in np.meshgrid(np.arange(across), np.arange(up)))
    west, south = corner
    boxes = shapely.box(
        west + side * x, south + side * y, west + side * (x + 1), south + side * (y + 1)
    )
    columns = {
        "name": [f"Žďár {at}" for at in range(len(x))],
        "people": 10 + (x + y) % 2,
        "age": x * y,
    }
    return gpd.GeoDataFrame(columns, geometry=boxes, crs=crs)


def points(rows=200, middle=(15.0, 50.0), spread=0.3):
    lon, lat = (middle + spread * np.random.default_rng(0).normal(size=(rows, 2))).T
    places = gpd.points_from_xy((lon + 180) % 360 - 180, lat.clip(-90, 90))
    return gpd.GeoDataFrame({"name": [f"n{at}" for at in range(rows)]}, geometry=places, crs=4326)
