import random
import re

import numpy as np
import pytest

from psstream import mrd

MESSAGES = {
    "n": mrd.ConfigName(""),
    "c": mrd.ConfigText(""),
    "h": mrd.HeaderText(b""),
    "a": mrd.Acquisition(mrd.AcquisitionHeader(), np.ones((1, 1))),
    "w": mrd.Waveform(mrd.WaveformHeader(), np.ones((1, 1))),
    "t": mrd.Text(""),
    "q": mrd.Query(""),
    "x": mrd.Close(),
    "i": mrd.Image(mrd.ImageHeader(), np.ones((1, 1, 1, 1))),
    "e": mrd.ErrorText(""),
    "r": mrd.Response(""),
    "d": mrd.DependencyAnswer({}),
}
GRAMMAR = re.compile("[tq]*[nc]?[tq]*(h[awtq]*)?x?")


@pytest.mark.parametrize("seed", range(5))
def test_the_table_accepts_exactly_the_grammar(seed):
    generator = random.Random(seed)
    for _ in range(300):
        order, accepted = mrd.Order(), ""
        for letter in generator.choices(list(MESSAGES), k=20):
            if GRAMMAR.fullmatch(accepted + letter):
                order.advance(MESSAGES[letter])
                accepted += letter
            else:
                with pytest.raises(mrd.MrdError):
                    order.advance(MESSAGES[letter])
        assert (order.phase is mrd.Phase.CLOSED) == accepted.endswith("x")
