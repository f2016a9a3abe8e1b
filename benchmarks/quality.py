"""The nonlinear SNR, the advice on launch powers, and tilts, against the simulator (docs/quality.md).

python -m benchmarks.quality [--draws 16] [--first 0] [--jobs 2]
"""

import tempfile
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.draws import draw_options, each_draw
from benchmarks.mixed import measured, mixture
from benchmarks.paper.links import Tables
from rxdsp import estimate
from rxdsp.config import parse_config
from rxdsp.link import C_NM_THZ
from rxdsp.report.channels import join_channels
from rxdsp.sim.source import simulate

WAVELENGTHS_NM = np.linspace(1530, 1565, 5)


def _with(tables: Tables, **bench: object) -> Tables:
    return tables | {"simulation": tables["simulation"] | bench}


def receiver_snr_db(tables: Tables) -> float:
    """Of a run with no spans, which ends after the receiver."""
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        captures = simulate(parse_config(_with(tables, captures=1), Path(folder))).captures
        profile = estimate(parse_config(tables | {"simulation": None, "link": {}}, Path(folder)), captures)
    return float(-10 * np.log10(np.mean(10 ** (-np.array(profile.receiver["snr_db"]) / 10))))


def _noiseless_snr_db(tables: Tables) -> float:
    """What the receiver reads with no noise, less its own floor: what it reads with no power either."""
    quiet = _with(tables, snr_db=80, noise_figure_db=None, linewidth_hz=0, scope={})
    whole, floor = (10 ** (-receiver_snr_db(one) / 10) for one in (quiet, _with(quiet, launch_dbm=-30)))
    return float(-10 * np.log10(whole - floor))


def advice(draw: int) -> list[float]:
    """The errors of the nonlinear SNR, and of the forecast gain with the noise figure given and without it."""
    tables, rng = mixture(draw, {"pmd": 0.3})[0], np.random.default_rng([7, draw])
    lower_db, snr_db, figure_db = rng.uniform(0, 5), rng.uniform(20, 30), rng.uniform(4.5, 7)
    launches_dbm = [dbm - lower_db for dbm in tables["simulation"]["launch_dbm"]]
    tables = _with(tables, snr_db=snr_db, noise_figure_db=figure_db, launch_dbm=launches_dbm)
    profiles = [measured(tables | {"link": tables["link"] | {"noise_figure_db": db}})[0] for db in (figure_db, None)]
    errors_db, before_db = (
        [profiles[0].quality["nonlinear_snr_db"] - _noiseless_snr_db(tables)],
        receiver_snr_db(tables),
    )
    for profile in profiles:
        after_db = receiver_snr_db(_with(tables, launch_dbm=[span["best_launch_dbm"] for span in profile.spans]))
        errors_db.append(profile.quality["best_gain_db"] - (after_db - before_db))
    print(
        draw,
        tables["signal"]["baud_gbd"],
        f"GBd: gain {after_db - before_db:.1f} dB",
        np.round(errors_db, 2),
        flush=True,
    )
    return errors_db


def tilt_errors_db(draw: int) -> list[float]:
    """Of each span and amplifier of one link, with tilts of up to 1.5 dB."""
    tables, profiles = mixture(draw, {})[0], []
    bench, lengths_km = tables["simulation"], np.array([span["length_km"] for span in tables["link"]["spans"]])
    spans_db, amplifiers_db = np.random.default_rng([8, draw]).uniform(-1.5, 1.5, (2, len(lengths_km)))
    launches_db = np.cumsum(np.r_[0, (spans_db + amplifiers_db)[:-1]])
    for nm in WAVELENGTHS_NM:
        share = (nm - WAVELENGTHS_NM.mean()) / np.ptp(WAVELENGTHS_NM)
        channel = _with(
            tables | {"signal": tables["signal"] | {"carrier_thz": C_NM_THZ / nm}},
            seed=round(nm) + draw,
            launch_dbm=(bench["launch_dbm"] + share * launches_db).tolist(),
            loss_db_per_km=(bench["loss_db_per_km"] - share * spans_db / lengths_km).tolist(),
        )
        profiles.append(measured(channel)[0])
    joined = join_channels(profiles, list(map(str, WAVELENGTHS_NM)))
    errors_db = [row["tilt_db"] for row in joined.spans + joined.amplifiers] - np.r_[spans_db, amplifiers_db[:-1]]
    sigmas_db = [row["tilt_sigma_db"] for row in joined.spans + joined.amplifiers]
    print(
        draw,
        tables["signal"]["baud_gbd"],
        "GBd: tilt errors",
        errors_db.round(2),
        "sigmas",
        np.round(sigmas_db, 2),
        flush=True,
    )
    return list(errors_db)


def main() -> None:
    options = draw_options(__doc__, 16).parse_args()
    errors, tilts = np.array(each_draw(advice, options)).T, np.concatenate(each_draw(tilt_errors_db, options, 0.25))
    names = "Nonlinear SNR", "Forecast gain, noise figure given", "Forecast gain, noise figure not given", "Tilt"
    for name, errors_db in zip(names, (*errors, abs(tilts)), strict=True):
        rms_db, worst_db = np.sqrt(np.mean(errors_db**2)), abs(errors_db).max()
        print(f"{name}: {rms_db:.2f} dB RMS, worst {worst_db:.2f}, of {len(errors_db)}")


if __name__ == "__main__":
    main()
