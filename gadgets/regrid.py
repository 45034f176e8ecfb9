"""Transforms each readout once, on arrival, after which every image column is a problem of its own."""

from collections.abc import Iterator
from dataclasses import replace

from psstream.gadgets.grid import Grid
from psstream.gadgets.patterns import is_flagged, is_reference
from psstream.pipeline import Gadget, Readout
from psstream.recon.fourier import readout_to_image


class Regrid(Gadget):
    """Pads an asymmetric echo, transforms along the readout and removes its oversampling."""

    accepts = (Grid, Readout)
    _echo_known = False

    def process(self, item: Grid | Readout) -> Iterator[object]:
        if isinstance(item, Grid):
            self._grid = item
            yield item
            return
        centre, columns = item.header.center_sample, self._grid.columns
        if not (self._echo_known or is_flagged(item) or is_reference(item)):
            self._echo_known = True
            echo = (-centre / columns.encoded, (item.data.shape[1] - centre) / columns.encoded)
            yield replace(self._grid, echo=echo)
        item.data = readout_to_image(item.data, centre, columns.encoded, columns.solved)
        yield item
