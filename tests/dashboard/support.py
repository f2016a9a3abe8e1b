"""Made-up results, and a browser, for the dashboard's tests and benchmark."""

import os
import shutil
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from rxdsp.config import parse_config
from rxdsp.incidents.book import IncidentBook
from rxdsp.incidents.fault import Fault
from rxdsp.modulation import random_symbols
from rxdsp.packet import Packet
from rxdsp.profile import Profile

MARKUP = "<img src=x onerror=alert(1)>[bold]=1+1"
QUALITY = {"snr_db": [18.2, 17.9], "offset_hz": 8e8, "dispersion_ps_nm": 1700.0, "wiring": [2, 1, 3, -4]}
BEND = Fault("bend", "loss", 2, 70.0, 0.2, 2.0, 0.03)
ROUTE = {"name": "West to East", "sites": ["West", "Hut B", "East"]}
QUIET_BROWSER = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]


def made_up_profile(captures=1, loss_db=0.0, cells=100, **changes):
    """Two 50 km spans at 10 dBm and 0.2 dB/km, with a loss at 70 km if one is asked for."""
    edges_km = np.linspace(0, 100, cells + 1)
    z_km = (edges_km[1:] + edges_km[:-1]) / 2
    power_dbm = 10 - 0.2 * (z_km % 50) - loss_db * (z_km > 70)
    loss = {"kind": "loss", "z_km": 70.0, "z_sigma_km": 0.2, "loss_db": loss_db, "loss_sigma_db": 0.001}
    values = {
        "z_km": z_km,
        "edges_km": edges_km,
        "power_dbm": power_dbm,
        "sigma_db": np.full(cells, 0.05),
        "power_mw": 10 ** (power_dbm / 10),
        "sigma_mw": 0.0115 * 10 ** (power_dbm / 10),
        "model_dbm": power_dbm,
        "correlation": 10 ** (power_dbm / 10 - 1),
        "events": [{"kind": "amplifier", "z_km": 50.0, "gain_db": 10.0}, *[loss] * bool(loss_db)],
        "spans": [{"start_km": km, "end_km": km + 50, "launch_dbm": 10.0, "loss_db_per_km": 0.2} for km in (0, 50)],
        "captures_used": captures,
        "captures_averaged": captures,
        "step_km": 100 / cells,
        "method": "augmented",
        "receiver": QUALITY,
    }
    return Profile(**(values | changes))


def made_up_book(route=ROUTE):
    """For the link of `made_up_profile`."""
    signal = {"baud_gbd": 96, "roll_off": 0.1, "carrier_thz": 193.4, "modulation": "qpsk", "reference": "decisions"}
    return IncidentBook(parse_config({"signal": signal, "link": {"spans": [{"length_km": 50}] * 2}, "route": route}))


def made_up_incident(fault=BEND, used=3):
    """Its text is MARKUP."""
    return made_up_book().follow([fault], used)[0].to_dict() | {"text": MARKUP}


def made_up_capture():
    rng, f_ghz = np.random.default_rng(1), np.linspace(-64, 64, 256)
    points = random_symbols("16qam", (2, 2000), rng) + 0.1 * random_symbols("gaussian", (2, 2000), rng)
    arrays = {"constellation": points, "spectrum_ghz": f_ghz, "spectrum_db": -20.0 * (abs(f_ghz) > 33)}
    return Packet({"quality": QUALITY}, arrays)


def find_chromium():
    names = [os.environ.get("RXDSP_CHROMIUM"), "chromium", "chromium-browser", "google-chrome", "chrome", "msedge"]
    return next(filter(None, (shutil.which(name) for name in names if name)), None)


@contextmanager
def chromium():
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=find_chromium(), args=QUIET_BROWSER)
        yield browser
        browser.close()


def with_every_part(profile):
    """A pump, a filter and PDL at the first span's end, and an echo that has no place."""
    place = {"z_km": profile.spans[0]["end_km"], "z_sigma_km": 0.3}
    echo = {"level_db": -21.0, "level_sigma_db": 0.1, "delay_ns": 48.7, "delay_sigma_ns": 0.001}
    events = [
        {"kind": "filter", "width_ghz": 106.0, "width_sigma_ghz": 1.0, "offset_ghz": 8.0, "offset_sigma_ghz": 0.2}
        | place,
        {"kind": "pdl", "pdl_db": 1.5, "pdl_sigma_db": 0.04} | place,
        {"kind": "echo", "z_km": None, "z_sigma_km": None, "within_km": [60.0, 100.0]} | echo,
    ]
    fibre = {"fibre_type": "G.652", "dispersion_ps_nm_km": 16.8, "dispersion_sigma_ps_nm_km": 0.01}
    spans = [span | fibre for span in profile.spans]
    spans[0] |= {"raman_gain_db": 9.0, "raman_sigma_db": 0.1}
    quality = {"nonlinear_snr_db": 18.5, "nonlinear_snr_sigma_db": 0.04, "linear_snr_db": 19.0, "snr_db": 15.7}
    return replace(profile, events=profile.events + events, spans=spans, quality=quality)
