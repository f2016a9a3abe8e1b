"""Fibre dispersion in the units that the maths uses. Signs are fixed in docs/conventions.md."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

C_NM_THZ = 299792.458


def beta2_ps2(dispersion_ps_nm: float, carrier_thz: float) -> float:
    """b2 = -D lambda^2 / (2 pi c), for one kilometre or accumulated (Agrawal, Nonlinear Fiber Optics, ch. 1)."""
    return -dispersion_ps_nm * C_NM_THZ / (2 * math.pi * carrier_thz**2)


def dispersion_ps_nm(beta2: float, carrier_thz: float) -> float:
    """D in ps/nm from b2 in ps^2: the inverse of `beta2_ps2`."""
    return beta2 / beta2_ps2(1.0, carrier_thz)


def beta3_ps3(dispersion_ps_nm: float, slope_ps_nm2: float, carrier_thz: float) -> float:
    """b3 = (lambda^2 / (2 pi c))^2 (S + 2 D / lambda), for one kilometre or accumulated (ibid.)."""
    return beta2_ps2(1.0, carrier_thz) ** 2 * (slope_ps_nm2 + 2 * dispersion_ps_nm * carrier_thz / C_NM_THZ)


def dispersion_phase_rad(f_hz: Array, beta2: float, beta3: float = 0.0) -> Array:
    """b2 w^2 / 2 - b3 w^3 / 6, with b2 in ps^2 and b3 in ps^3: the fibre multiplies a spectrum by exp(j phase)."""
    w = 2e-12 * np.pi * np.asarray(f_hz, np.float64)
    return w * w * (beta2 / 2 - beta3 / 6 * w)


def phasor(phase_rad: Array) -> Array:
    """exp(j phase) as complex64. Wrapping first keeps large phases exact in single precision."""
    turns = np.asarray(phase_rad) / (2 * np.pi)
    wrapped = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
    result = np.empty(wrapped.shape, np.complex64)
    result.real, result.imag = np.cos(wrapped), np.sin(wrapped)
    return result


def spread_s(beta2: float, bandwidth_hz: float) -> float:
    """The difference in group delay across a band, 2 pi |b2| B, with b2 in ps^2."""
    return 2 * math.pi * abs(beta2) * 1e-24 * bandwidth_hz
