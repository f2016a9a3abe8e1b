"""What a lab writes today: OptiCommPy's receiver, and the paper's method with a dense G in plain NumPy."""

import numpy as np
from optic.dsp.carrierRecovery import cpr
from optic.dsp.core import pnorm, resample
from optic.dsp.equalization import edc, mimoAdaptEqualizer
from optic.utils import parameters

from rxdsp.config import Config
from rxdsp.link import Array
from rxdsp.ppe.model.layout import Layout

TRAINING_SYMBOLS = 50_000


def _parameters(**values: object) -> parameters:
    filled = parameters()
    vars(filled).update(values)
    return filled


def receive(samples: Array, config: Config) -> Array:
    """16QAM symbols, as (symbols, 2), from channels that are wired straight."""
    baud_hz, link = config.signal.baud_hz, config.link
    field = (samples[::2] + 1j * samples[1::2]).T
    field = resample(field, _parameters(inFs=config.capture.sample_rate_gsps * 1e9, outFs=2 * baud_hz))
    fibre = {"L": link.length_km, "D": link.dispersion_ps_nm / link.length_km, "Fc": config.signal.carrier_thz * 1e12}
    field = pnorm(edc(field, _parameters(Fs=2 * baud_hz, Rs=baud_hz, **fibre)))
    stages = {"alg": ["cma", "rde"], "mu": [2e-3, 3e-4], "L": [TRAINING_SYMBOLS, len(field) // 2 - TRAINING_SYMBOLS]}
    symbols = mimoAdaptEqualizer(field, _parameters(nTaps=25, M=16, domain="time", prgsBar=False, **stages))
    loop = {"Kv": 0.1, "tau1": 1 / (2 * np.pi * 1e7), "tau2": 1 / (2 * np.pi * 1e7), "Ts": 1 / baud_hz}
    return cpr(symbols, _parameters(alg="ddpll", M=16, **loop))


def snr_db(symbols: Array, pattern: Array) -> list[float]:
    """For each row of the pattern, over one period from mid-capture, on whichever output holds it."""
    period = symbols[len(symbols) // 2 :][: pattern.shape[1]].T
    got, sent = (np.fft.fft(rows / np.linalg.norm(rows, axis=1, keepdims=True)) for rows in (period, pattern))
    likeness = np.max(abs(np.fft.ifft(got[None] * sent[:, None].conj())) ** 2, axis=(1, 2))
    return (10 * np.log10(likeness / (1 - likeness))).tolist()


def dense_power_mw(field: Array, sent: Array, layout: Layout, baud_hz: float) -> Array:
    """Equations (9), (16) and (18) with Remark 1, at two samples per symbol. Both fields have unit power per row."""
    field, sent = field.astype(complex) / np.sqrt(2), np.fft.fft(sent.astype(complex)) / np.sqrt(2)
    curve = (2e-12 * np.pi * np.fft.fftfreq(sent.shape[1], 0.5 / baud_hz)) ** 2 / 2
    matrix = np.empty((layout.size + 1, sent.size), complex)
    for cell, (beta2, phase) in enumerate(zip(layout.fibre.beta2_at(layout.z_km), layout.phase_per_mw(2), strict=True)):
        fibre = np.exp(1j * beta2 * curve)
        here = np.fft.ifft(sent * fibre)
        matrix[cell] = (1j * phase * np.fft.fft((np.sum(abs(here) ** 2, axis=0) - 1.5) * here) / fibre).ravel()
    matrix[-1] = sent.ravel()
    # In slices, since a conjugated copy of G would double the memory.
    gram = sum(part.conj() @ part.T for part in np.array_split(matrix, 64, axis=1))
    solution = np.linalg.solve(gram, (matrix @ np.fft.fft(field).ravel().conj()).conj())
    return (solution[:-1] / solution[-1]).real
