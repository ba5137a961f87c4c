"""A recorded answer is given for its own inputs only."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from recordings import Recording

CODE = "tapply(d$x * d$n, d$g, sum, na.rm = TRUE)"
FRAME = pd.DataFrame({"x": [0.5, 1.25, np.nan, 3], "n": [1, 2, 3, 4], "g": list("aabb")})


def test_r_is_given_the_frames(r):
    assert r(CODE, d=FRAME) == [3, 12]


def test_last_bits_and_types_of_text_do_not_matter():
    nudged = FRAME.assign(x=np.nextafter(FRAME.x, 9), g=FRAME.g.astype(object))
    assert Recording(Path(__file__))(CODE, d=nudged) == [3, 12]


@pytest.mark.parametrize(
    ("code", "frame"),
    [
        (CODE.replace("sum", "mean"), FRAME),
        (CODE, FRAME.assign(x=[0.5, 1.25 + 1e-9, np.nan, 3])),
        (CODE, FRAME.assign(x=[1.25, 0.5, np.nan, 3])),
        (CODE, FRAME.fillna(0)),
        (CODE, FRAME.assign(n=[1, 2, 3, 5])),
        (CODE, FRAME.assign(g=list("abab"))),
        (CODE, FRAME.rename(columns={"x": "z"})),
        (CODE, FRAME[:3]),
    ],
)
def test_a_changed_call_fails(code, frame):
    with pytest.raises(pytest.fail.Exception, match="record it again"):
        Recording(Path(__file__))(code, d=frame)


def test_every_recording_lies_beside_its_module():
    recordings = list(Path(__file__).parent.rglob("recorded/*.json"))
    assert recordings
    assert [p for p in recordings if not (p.parents[1] / f"{p.stem}.py").exists()] == []
