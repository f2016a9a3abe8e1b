"""A scope's recovered capture as an observation, for the block path."""

import numpy as np

from rxdsp.config import Config
from rxdsp.dsp.reference.traffic import by_envelope, by_spectrum
from rxdsp.ppe.observation import Observation
from rxdsp.receiver.handovers import RecoveredCapture

MIN_IMAGE_SHARE = 1e-3


def observation_of(config: Config, capture: RecoveredCapture) -> Observation:
    """The field beside the waveform as it entered the fibre, and which of their samples are traffic."""
    field, sent, faults, baud_hz = capture.field, capture.sent, capture.quality.transmitter, config.signal.baud_hz
    waveform, decisions = sent.reference(config.signal).waveform(sent.launch), sent.decisions
    traffic = decisions.traffic if decisions else by_spectrum(waveform)[::2] & by_envelope(waveform[:, ::2])
    # The mirror image goes through the fibre too. A folded sum is fitted for it later, over all captures.
    if faults.image_share(baud_hz) > MIN_IMAGE_SHARE and config.ppe.method == "augmented":
        field, waveform = faults.as_launched(field, waveform, baud_hz)
    places = capture.start + np.arange(field.shape[1])
    return Observation(
        received=field,
        sent=waveform.take(places, axis=1, mode="wrap"),
        payload=traffic.take(places // 2, mode="wrap"),
        reception=capture.conditions.reception,
        is_decided=config.signal.blind,
        dgd_symbols=(capture.quality.dgd_ps or 0.0) * 1e-12 * baud_hz,
        hidden_share=decisions.hidden_share if decisions else 0.0,
        noise_gain=decisions.noise_gain if decisions else 1.0,
    )
