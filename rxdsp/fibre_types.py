"""The ITU-T's kinds of transmission fibre, as far as dispersion and loss tell them apart. Figures are at 1550 nm."""

from dataclasses import dataclass

from rxdsp.link import C_NM_THZ

# The usual slopes, 0.045 to 0.09 ps/(nm^2 km), are near enough to this within these wavelengths.
SLOPE_PS_NM2_KM, LOW_NM, HIGH_NM = 0.06, 1500.0, 1630.0


@dataclass(frozen=True)
class FibreType:
    """Each quantity has its usual value. Dispersion and loss have the range that products cover too.

    `gamma_sigma_db` is the spread of gamma among products, mostly from their effective areas.
    """

    name: str
    ps_nm_km: float
    range_ps_nm_km: tuple[float, float]
    db_per_km: float
    range_db_per_km: tuple[float, float]
    gamma_per_w_km: float
    gamma_sigma_db: float


G652 = FibreType("G.652", 16.8, (14.5, 18.7), 0.2, (0.16, 0.3), 1.3, 0.4)
G654 = FibreType("G.654", 20.7, (18.9, 23.5), 0.165, (0.14, 0.21), 0.75, 0.7)
G655 = FibreType("G.655", 4.4, (1.5, 10.0), 0.21, (0.18, 0.32), 1.55, 0.7)
UNKNOWN = FibreType("unknown", 16.8, (0.0, 0.0), 0.2, (0.0, 0.0), 1.3, 3.0)
TYPES = (G652, G654, G655)


def beyond_1550_ps_nm_km(carrier_thz: float) -> float:
    """How much more dispersion a fibre has at the carrier."""
    return SLOPE_PS_NM2_KM * (C_NM_THZ / carrier_thz - 1550)


def type_of(ps_nm_km: float, carrier_thz: float, sigma_ps_nm_km: float = 0.0) -> FibreType:
    """The type whose range holds that dispersion, if no other's is within three sigmas of it."""
    at_1550, reach = ps_nm_km - beyond_1550_ps_nm_km(carrier_thz), 3 * sigma_ps_nm_km
    near = [one for one in TYPES if one.range_ps_nm_km[0] - reach <= at_1550 <= one.range_ps_nm_km[1] + reach]
    is_inside = any(one.range_ps_nm_km[0] <= at_1550 <= one.range_ps_nm_km[1] for one in near)
    return near[0] if is_inside and len(near) == 1 and LOW_NM < C_NM_THZ / carrier_thz < HIGH_NM else UNKNOWN
