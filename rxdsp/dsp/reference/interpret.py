"""Every way to read the lanes of a reference file as rows of symbols."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rxdsp.config.optics import Signal
from rxdsp.dsp.reference import awg_waveform, mapping
from rxdsp.dsp.reference.readings import Lane, Readings, Row, Saved
from rxdsp.errors import ConfigError
from rxdsp.link import Array

MIN_SYMBOLS = 500
MAX_ROWS = 64
MEAN_SIGMAS, STRETCH = 4.5, 1024
MAX_LEVELS = 64
GIVE_MAPPING = "Give the [I, Q] point of each index as signal.reference_mapping, or save the symbols themselves."


def read_rows(saved: Saved, signal: Signal) -> Readings:
    """Every reading of the file as one polarisation's symbols, the likeliest first. ConfigError if there is none."""
    rows = [row for group in saved.groups for row in _rows_of(group, saved, signal)]
    lanes = [lane for group in saved.groups for lane in group]
    if not rows:
        raise ConfigError(f"signal.reference: {saved.name} {_unreadable(lanes, signal)}")
    if not (long := [row for row in rows if len(row.symbols) >= MIN_SYMBOLS]):
        raise ConfigError(
            f"signal.reference: {saved.name} has {len(rows[0].symbols)} symbols. "
            f"Send a pattern of at least {MIN_SYMBOLS}."
        )
    if signal.reference_rows and max(signal.reference_rows) > len(long):
        listed = "; ".join(f"{number}: {row.name}" for number, row in enumerate(long[:6], 1))
        raise ConfigError(
            f"signal.reference_rows: {saved.name} has no row {max(signal.reference_rows)}, only {listed}."
        )
    rows = [long[number - 1] for number in signal.reference_rows] or long[:MAX_ROWS]
    repeats = not saved.sent_once if signal.reference_repeats is None else signal.reference_repeats
    return Readings(saved.name, rows, signal, repeats, _hint(rows, lanes))


def _unreadable(lanes: list[Lane], signal: Signal) -> str:
    """What the file holds in place of symbols, and the remedy."""
    if mapping.as_bits(lanes[0].values) is not None or mapping.as_indices(lanes[0].values) is not None:
        what = "symbol indices" if mapping.as_bits(lanes[0].values) is None else "bits"
        if signal.reference_mapping:
            return f"holds {what}, and signal.reference_mapping has too few points for them. Give one for each index."
        return f"holds {what}, and {signal.modulation} has no usual mapping. {GIVE_MAPPING}"
    return (
        f"holds only one real lane of {len(lanes[0].values):,} values. Save complex symbols, or give I and Q together: "
        'signal.reference may be a list of files, or a wildcard such as "awg_*.csv".'
    )


def _hint(rows: list[Row], lanes: list[Lane]) -> str:
    """The remedy that the file's content suggests, should no reading be in the capture. It may be empty."""
    if rows[0].is_mapped or (mapping.as_indices(lanes[0].values) is not None and lanes[0].values.max() > 16):
        what = "bits" if "bits" in rows[0].manner.partition(",")[0] else "symbol indices"
        return f"It holds {what}, which need the mapping that they were sent with. {GIVE_MAPPING}"
    if rows[0].manner == "symbols" and awg_waveform.is_oversampled(rows[0].symbols[None]):
        return "It looks like a waveform: give its sample rate as signal.reference_rate_gsps."
    return ""


def _rows_of(group: list[Lane], saved: Saved, signal: Signal) -> list[Row]:
    """The readings of one group of lanes, as values and as bits or indices, the likelier kind first."""
    group = without_markers(group)
    mapped = _mapped(group, saved, signal)
    pairings = [*complex_rows(group), [] if mapped else _interleaved(group)]
    plain = [row for lanes in pairings for row in _unmapped(lanes, saved, signal)]
    # Levels 0 to 3 are 16QAM's I and Q, or QPSK's indices; 0 and 1 are QPSK's I and Q, or any format's bits.
    levels = max(len(np.unique(lane.values[:4096])) for lane in group) ** 2
    coded = levels != mapping.order_of(signal.modulation) or signal.reference_mapping
    rows = mapped + plain if coded else plain + mapped
    return rows + (
        [half for row in rows if "waveform" not in row.manner for half in _by_turns(row)] if len(group) == 1 else []
    )


def _by_turns(row: Row) -> list[Row]:
    """The two rows of one stream that holds X, Y, X, Y."""
    halves = enumerate(row.symbols[: len(row.symbols) // 2 * 2].reshape(-1, 2).T.copy())
    return [
        replace(row, name=f"the {('odd', 'even')[k]} symbols of {row.name}", parts=(f"{row.parts}{k}",), symbols=half)
        for k, half in halves
    ]


def without_markers(group: list[Lane]) -> list[Lane]:
    """The group less an AWG's markers, which have one or two values and stand beside lanes that have many."""
    many = [lane for lane in group if np.iscomplexobj(lane.values) or len(np.unique(lane.values[: 1 << 16])) > 2]
    return many if many and (np.iscomplexobj(many[0].values) or len(many) % 2 == 0) else group


def complex_rows(group: list[Lane]) -> Iterator[list[Lane]]:
    """The group's complex lanes, and each way to pair its real ones. Constant rows are left out."""
    real = [lane for lane in group if not np.iscomplexobj(lane.values)]
    count, pairings = len(real), [[replace(lane, parts=(lane.name,)) for lane in group if np.iscomplexobj(lane.values)]]
    orders = [range(count), range(1, count)] if count % 2 else [range(count), np.arange(count).reshape(2, -1).T.ravel()]
    for order in dict.fromkeys(map(tuple, orders + [[0, 3, 1, 2]] * (count == 4))):
        pairs = [(real[i], real[q]) for i, q in zip(order[::2], order[1::2], strict=False)]
        pairings.append([
            Lane(f"{i.name} + j {q.name}", i.values + 1j * q.values.astype(float), i.rate_hz, (i.name, q.name))
            for i, q in pairs
            if len(i.values) == len(q.values)
        ])  # fmt: skip
    yield from filter(None, ([lane for lane in lanes if np.any(lane.values != lane.values[0])] for lanes in pairings))


def _interleaved(group: list[Lane]) -> list[Lane]:
    """One or two real lanes as I, Q, I, Q. A waveform's own I or Q is too smooth to be that."""
    if len(group) > 2 or any(np.iscomplexobj(lane.values) or len(lane.values) % 2 for lane in group):
        return []
    rough = [lane for lane in group if mapping.as_bits(lane.values) is None and mapping.as_indices(lane.values) is None]
    return [
        Lane(f"{lane.name}, I and Q by turns,", lane.values.reshape(-1, 2) @ [1, 1j], lane.rate_hz, (lane.name,))
        for lane in rough
        if not awg_waveform.is_oversampled(lane.values[None] - lane.values.mean())
    ]


def _one_per_symbol(values: Array) -> Array:
    """Without the repeats, or the zeros, that raise symbols to the rate of a pulse filter."""
    changes = np.flatnonzero(values[1:4097] != values[: min(4096, len(values) - 1)]) + 1
    step = int(max(np.gcd.reduce(changes), np.gcd.reduce(np.flatnonzero(values[:4096])), 1))
    return values[::step] if 1 < step <= 64 and len(values) % step == 0 and len(changes) > 32 else values


def centred(values: Array) -> Array:
    """`values` (count,) without the offset of unsigned codes, or a mean that no modulator sends.

    A frame's preamble has a mean that is sent, so the offset is what most stretches share. That of a lattice is exact.
    """
    size = min(max(len(values) // 16, 1), STRETCH)
    means = values[: len(values) // size * size].reshape(-1, size).mean(axis=1, dtype=complex)
    offset = complex(np.median(means.real), np.median(means.imag))
    if abs(offset) <= MEAN_SIGMAS * values.std() / np.sqrt(len(values)):
        return values
    return np.asarray(values - complex(_middle(values.real, offset.real), _middle(values.imag, offset.imag)))


def _middle(lane: Array, offset: float) -> float:
    """The exact centre of a real lane's levels, if they are few and symmetric near `offset`; or else `offset`."""
    levels = np.unique(lane[: 1 << 16]).astype(float)
    middles = (levels + levels[::-1]) / 2
    symmetric = len(levels) <= MAX_LEVELS and np.ptp(middles) <= 1e-3 * np.ptp(levels)
    return float(middles[0]) if symmetric and abs(middles[0] - offset) < 0.1 * lane.std() else offset


def _unmapped(lanes: list[Lane], saved: Saved, signal: Signal) -> Iterator[Row]:
    """Complex lanes as rows of symbols, centred, in each of `_manners`."""
    if not signal.reference_rate_gsps:
        lanes = [replace(lane, values=_one_per_symbol(lane.values)) for lane in lanes]
    for length in dict.fromkeys(len(lane.values) for lane in lanes):
        alike = [lane for lane in lanes if len(lane.values) == length]
        values = [centred(lane.values) for lane in alike]
        size = max(float(abs(row).max()) for row in values)  # single precision must hold its square
        rows = np.array(values if 1e-12 < size < 1e12 else [row / size for row in values], np.complex64)
        for manner, symbols, waveform in _manners(rows, alike[0].rate_hz, saved, signal):
            for at, lane in enumerate(alike):
                kept = None if waveform is None else waveform[at]
                yield Row(
                    lane.name,
                    manner,
                    lane.parts,
                    symbols[at],
                    kept,
                    values[at] is not lane.values,
                    head=lane.values[:MIN_SYMBOLS].real,
                )


def _manners(
    rows: Array, stated_hz: float | None, saved: Saved, signal: Signal
) -> Iterator[tuple[str, Array, Array | None]]:
    """As a waveform at the config's rate; or else at the file's or at the one that it shows, and as symbols.

    Each is a description, symbols (rows, count), and the waveform (rows, 2 count) where symbols cannot describe it.
    """
    points, given_hz = rows.shape[1], (signal.reference_rate_gsps or 0) * 1e9
    once = saved.sent_once if signal.reference_repeats is None else not signal.reference_repeats
    oversampled = points >= MIN_SYMBOLS and awg_waveform.is_oversampled(rows)
    rate_hz = given_hz or (stated_hz if stated_hz and (oversampled or stated_hz < 1.3 * signal.baud_hz) else 0)
    exact, counts = points * signal.baud_hz / (rate_hz or np.inf), {}
    if signal.baud_hz <= rate_hz and (once or abs(exact - round(exact)) <= 0.01):
        cut, count = awg_waveform.whole_symbols(rows, rate_hz / signal.baud_hz) if once else (rows, round(exact))
        counts[count] = cut
    elif given_hz:
        raise ConfigError(
            f"signal.reference: {saved.name} holds {exact:.2f} symbols at these rates, not a whole period. Check "
            "signal.reference_rate_gsps and signal.baud_gbd. If it was sent once, set signal.reference_repeats = false."
        )
    if oversampled and not given_hz and (found := awg_waveform.find_symbol_count(rows, signal.roll_off)):
        counts.setdefault(found, rows)
    readings = [
        (
            f"a waveform at {cut.shape[1] / count * signal.baud_gbd:.6g} GSa/s",
            *awg_waveform.symbols_from_waveform(cut, count, signal.roll_off),
        )
        for count, cut in counts.items()
        if given_hz or count < points
    ]
    as_symbols = [] if given_hz or (oversampled and readings) else [("symbols", rows, None)]
    yield from [*as_symbols, *readings]


def _mapped(group: list[Lane], saved: Saved, signal: Signal) -> list[Row]:
    """The group as bits or as indices, under each mapping. Those of one mapping stand together."""
    order = len(signal.reference_mapping) or mapping.order_of(signal.modulation) or 1
    coded = list(_from_bits(group, (order - 1).bit_length()))
    for lane in group:
        if (indices := mapping.as_indices(lane.values)) is not None:
            coded.append(("symbol indices", (lane.name,), indices))
    size = max((int(indices.max()) + 1 for _, _, indices in coded), default=0)
    if not coded or size * size == order:  # the levels of I or Q
        return []
    return [
        Row(" to ".join(dict.fromkeys((parts[0], parts[-1]))), f"{what}, {how}", parts, symbols, is_mapped=True)
        for how, points in mapping.mappings(size, signal.modulation, signal.reference_mapping, saved.constellations)
        for what, parts, indices in sorted(coded, key=lambda one: one[0])
        for symbols in [centred(points[indices]).astype(np.complex64)]
    ]


def _from_bits(group: list[Lane], width: int) -> Iterator[tuple[str, tuple[str, ...], Array]]:
    """Each of one or two lanes is a stream. More lanes are one bit of the symbol each."""
    bits = [mapping.as_bits(lane.values) for lane in group]
    if width < 2 or any(lane is None for lane in bits) or len({len(lane.values) for lane in group}) > 1:
        return
    names, table = [lane.name for lane in group], np.array(bits)
    if len(group) % width == 0:
        planes = [(names[at : at + width], table[at : at + width]) for at in range(0, len(group), width)]
        yield from ((what, tuple(parts), found) for parts, plane in planes for what, found in mapping.packed(plane))
    if len(group) <= 2:
        for name, stream in zip(names, table[:, : table.shape[1] // width * width], strict=True):
            for what, found in mapping.packed(stream.reshape(-1, width).T):
                yield f"a stream of {what}", (name,), found
