"""Where is each cell? Projections are held to formulas that owe nothing to pyproj."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from builders import only_field
from numpy.testing import assert_allclose
from weather import COARSE, DATES, FINE, SITES, assert_fields, at_sites, check_fields, saved

import bayes_reperr
from bayes_reperr import InputError
from bayes_reperr.archive.notes import Notes

RADIUS = 6371229.0


def as_mesh(field, names, convert=np.radians, **attrs):
    cells = field.stack(cell=["lat", "lon"])
    places = {
        n: ("cell", convert(cells[a].values), attrs)
        for n, a in zip(names, ("lat", "lon"), strict=True)
    }
    return cells.drop_vars(["cell", "lat", "lon"]).to_dataset().assign(places)


MESHES = {
    "ICON": as_mesh(FINE, ["clat", "clon"], units="radian"),
    "MPAS": as_mesh(FINE, ["latCell", "lonCell"], lambda x: np.radians(x % 360), units="rad"),
    "MPAS without units": as_mesh(FINE, ["latCell", "lonCell"]),
    "degrees": as_mesh(FINE, ["latitude", "longitude"], np.array),
    "shuffled": as_mesh(FINE, ["lat", "lon"], units="radians").isel(cell=np.arange(80) * 7 % 80),
}


@pytest.mark.parametrize("mesh", MESHES)
def test_meshes(tmp_path, mesh):
    assert_fields(check_fields(saved(MESHES[mesh], tmp_path / "mesh.nc")))


def test_a_mesh_in_a_file_of_its_own(tmp_path):
    icon = MESHES["ICON"]
    data = saved(icon[["t2"]].rename(cell="ncells"), tmp_path / "data.nc")
    with pytest.raises(InputError, match="list that file too"):
        check_fields(data)
    assert_fields(check_fields([data, saved(icon[["clat", "clon"]], tmp_path / "grid.nc")]))


def test_axes_in_radians():
    axes = {a: (a, np.radians(COARSE[a].values), {"units": "radians"}) for a in ("lat", "lon")}
    assert_fields(check_fields(forecast=COARSE.assign_coords(axes)))


def test_rounding_in_radians_does_not_change_the_sites_that_are_chosen():
    one, other = (check_fields(MESHES[name], sites=None).pairs for name in ("ICON", "degrees"))
    xr.testing.assert_allclose(one, other)


def rotated(lat, lon):
    """About a pole at 39 N, 180 E, which puts the origin at 51 N, 0 E."""
    lat, lon, tilt = np.radians(lat), np.radians(lon), np.radians(51)
    x, y, z = np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)
    x, z = x * np.cos(tilt) + z * np.sin(tilt), z * np.cos(tilt) - x * np.sin(tilt)
    return np.degrees(np.arcsin(z)), np.degrees(np.arctan2(y, x))


def lambert(lat, lon):
    """Snyder (1987), equations 14-1 to 15-3, with one standard parallel at 51 N."""
    cone, height = np.sin(np.radians(51)), np.tan(np.radians(45 + 51 / 2))
    first = RADIUS / np.tan(np.radians(51))
    radius = first * (height / np.tan(np.radians(45 + lat / 2))) ** cone
    angle = cone * np.radians(lon)
    return (first - radius * np.cos(angle)) / 1e3, 400 + radius * np.sin(angle) / 1e3


def stereographic(lat, lon):
    radius = 2 * RADIUS * np.tan(np.radians(45 - lat / 2))
    return -radius * np.cos(np.radians(lon + 45)), radius * np.sin(np.radians(lon + 45))


def mercator(lat, lon):
    return RADIUS * np.log(np.tan(np.radians(45 + lat / 2))), RADIUS * np.radians(lon)


PROJECTIONS = {
    "rotated_latitude_longitude": (
        rotated,
        "degrees",
        {"grid_north_pole_latitude": 39.0, "grid_north_pole_longitude": 180.0},
    ),
    "lambert_conformal_conic": (
        lambert,
        "km",
        {
            "standard_parallel": 51.0,
            "latitude_of_projection_origin": 51.0,
            "longitude_of_central_meridian": 0.0,
            "false_easting": 400.0,
        },
    ),
    "polar_stereographic": (
        stereographic,
        "m",
        {
            "latitude_of_projection_origin": 90.0,
            "straight_vertical_longitude_from_pole": -45.0,
            "scale_factor_at_projection_origin": 1.0,
        },
    ),
    "mercator": (mercator, "m", {"standard_parallel": 0.0, "longitude_of_projection_origin": 0.0}),
}


def projected(field, name):
    """The field's numbers on a regular grid of the projection, around the sites."""
    forward, units, attrs = PROJECTIONS[name]
    y, x = forward(SITES["lat"], SITES["lon"])
    axes = {
        axis: (
            axis,
            np.linspace(a.min() - np.ptp(a) / 9, a.max() + np.ptp(a) / 9, n),
            {"units": units},
        )
        for axis, a, n in (("y", y, field.shape[1]), ("x", x, field.shape[2]))
    }
    data = field.rename(lat="y", lon="x").assign_coords(axes).assign_attrs(grid_mapping="crs")
    mapping = {"grid_mapping_name": name, "earth_radius": RADIUS, **attrs}
    return data.to_dataset().assign(crs=((), 0, mapping))


@pytest.mark.parametrize("name", PROJECTIONS)
def test_a_grid_mapping_places_the_cells(tmp_path, name):
    data = projected(FINE, name)
    field = only_field(saved(data, tmp_path / "a.nc"), Notes()).on_sphere(Notes())
    y, x = PROJECTIONS[name][0](*field.grid.points.positions.T)
    expected = np.meshgrid(data["y"], data["x"], indexing="ij")
    assert_allclose([y, x], np.reshape(expected, (2, -1)), atol=1e-6 * np.ptp(x))


def test_two_fields_on_one_projection_take_sites_of_either_kind():
    fine, coarse = (projected(field, "lambert_conformal_conic") for field in (FINE, COARSE))
    y, x = lambert(SITES["lat"], SITES["lon"])
    on_plane = check_fields(
        fine, coarse, sites=pd.DataFrame({"site": SITES["site"], "x": x, "y": y})
    )
    on_sphere = check_fields(fine, coarse)
    assert on_plane.mean_latitude == pytest.approx(SITES["lat"].mean())
    assert on_sphere.mean_latitude == pytest.approx(SITES["lat"].mean())
    at = {"y": ("site", y), "x": ("site", x)}
    assert_allclose(
        on_plane.pairs["observed"], fine["t2"].interp({k: xr.Variable(*v) for k, v in at.items()})
    )
    # Triangles on the sphere, against squares on the plane, in a field whose spread is 4 K.
    assert abs(on_sphere.pairs["observed"] - on_plane.pairs["observed"]).mean() < 0.1


def test_a_plane_without_a_mapping_is_not_taken_for_the_sphere():
    plane = projected(COARSE, "mercator")["t2"].drop_attrs(deep=False)
    with pytest.raises(InputError, match="grid mapping"):
        check_fields(forecast=plane)
    broken = projected(COARSE, "lambert_conformal_conic")
    del broken["crs"].attrs["standard_parallel"]
    with pytest.raises(InputError, match=r"grid mapping .* lacks 'standard_parallel'"):
        check_fields(forecast=broken)


def nest(shift):
    """Coordinates at every time, as WRF has them."""
    lat, lon = (FINE[a].broadcast_like(FINE).transpose(*FINE.dims).variable for a in ("lat", "lon"))
    moving = FINE.assign_coords(XLAT=lat, XLONG=lon + xr.Variable("time", shift))
    return moving.drop_vars(["lat", "lon"]).rename(lat="south_north", lon="west_east")


def test_a_grid_that_moves_is_refused_with_the_date():
    assert_fields(check_fields(nest(np.zeros(64))))
    moving = nest(0.25 * (DATES >= "2020-03-01"))
    with pytest.raises(InputError, match=r"moves at 2020-03-01T00.*--end 2020-02-29T18"):
        check_fields(moving)
    assert_fields(check_fields(moving, end="2020-02-29"), slice(40))
    with pytest.raises(InputError, match="different grids"):
        check_fields([moving[:40], moving[40:]])


def test_reports_meet_a_projected_forecast():
    coarse = projected(COARSE, "rotated_latitude_longitude")
    y, x = (xr.Variable("site", a) for a in rotated(SITES["lat"], SITES["lon"]))
    expected = coarse["t2"].interp(y=y, x=x).values
    obs = pd.DataFrame({"time": DATES}).merge(SITES, how="cross")
    found = bayes_reperr.check(obs=obs.assign(value=at_sites(FINE).ravel()), forecast=coarse)
    assert np.abs(found.pairs["forecast"] - expected).mean() < 0.1
