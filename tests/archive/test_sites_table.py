import gzip

import numpy as np
import pytest
from builders import lat_lon_pair, read, sites_table
from numpy.testing import assert_allclose

from bayes_reperr import InputError
from bayes_reperr.archive.io.tables.places import read_sites
from bayes_reperr.archive.io.tables.table import TableOptions
from bayes_reperr.archive.notes import Notes
from bayes_reperr.archive.options import ReadOptions
from bayes_reperr.archive.space.geometry import Geometry

CLEAN = sites_table().to_csv(index=False, lineterminator="\n")
SAVED = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "Windows": CLEAN.replace("\n", "\r\n").encode(),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").encode(),
    "title and empty rows": ("Our network\n\n" + CLEAN.replace("\n", "\n,,\n")).encode(),
    "usual names": CLEAN.replace("site,lat,lon", "Station ID,LATITUDE,Longitude (deg)").encode(),
    "gzip": gzip.compress(CLEAN.encode()),
}


def sites_from(tmp_path, content, instrument_sd=None, **options):
    path, notes = tmp_path / "sites.csv", Notes()
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    geometry = Geometry(("lat", "lon"))
    table = ReadOptions(table=TableOptions(**options)).site_list(path, notes)
    return read_sites(table, geometry, instrument_sd, notes), notes


@pytest.mark.parametrize("form", [*SAVED, "workbook"])
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, form):
    sites_table().to_excel(tmp_path / "book.xlsx", index=False)
    sites, _ = sites_from(tmp_path, SAVED.get(form) or (tmp_path / "book.xlsx").read_bytes())
    assert sites.names.tolist() == ["007", "Añón", "C"]
    assert_allclose(sites.points.positions, sites_table()[["lat", "lon"]])


@pytest.mark.parametrize(("name", "encoding"), [("Añón", "cp1252"), ("Łódź", "cp1250")])
def test_a_code_page_is_named_and_never_guessed(tmp_path, name, encoding):
    content = f"site,lat,lon\n{name},1,2\n".encode(encoding)
    with pytest.raises(InputError, match="Name its encoding with --encoding"):
        sites_from(tmp_path, content)
    assert sites_from(tmp_path, content, encoding=encoding)[0].names.tolist() == [name]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("site,lat\nA,1", "no column for lon.*--column"),
        ("site,lat,lon\nA,north,2", "line 2: lat 'north' is not a number"),
        ("site,lat,lon\nA,1,2\nB,NA,2", "line 3: lat 'NA' is missing"),
        ("site,lat,lon\nA,100,2", "not between -90 and 90"),
        ("site,lat,lon\nA,1,2\nA,1,3", "line 3: site 'A' is listed earlier"),
        ("site;lat;lon\nA;1,234;2", "--decimal"),
        ("site,lat,lon\nA,1,5,2", "4 cells under a header of 3"),
        ("site,lat,lon\n", "no rows"),
        ("site,lat,lon,instrument_sd\nA,1,2,0.5\nB,2,2,", "--instrument-sd"),
    ],
)
def test_a_bad_table_is_refused_with_its_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        sites_from(tmp_path, content)


def test_options_settle_what_the_table_cannot(tmp_path):
    content = "WMO;lat;lon;instrument_sd\nA;1,234;2;1\nB;3;2;"
    sites, _ = sites_from(tmp_path, content, 0.5, columns={"site": "WMO"}, decimal=",")
    assert_allclose(sites.points.positions[0], [1.234, 2])
    assert_allclose(sites.instrument_sd, [1, 0.5])


def test_a_repeated_site_is_kept_once_and_counted(tmp_path):
    sites, notes = sites_from(tmp_path, CLEAN + "C,44,3\n")
    assert len(sites) == 3
    assert [(note.count, note.what) for note in notes] == [(1, "duplicate sites")]


def test_sites_between_grid_points_are_interpolated_as_xarray_does():
    fine, coarse = lat_lon_pair()
    archive, _ = read(fine, coarse)
    network = ReadOptions().network(sites_table(), archive.fine, archive.coarse, Notes())
    at = sites_table()[["lat", "lon"]].to_xarray()
    assert_allclose(archive.truth @ network.truth_operator.T, fine.interp(at), rtol=1e-12)
    assert_allclose(archive.forecast @ network.forecast_operator.T, coarse.interp(at), rtol=1e-12)
    assert np.diff(network.truth_operator.indptr).tolist() == [4, 4, 1]
