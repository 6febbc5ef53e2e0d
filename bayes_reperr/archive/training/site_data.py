"""What a model at fixed sites is fitted to."""

from typing import NamedTuple

from bayes_reperr.archive.matching.pairing import Archive
from bayes_reperr.archive.options import Inputs
from bayes_reperr.archive.space.network import SiteNetwork


class SiteData(NamedTuple):
    archive: Archive
    network: SiteNetwork
    inputs: Inputs
