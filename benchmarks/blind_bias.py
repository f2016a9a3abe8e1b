"""What wrong decisions leave in the profiles of simulated links at their FEC limits. docs/blind.md has the figures."""

import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import rxdsp
from rxdsp.config import parse_config
from rxdsp.sim.source import simulate

# The transceiver's SNR in dB and the launch power in dBm.
LINKS = {"qpsk": (6.8, 12), "8qam": (11.2, 10), "16qam": (13.2, 9), "64qam": (20, 7), "pcs64qam": (18, 7)}


def row(modulation):
    snr_db, launch_dbm = LINKS[modulation]
    signal = {"baud_gbd": 96.0, "roll_off": 0.1, "carrier_thz": 193.4, "modulation": modulation}
    simulation = {"captures": 12, "samples": 680_000, "sample_rate_gsps": 256.0, "pattern_symbols": 1 << 17, "seed": 7}
    simulation |= {"snr_db": snr_db, "launch_dbm": launch_dbm, "linewidth_hz": 1e5, "pilot_spacing": 32, "step_km": 0.3}
    tables = {
        "signal": signal | {"reference": "decisions"},
        "link": {"spans": [{"length_km": 44.0, "dispersion_ps_nm_km": 17.0, "gamma_per_w_km": 1.3, "count": 2}]},
        "ppe": {"step_km": 4.0},
        "simulation": simulation | {"offset_ghz": 1.2, "dgd_ps": 1.0, "scope": {"bits": 8, "clock_ppm": 7.0}},
    }
    with tempfile.TemporaryDirectory() as folder:
        simulated = simulate(config := parse_config(tables, Path(folder)))
        profile = rxdsp.estimate(config, simulated.captures)
    error_db = profile.power_dbm - simulated.truth.cell_power_dbm(profile.edges_km)
    bias_db, pull = np.average(error_db, weights=profile.sigma_db**-2), error_db / profile.sigma_db
    return (
        f"| `{modulation}` | {profile.receiver['symbol_error_rate']:.1%} | {bias_db:+.3f} | "
        f"{abs(error_db[profile.z_km < 20]).max():.2f} | {np.sqrt(np.mean(pull**2)):.2f} |"
    )


if __name__ == "__main__":
    print(
        "| Format | Wrong symbols | Bias (dB) | Worst cell in the first 20 km (dB) | Error/σ |\n|---|---|---|---|---|"
    )
    with ProcessPoolExecutor(2) as pool:
        print(*pool.map(row, LINKS), sep="\n")
