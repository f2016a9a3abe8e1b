"""A small simulated link that the estimator's tests vary."""

import numpy as np

import rxdsp
from rxdsp.config import parse_config
from rxdsp.packet import Packet
from rxdsp.sim.source import simulate
from rxdsp.stages import build_stage

LOSS_KM, LOSS_DB = 56.3, 1.5
# Streamed traffic then keeps a quarter of its usual sample, which is far quicker to fit.
SHORT_SAMPLE = "ppe.memory_gb=0.6"
# What makes each kind of input from the same link. Those that are streamed get one capture.
INPUTS = {
    "folded": (),
    "blind": ("signal.reference=decisions", "simulation.samples=340000", "simulation.pilot_spacing=32"),
    "symbols": ("capture.kind='symbols'", "simulation.samples=65536"),
}
STREAMED = ("simulation.pattern_symbols=65536", "simulation.captures=1", "simulation.step_km=0.4", "ppe.step_km=4")
INPUTS |= {name: (*STREAMED, SHORT_SAMPLE, *INPUTS[name]) for name in ("blind", "symbols")}


def span(length_km, dispersion=17.0, gamma=1.3):
    return {"length_km": length_km, "dispersion_ps_nm_km": dispersion, "gamma_per_w_km": gamma}


TABLES = {
    "signal": {"baud_gbd": 96.0, "roll_off": 0.1, "carrier_thz": 193.4, "modulation": "16qam", "reference": "sent.npy"},
    "link": {"spans": [span(44), span(40)]},
    "ppe": {"step_km": 2.0},
    "simulation": {
        "captures": 2,
        "samples": 300_000,
        "sample_rate_gsps": 256.0,
        "pattern_symbols": 8192,
        "launch_dbm": 11.0,
        "snr_db": 22.0,
        "linewidth_hz": 2e4,
        "offset_ghz": 1.2,
        "dgd_ps": 1.0,
        "losses": [{"z_km": LOSS_KM, "loss_db": LOSS_DB}],
        "scope": {"bits": 8, "clock_ppm": 7.0},
    },
}


def config_in(folder, *overrides):
    return parse_config(TABLES, folder, overrides)


def measure(folder, *overrides, told=()):
    """The profile and the truth. `told` are overrides that only the estimator gets."""
    simulated = simulate(config_in(folder, *overrides))
    return rxdsp.estimate(config_in(folder, *overrides, *told), simulated.captures), simulated.truth


def through_stages(config, capture, last="ppe"):
    packet = Packet.from_capture(capture)
    for name in config.chain[: config.chain.index(last) + 1]:
        packet = build_stage(name, config).process(packet)
    return packet


def turns(averager, packets):
    """Add the packets. Returns each fault that appears or clears, with its `state` and the `capture` that showed it."""
    found = []
    for packet in packets:
        before = {fault.key: fault for fault in averager.faults()}
        averager.add(packet)
        now, used = {fault.key: fault for fault in averager.faults()}, averager.snapshot().used
        for state, these, others in (("cleared", before, now), ("appeared", now, before)):
            found += [vars(these[key]) | {"state": state, "capture": used} for key in these if key not in others]
    return found


def error_db(profile, truth):
    return profile.power_dbm - truth.cell_power_dbm(profile.edges_km)


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def losses(profile):
    return [(event["z_km"], event["loss_db"]) for event in profile.events if event["kind"] == "loss"]


def assert_true_to(profile, truth, rms_db):
    """Accurate, with honest error bars, and with the link's losses and no others."""
    assert profile.warnings == []
    assert rms(error_db(profile, truth)) < rms_db
    assert 0.6 < rms(error_db(profile, truth) / profile.sigma_db) < 1.5
    assert len(losses(profile)) == len(truth.losses)
    for (z_km, loss_db), (true_km, true_db) in zip(losses(profile), truth.losses, strict=True):
        assert abs(z_km - true_km) < 0.5
        assert abs(loss_db - true_db) < 0.15


def parts(profile):
    return [event for event in profile.events if event["kind"] in ("pdl", "filter", "echo")]


def assert_parts(profile, wanted):
    """These parts and no others, each figure within its limit and within four of its sigmas."""
    limits = {"z_km": 2, "pdl_db": 0.15, "width_ghz": 2, "offset_ghz": 1, "level_db": 0.5, "delay_ns": 0.02}
    for event, true in zip(parts(profile), wanted, strict=True):
        for field, value in true.items():
            assert abs(event[field] - value) < min(limits[field], 4 * event["_sigma_".join(field.rsplit("_", 1))]), (
                event
            )


def live_profile(averager):
    """As the solver's two threads give it, when captures come slowly enough for both."""
    profile = averager.analyse(averager.snapshot(), final=False)
    return averager.analyse(averager.snapshot(), final=False) if averager.refine(averager.snapshot()) else profile
