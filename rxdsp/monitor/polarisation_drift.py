"""What PMD and PDL can do to a profile merely by turning their axes, judged by what the receiver undid.

Behind PDL with the Stokes vector t, unpolarised light has a power in proportion to 1 / sqrt(1 - t^2), since the
determinant of the Jones matrix stays as it is. Behind two or more elements, t depends on how their axes meet. So the
power there moves by half the change of t^2, and no fault is behind that.
"""

from collections.abc import Sequence

import numpy as np

from rxdsp.ppe.model.layout import NEPERS_PER_DB
from rxdsp.ppe.statistics.base import Totals

# The receiver sees only the link's end. Between three or more elements, the power can move a little further.
MARGIN = 1.2
# For a change of the squared DGD by one symbol squared: a first-order profile moves by about 1 dB on simulated links.
# A refined one without waveplates moves by less than this.
PMD_DB_PER_SYMBOL2 = 0.5
# A swing below this is lost in any profile's noise.
STEADY_DB = 0.02


def swing_db(totals: Sequence[Totals]) -> float:
    """The largest change of a profile that drifting axes can make between any two of these sums of captures."""
    dgds_squared = [one.dgd_squared / one.weight for one in totals if one.dgd_squared]
    return _pdl_swing_db(totals) + PMD_DB_PER_SYMBOL2 * (max(dgds_squared, default=0) - min(dgds_squared, default=0))


def _pdl_swing_db(totals: Sequence[Totals]) -> float:
    """Two elements move the power by at most 2 t1 t2. That is within the mean of t^2 over all axes, t1^2 + t2^2, and
    within half of its largest value. The receiver levels its channels, which hides one component of t. That
    one shows as a change of their imbalance.
    """
    weights = np.array([one.weight for one in totals])
    rows = [(one.tilt_squared, one.imbalance, one.imbalance_squared) for one in totals]
    tilts_squared, imbalances, imbalances_squared = np.transpose(rows) / weights
    usual = np.average(imbalances, weights=weights)
    squares = tilts_squared + 2 * (imbalances_squared - 2 * usual * imbalances + usual**2)
    return float(MARGIN * max(np.average(squares, weights=weights), squares.max() / 2) / NEPERS_PER_DB)
