"""One capture in every format. Each writer takes a folder and int16 codes of shape (segments, 4, points)."""

import json
import struct
import tarfile
import threading
import zipfile

import h5py
import numpy as np
from scipy.io import savemat

from rxdsp.capture import Capture
from rxdsp.config import parse_config
from rxdsp.config.bench import RecordSettings
from rxdsp.formats.recording import Recorder
from rxdsp.sources.choose import open_source

RATE_HZ, GAIN_V, OFFSET_V = 160e9, 2.0**-16, 2.0**-7
SIGNAL = {"baud_gbd": 64, "roll_off": 0.1, "carrier_thz": 193.4, "modulation": "16qam", "reference": "pattern.npy"}


def codes_of(points=200, segments=1, seed=0):
    return np.random.default_rng(seed).integers(-30000, 30000, (segments, 4, points), dtype=np.int16)


def volts(codes):
    return codes * GAIN_V + OFFSET_V


def fields(codes):
    return volts(codes)[..., 0::2, :] + 1j * volts(codes)[..., 1::2, :]


def config_of(folder, **capture):
    return parse_config({"signal": SIGNAL, "capture": capture}, folder)


def shots_in(folder, **capture):
    return list(open_source(config_of(folder, **capture), [folder]).shots(threading.Event()))


def volts_in(folder, **capture):
    captures = [shot.load() for shot in shots_in(folder, **capture)]
    return np.array([c.samples * np.array(c.gain_v)[:, None] + np.array(c.offset_v)[:, None] for c in captures])


def packed(size, order, *entries):
    block = bytearray(size)
    for offset, layout, *values in entries:
        struct.pack_into(order + layout, block, offset, *values)
    return bytes(block)


def keysight_bin(folder, codes, version=b"10", kind=1):
    wide, body = "q" if version == b"03" else "i", b""
    for lane, segment in np.ndindex(4, len(codes)):
        data = volts(codes[segment, lane]).astype("<f4").tobytes()
        label = f"Channel {lane + 1}".encode()
        body += packed(140, "<", (0, "4i", 140, 1, 1, len(data) // 4), (32, "d", 1 / RATE_HZ), (112, "16s", label))
        body += struct.pack(f"<ihh{wide}", 8 + struct.calcsize(wide), kind, 4, len(data)) + data
    (folder / "shot.bin").write_bytes(b"AG" + version + struct.pack(f"<{wide}i", len(body), 4 * len(codes)) + body)


def keysight_h5(folder, codes):
    with h5py.File(folder / "shot.h5", "w") as file:
        file["FileType/KeysightH5FileType"] = np.bytes_("Keysight Waveform")
        for lane, segment in np.ndindex(4, len(codes)):
            name = f"Channel {lane + 1}"
            file[f"Waveforms/{name}/{name}{f' Seg{segment + 1}' * (len(codes) > 1)}Data"] = codes[segment, lane]
            file[f"Waveforms/{name}"].attrs.update(XInc=1 / RATE_HZ, YInc=GAIN_V, YOrg=OFFSET_V)


def tek_wfm(folder, codes, version=3, order="<", storage=0):
    vertical, horizontal, size = {1: (166, 478, 820), 2: (168, 480, 822), 3: (168, 488, 838)}[version]
    frames, end = len(codes), 64 + 2 * codes.shape[2]
    header = packed(
        size + 54 * (frames - 1),
        order,
        (0, "10s", (b"\x0f\x0f" if order == "<" else b"\xf0\xf0") + b":WFM#00%d" % version),
        (15, "Bi", 2, size + 54 * (frames - 1)),
        (72, "I", frames - 1),
        (122, "i", 2),
        (142, "I", 1),
        (vertical, "dd", GAIN_V, OFFSET_V),
        (vertical + 72, "ii", 0, storage),
        (horizontal, "d", 1 / RATE_HZ),
        (size - 20, "5I", 0, 64, end, end + 64, end + 64),
    )
    for lane in range(4):
        curves = np.pad(codes[:, lane], ((0, 0), (32, 32))).astype(order + "i2")
        (folder / f"shot_Ch{lane + 1}.wfm").write_bytes(header + curves.tobytes() + bytes(8))


def tek_isf(folder, codes, form="Y"):
    for segment, lane in np.ndindex(len(codes), 4):
        data = (codes[segment, lane].astype(int) + 32768).astype(">u2").tobytes()
        text = f':WFMPRE:BYT_NR 2;BN_FMT RP;BYT_OR MSB;WFID "a; b";PT_FMT {form};XINCR {1 / RATE_HZ:.6E};'
        text += f"YMULT {GAIN_V};YOFF 32768;YZERO {OFFSET_V};:CURVE #{len(str(len(data)))}{len(data)}"
        (folder / f"tek{segment:04d}CH{lane + 1}.isf").write_bytes(text.encode() + data)


def lecroy_trc(folder, codes, order="<", record_type=0):
    segments, total = len(codes), codes[:, 0].size
    for lane in range(4):
        descriptor = packed(
            346,
            order,
            (0, "16s16sHH", b"WAVEDESC", b"LECROY_2_3", 1, order == "<"),
            (36, "7i", 346, 0, 0, 16 * segments, 0, 0, 2 * total),
            (116, "4i", total, total, 0, total - 1),
            (144, "i", segments),
            (156, "ff", GAIN_V, -OFFSET_V),
            (176, "f", 1 / RATE_HZ),
            (316, "H", record_type),
            (344, "H", lane),
        )
        body = descriptor + bytes(16 * segments) + codes[:, lane].astype(order + "i2").tobytes()
        (folder / f"C{lane + 1}--Trace--00000.trc").write_bytes(b"#9%09d" % len(body) + body)


def rows_of(*columns):
    """Times with seven digits, as scopes write them."""
    times = np.arange(len(columns[0])) / RATE_HZ - 1e-9
    return [
        f"{time:.6E}," + ",".join(map(repr, row))
        for time, row in zip(times, np.transpose(columns).tolist(), strict=True)
    ]


def write_lines(path, lines):
    path.write_text("\n".join(lines) + "\n")


def keysight_csv(folder, codes):
    for segment, shot in enumerate(volts(codes)):
        head = [f"Points:             {shot.shape[1]}", f"XInc:               {1 / RATE_HZ}", "YInc: 3E-05", "Data: "]
        for lane in range(4):
            write_lines(folder / f"shot{segment}_Channel {lane + 1}.csv", head + rows_of(shot[lane]))


def infiniium_csv(folder, codes):
    """All channels in one file, and segments side by side, each with its times."""
    names = [f"Channel {lane + 1}" for lane in range(4) for _ in codes]
    keys = {"Points:": codes.shape[2], "XInc:": 1 / RATE_HZ, "Time:": "14:23:42"}
    keys |= {"Time Since Seg 1:": 0.5} if len(codes) > 1 else {}
    head = [["", *names], *([key, *[str(value)] * len(names)] for key, value in keys.items())]
    head.append(["Time Tags (Channel 1)", *names])
    lanes = volts(codes).swapaxes(0, 1).reshape(len(names), -1)
    rows = zip(*map(rows_of, lanes), strict=True) if len(codes) > 1 else zip(rows_of(*lanes))
    write_lines(folder / "shot.csv", [",".join(row) for row in (*head, *rows)])


def infiniivision_csv(folder, codes):
    for segment, shot in enumerate(volts(codes)):
        write_lines(folder / f"scope_{segment}.csv", ["x-axis,1,2,3,4", "second,Volt,Volt,Volt,Volt", *rows_of(*shot)])


def tek_csv(folder, codes):
    for segment, shot in enumerate(volts(codes)):
        head = ["Model,MSO64", f"Sample Interval,{1 / RATE_HZ}", f"Record Length,{shot.shape[1]}", ""]
        write_lines(folder / f"Tek{segment:03d}_ALL.csv", [*head, "TIME,CH1,CH2,CH3,CH4", *rows_of(*shot)])


def tek_csv_alongside(folder, codes):
    keys = [
        f'"Record Length",{codes.shape[2]},"Points"',
        f'"Sample Interval",{1 / RATE_HZ},s',
        '"Trigger Point",9,"Samples"',
    ]
    keys.append(f'"FastFrame Count",{len(codes)},"Frames"')
    for lane in range(4):
        rows = [row for shot in volts(codes) for row in rows_of(shot[lane])]
        lines = [f"{keys[at] if at < len(keys) else ',,'},{row}" for at, row in enumerate(rows)]
        write_lines(folder / f"shot_Ch{lane + 1}.csv", lines)


def lecroy_csv(folder, codes):
    head = ["LECROYWM830,1,Waveform", f"Segments,{len(codes)},SegmentSize,{codes.shape[2]}", "Segment,TrigTime,Since"]
    head += [f"#{segment + 1},26-Mar-2026 14:34:31,0" for segment in range(len(codes))] + ["Time,Ampl"]
    for lane in range(4):
        write_lines(folder / f"C{lane + 1}Trace00000.csv", head + [r for s in volts(codes) for r in rows_of(s[lane])])


def mat_v5(folder, codes):
    lanes = {name: volts(codes[:, lane]).T for lane, name in enumerate(("xI", "xQ", "yI", "yQ"))}
    savemat(folder / "shot.mat", lanes | {"Fs": RATE_HZ, "note": "text"}, do_compression=True)


def mat_v5_struct(folder, codes):
    savemat(folder / "shot.mat", {"Rx": {"Signal": fields(codes).T, "SampleRate_GHz": RATE_HZ / 1e9}})


def save_v73(path, arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in arrays.items():
            values = np.atleast_2d(values).T
            file[name] = (
                np.rec.fromarrays([values.real, values.imag], names="real,imag") if values.dtype.kind == "c" else values
            )
            file[name].attrs["MATLAB_class"] = np.bytes_("int16" if values.dtype == np.int16 else "double")
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def mat_v73(folder, codes):
    save_v73(folder / "shot.mat", {"data": fields(codes).T, "dt": 1 / RATE_HZ})


def infiniium_mat(folder, codes):
    for segment, shot in enumerate(codes):
        parts = [{"Data": lane[:, None], "XInc": 1 / RATE_HZ, "YInc": GAIN_V, "YOrg": OFFSET_V} for lane in shot]
        arrays = {f"Channel_{n}/{key}": value for n, part in enumerate(parts, 1) for key, value in part.items()}
        save_v73(folder / f"shot{segment}.mat", arrays)


def hdf5(folder, codes):
    with h5py.File(folder / "shot.hdf5", "w") as file:
        file["run/samples"] = volts(codes).astype(">f4")
        file["run/samples"].attrs["sample_rate"] = RATE_HZ


def npy(folder, codes):
    np.save(folder / "shot.npy", volts(codes).swapaxes(1, 2))


def npz(folder, codes):
    for segment, (x, y) in enumerate(fields(codes)):
        np.savez_compressed(folder / f"{segment}.npz", Y=y, X=x, t=np.arange(len(x)) / RATE_HZ)


def sigmf_archive(folder, codes, packing=""):
    info = {"core:datatype": "cf32_be", "core:num_channels": 2, "core:sample_rate": RATE_HZ, "core:version": "1.2.0"}
    captures = [{"core:sample_start": segment * codes.shape[2]} for segment in range(len(codes))]
    parts = {"meta": json.dumps({"global": info, "captures": captures}).encode()}
    parts["data"] = volts(codes).swapaxes(1, 2).astype(">f4").tobytes()
    path = folder / f"shot.sigmf.{packing}".rstrip(".")
    is_zip = packing == "zip"
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) if is_zip else tarfile.open(path, f"w:{packing}") as archive:
        for suffix, content in parts.items():
            (folder / ".part").write_bytes(content)
            (archive.write if is_zip else archive.add)(folder / ".part", f"shot/shot.sigmf-{suffix}")
    (folder / ".part").unlink()


def recording(folder, codes):
    recorder = Recorder(RecordSettings(folder=folder))
    for number, shot in enumerate(codes):
        recorder.write(Capture(shot, RATE_HZ, "scope", None, (GAIN_V,) * 4, (OFFSET_V,) * 4), number)


WRITERS = {
    writer.__name__: writer
    for writer in (
        *(keysight_bin, keysight_h5, tek_wfm, tek_isf, lecroy_trc),
        *(keysight_csv, infiniium_csv, infiniivision_csv, tek_csv, tek_csv_alongside, lecroy_csv),
        *(mat_v5, mat_v5_struct, mat_v73, infiniium_mat, hdf5, npy, npz, sigmf_archive, recording),
    )
} | {
    "keysight_bin_wide": lambda folder, codes: keysight_bin(folder, codes, b"03"),
    "tek_wfm_1_big_endian": lambda folder, codes: tek_wfm(folder, codes, 1, ">"),
    "sigmf_gz": lambda folder, codes: sigmf_archive(folder, codes, "gz"),
    "sigmf_xz": lambda folder, codes: sigmf_archive(folder, codes, "xz"),
    "sigmf_zip": lambda folder, codes: sigmf_archive(folder, codes, "zip"),
    "tek_wfm_2": lambda folder, codes: tek_wfm(folder, codes, 2),
    "lecroy_trc_big_endian": lambda folder, codes: lecroy_trc(folder, codes, ">"),
}


def sor(level_db, spacing_m, version=2, end_km=None, launch_cable_km=0.0, wavelength_nm=1550):
    """The bytes of an OTDR trace, at a group index of 1.468."""
    ticks_per_km, wide = 1e10 * 1.468 / 299792.458, version - 1
    fixed = struct.pack("<I2sHi", 0, b"mt", 15500, 0) + bytes(4 * wide)
    fixed += struct.pack("<HHIII", 1, 100, round(10 * spacing_m * ticks_per_km), len(level_db), 146800) + bytes(60)
    events = (
        [struct.pack("<Hi8x8s", 1, round(end_km * ticks_per_km), b"1E9999LS") + bytes(20 * wide + 1)]
        if end_km is not None
        else []
    )
    general = b"EN\0\0" + struct.pack("<H", 652) * wide + struct.pack("<H", wavelength_nm) + b"\0\0\0BC"
    blocks = {
        b"GenParams": general + struct.pack("<i", round(launch_cable_km * ticks_per_km)) + bytes(6),
        b"FxdParams": fixed,
        b"KeyEvents": struct.pack("<H", len(events)) + b"".join(events) + bytes(22),
        b"DataPts": struct.pack("<IHIH", len(level_db), 1, len(level_db), 1000)
        + np.rint(-1e3 * level_db).astype("<u2").tobytes(),
    }
    bodies = {name: (name + b"\0") * wide + body for name, body in blocks.items()}
    index = b"".join(name + struct.pack("<xHI", 100 * version, len(body)) for name, body in bodies.items())
    head = b"Map\0" * wide + struct.pack("<HIH", 100 * version, 8 + 4 * wide + len(index), len(bodies) + 1)
    return head + index + b"".join(bodies.values())
