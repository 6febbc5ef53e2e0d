"""Pack the shores that the maps draw, to a hundredth of a degree.

python -m analyses.coastlines FOLDER

FOLDER holds Natural Earth's physical shapefiles at 1:50 million, which are in the public domain.
Reading them needs pyshp.
"""

import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import shapefile

PACKED = Path(__file__).parents[1] / "bayes_reperr" / "plots" / "coastlines.npz"


def lines(path: Path) -> Iterator[np.ndarray]:
    """Latitudes and longitudes, in hundredths of a degree."""
    for shape in shapefile.Reader(path).shapes():
        yield from np.split(np.round(100 * np.array(shape.points)[:, ::-1]), shape.parts[1:])


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    lakes = [line for line in lines(folder / "ne_50m_lakes") if np.ptp(line, axis=0).max() > 100]
    shores = [*lines(folder / "ne_50m_coastline"), *lakes]
    np.savez_compressed(
        PACKED,
        steps=np.diff(np.concatenate(shores), axis=0, prepend=0).T.astype("int32", order="C"),
        starts=np.cumsum([len(line) for line in shores]).astype("int32"),
    )
