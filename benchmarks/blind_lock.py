"""How often blind mode locks on simulated links near their FEC limits, and rebuilds what was sent.

Each draw has its own format, rate, subcarriers, PMD, lasers and turning polarisation. docs/blind.md has the figures.
"""

from collections import Counter

import numpy as np
from scipy import fft

from benchmarks.draws import draw_options, each_draw
from rxdsp.config import parse_config
from rxdsp.errors import CaptureError
from rxdsp.modulation import shape_pulses
from rxdsp.packet import Packet
from rxdsp.sim.bench import Bench
from rxdsp.sim.transmitter import on_subcarriers
from rxdsp.stages import build_stage

# The SNR in dB at which each format has about 2 % of its bits wrong.
LIMITS_DB = {"qpsk": 6.3, "8qam": 10.4, "16qam": 12.7, "64qam": 18.5, "pcs64qam": 16.5}
LENGTH_KM, PATTERN_SYMBOLS, SYMBOLS, BLOCK = 240, 1 << 15, 200_000, 1 << 13
# Of a block of the rebuilt waveform with the sent one. Wrong decisions alone cost up to 0.04.
LEAST_COHERENCE = 0.93


def drawn(number):
    """The config's tables."""
    rng = np.random.default_rng(number)
    modulation, baud_gbd = list(LIMITS_DB)[number % len(LIMITS_DB)], float(rng.choice([60, 96, 118]))
    signal = {"baud_gbd": baud_gbd, "roll_off": float(rng.choice([0.05, 0.1, 0.2])), "carrier_thz": 193.4}
    signal |= {"modulation": modulation, "reference": "decisions", "subcarriers": int(rng.choice([1, 1, 2, 4]))}
    simulation = {
        "seed": number,
        "samples": round(SYMBOLS * 256 / baud_gbd),
        "sample_rate_gsps": 256.0,
        "pattern_symbols": PATTERN_SYMBOLS,
        "pilot_spacing": int(rng.choice([32, 64])),
        "shaping_nu": 0.03,
        "launch_dbm": 2.0,
        "step_km": 0.5,
        "snr_db": LIMITS_DB[modulation] + rng.uniform(0, 1.5),
        "linewidth_hz": 3e5,
        "offset_ghz": rng.uniform(-2, 2),
        "pmd_ps_sqrt_km": rng.choice([1, 10, 25, 40]) / LENGTH_KM**0.5,
        "rotation_rad_s": float(rng.choice([0, 5e4, 3e5])),
        "scope": {"bits": 8, "clock_ppm": rng.uniform(-20, 20), "skew_ps": rng.uniform(-0.5, 0.5, 4).tolist()},
    }
    spans = [{"length_km": LENGTH_KM / 3, "dispersion_ps_nm_km": 17.0, "gamma_per_w_km": 1.3, "count": 3}]
    return {"signal": signal, "link": {"spans": spans}, "simulation": simulation}


def coherence(rebuilt, sent):
    """The least over X and Y of the median over blocks, with both rows at the one delay that suits the first."""
    overlaps = abs(fft.ifft(fft.fft(sent) * fft.fft(rebuilt[0, :BLOCK], sent.shape[1]).conj()))
    row, delay = np.unravel_index(overlaps.argmax(), overlaps.shape)
    count = rebuilt.shape[1] // BLOCK * BLOCK
    places = delay + np.arange(count)
    a, b = (
        x.reshape(2, -1, BLOCK) for x in (rebuilt[:, :count], np.roll(sent, row, 0).take(places, axis=1, mode="wrap"))
    )
    return np.median(abs(np.vecdot(a, b)) / np.linalg.norm(a, axis=2) / np.linalg.norm(b, axis=2), axis=1).min()


def outcome(number):
    """The verdict on one draw, and its line."""
    config = parse_config(drawn(number), None)
    bench, signal = Bench(config), config.signal
    said = (
        f"{number}: {signal.modulation} on {signal.subcarriers} at {signal.baud_gbd:g} GBd, roll-off {signal.roll_off}"
    )
    said += f", mean DGD {bench.settings.pmd_ps_sqrt_km * LENGTH_KM**0.5:.0f} ps, {bench.settings.snr_db:.1f} dB:"
    packet = Packet.from_capture(bench.capture(0))
    try:
        for name in config.chain[: config.chain.index("phase") + 1]:
            packet = build_stage(name, config).process(packet)
    except CaptureError as error:
        return "refused", f"{said} {name}: {error}"
    points, found = 2 * PATTERN_SYMBOLS, packet.meta["quality"]
    if signal.subcarriers > 1:
        sent = on_subcarriers(bench.pattern, signal.subcarriers, signal.roll_off, points)
    else:
        sent = shape_pulses(bench.pattern, signal.roll_off, points)
    alike = coherence(packet.arrays["sent.decisions.likeliest"], sent)
    said += (
        f" {found['symbol_error_rate']:.1%} wrong, SNR {np.mean(found['snr_db']):.1f} dB, DGD {found['dgd_ps']:.0f} ps"
    )
    verdict = "warned" if "timing" in found["doubts"] else "right" if alike > LEAST_COHERENCE else "wrong"
    return verdict, f"{said}, coherence {alike:.3f}"


def main():
    verdicts, lines = zip(*each_draw(outcome, draw_options(__doc__, 100).parse_args()), strict=True)
    print(
        *(f"{verdict} {line}" for verdict, line in zip(verdicts, lines, strict=True)), dict(Counter(verdicts)), sep="\n"
    )


if __name__ == "__main__":
    main()
