"""A scope's recovered capture as an observation."""

from dataclasses import replace

import numpy as np
from scipy import fft

from rxdsp.config import Config
from rxdsp.dsp import fourier
from rxdsp.dsp.decisions.quality import DecisionQuality
from rxdsp.dsp.reference.traffic import by_envelope, by_spectrum
from rxdsp.link import Array
from rxdsp.ppe.observation import Observation
from rxdsp.receiver.handovers import RecoveredCapture

MIN_IMAGE_SHARE = 1e-3
# The receiver's response is measured in so many bands, over twice the symbol rate.
BANDS = 64


def observation_of(config: Config, capture: RecoveredCapture) -> Observation:
    """The field beside the waveform as it entered the fibre, and which of their samples are traffic."""
    sent, faults, baud_hz = capture.sent, capture.quality.transmitter, config.signal.baud_hz
    waveform, decisions = sent.reference(config.signal).waveform(sent.launch), sent.decisions
    traffic = decisions.traffic if decisions else by_spectrum(waveform)[::2] & by_envelope(waveform[:, ::2])
    places = capture.start + np.arange(capture.field.shape[1])
    observation = Observation(
        received=capture.field,
        sent=waveform.take(places, axis=1, mode="wrap"),
        payload=traffic.take(places // 2, mode="wrap"),
        reception=capture.conditions.reception,
    )
    if decisions:
        likeliest = decisions.likeliest.take(places, axis=1, mode="wrap")
        likeliest = likeliest.conj() if sent.launch.conjugate[0] else likeliest
        observation = against_likeliest(observation, likeliest, decisions.quality)
        observation = replace(observation, axes=capture.conditions.axes, mistimed=decisions.mistimed)
    # The mirror image goes through the fibre too. Decisions turn it from capture to capture, so no fit could hold it.
    if faults.image_share(baud_hz) > MIN_IMAGE_SHARE and config.ppe.method == "augmented":
        field, waveform = faults.as_launched(observation.received, observation.sent, baud_hz)
        observation = replace(observation, received=field, sent=waveform)
    return observation


def against_likeliest(observation: Observation, likeliest: Array, quality: DecisionQuality) -> Observation:
    """With the `likeliest` waveform S as what was sent, in place of the reference U of dsp/decisions/soft.py.

    For the receiver's response R, the field Y becomes R S + (Y - R U) / `kerr_share`. Its perturbation then has the
    size that the fibre model gives it for S.
    """
    field, count, share = observation.received, likeliest.shape[1], np.float32(quality.kerr_share)
    rows = np.array([field, likeliest, likeliest - observation.sent / share])
    got, sent, added = fourier.fft(np.pad(rows, ((0, 0), (0, 0), (0, fft.next_fast_len(count) - count))))
    band = np.arange(got.shape[1]) * BANDS // got.shape[1]
    along, power = (np.add.reduceat(x * sent.conj(), band.searchsorted(range(BANDS)), axis=1) for x in (got, sent))
    restored = field / share + fourier.ifft(added * (along / (power + 1e-3 * power.real.max()))[:, band])[:, :count]
    sizes = np.sqrt(np.mean(abs(likeliest[:, observation.payload]) ** 2, axis=1, keepdims=True))
    return replace(
        observation,
        received=restored / (sizes * (along.sum(axis=1) / power.sum(axis=1)).real[:, None]),
        sent=likeliest / sizes,
        is_decided=True,
        hidden_share=quality.hidden_share,
        noise_gain=quality.restored_noise_gain,
    )
