"""Packets as the capture tools write them, bit by bit. Nothing here uses the readers' code."""

import struct

import numpy as np

A, B, C = "aa:bb:cc:00:00:01", "aa:bb:cc:00:00:02", "aa:bb:cc:00:00:03"
LEGACY = np.r_[-26:0, 2:27]
HT20, HT40, VHT80 = np.r_[-28:0, 1:29], np.r_[-58:-1, 2:59], np.r_[-122:-1, 2:123]
ESP32_HEADER = (
    "type,id,mac,rssi,rate,sig_mode,mcs,bandwidth,smoothing,not_sounding,aggregation,stbc,"
    "fec_coding,sgi,noise_floor,ampdu_cnt,channel,secondary_channel,local_timestamp,ant,sig_len,"
    "rx_state,len,first_word,data\n"
)


def integers(*shape, seed=0):
    """Complex values that fit a byte, none of them zero."""
    rng = np.random.default_rng(seed)
    return (rng.integers(1, 100, (*shape, 2)) * rng.choice([-1, 1], (*shape, 2))) @ [1, 1j]


def octets(address):
    return bytes.fromhex(address.replace(":", ""))


def intel(csi, micros=0, rssi=(40, 0, 0), agc=30, antennas=(0, 1, 2), sender=None):
    """From [receive chains, streams, 30]. The chains are on these antennas."""
    bits = ""
    for tone in np.moveaxis(csi, -1, 0):
        parts = (int(part) % 256 for value in tone.ravel() for part in (value.real, value.imag))
        bits += "000" + "".join(f"{part:08b}"[::-1] for part in parts)
    body = int(bits[::-1], 2).to_bytes((len(bits) + 7) // 8, "little")
    selection = sum(antenna << 2 * chain for chain, antenna in enumerate(antennas))
    fields = (micros, 0, *csi.shape[:2], *rssi, -127, agc, selection, len(body), 0x101)
    records = [] if sender is None else [b"\xc1" + bytes(10) + octets(sender) + bytes(12)]
    records.append(b"\xbb" + struct.pack("<IIBBBBBbBBHH", *fields) + body)
    return b"".join(struct.pack(">H", len(record)) + record for record in records)


def nexmon(words, sequence=0, core=0, stream=0, sender=A, rssi=None, chip=0x65):
    """One Ethernet frame, from complex integers in FFT order or from packed words."""
    if words.dtype.kind == "c":
        words = np.c_[words.real, words.imag].astype("<i2")
    start = b"\x11\x11" if rssi is None else struct.pack("<bB", rssi, 0x80)
    channel = {64: 0x1000, 128: 0x1800, 256: 0x2000}[len(words)] | 36
    header = struct.pack("<4H", sequence, core | stream << 3, channel, chip)
    payload = b"\x11\x11" + start + octets(sender) + header + words.tobytes()
    ip = struct.pack(">BBH5xB10x", 0x45, 0, 28 + len(payload), 17)
    udp = struct.pack(">4H", 5500, 5500, 8 + len(payload), 0)
    return b"\xff" * 6 + b"NEXMON\x08\x00" + ip + udp + payload


def pcap(frames, order="<", step=0.25):
    records = [
        struct.pack(f"{order}4I", *divmod(round(1e6 * step * at), 10**6), len(frame), len(frame))
        + frame
        for at, frame in enumerate(frames)
    ]
    return struct.pack(f"{order}IHH4I", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 1) + b"".join(records)


def pcapng(frames, step=0.25):
    def block(kind, body):
        body += bytes(-len(body) % 4)
        return struct.pack("<II", kind, len(body) + 12) + body + struct.pack("<I", len(body) + 12)

    blocks = [block(0x0A0D0D0A, struct.pack("<IHHq", 0x1A2B3C4D, 1, 0, -1))]
    blocks.append(block(1, struct.pack("<HHIHHB3xI", 1, 0, 0, 9, 1, 9, 0)))  # in nanoseconds
    for at, frame in enumerate(frames):
        high, low = divmod(round(1e9 * step * at), 2**32)
        blocks.append(block(6, struct.pack("<5I", 0, high, low, len(frame), len(frame)) + frame))
    return b"".join(blocks)


def feitcsi(csi, micros=0, rssi=(40, 40), sender=A):
    """From [receivers, streams, subcarriers]."""
    header = bytearray(272)
    struct.pack_into("<I", header, 0, 4 * csi.size)
    struct.pack_into("<BB4xI4xII6s", header, 46, *csi.shape, *rssi, octets(sender))
    struct.pack_into("<II", header, 88, micros, 0x200)
    return bytes(header) + np.stack([csi.real, csi.imag], axis=-1).astype("<i2").tobytes()


def esp32(values, micros=0, rssi=-50, sender=A, secondary=0, channel=6, number=0):
    """A line of esp-csi, from complex integers in the chip's own order."""
    listed = ",".join(str(int(part)) for value in values for part in (value.imag, value.real))
    cells = f"{sender},{rssi},11,1,6,0,0,1,0,0,0,0,-93,0,{channel},{secondary},{micros},0,67,0"
    return f'CSI_DATA,{number},{cells},{2 * len(values)},1,"[{listed}]"\n'


def esp32_newer(values, micros=0, sender=A, channel=11, number=0):
    """A line of esp-csi on a C5 or C6."""
    listed = esp32(values).partition('"')[2]
    cells = f"{number},{sender},-50,11,-96,32,4,{channel},{micros},47,0,{2 * len(values)},0"
    return f'CSI_DATA,{cells},"{listed}'


def esp_radar(values, secondary=0, length=14, is_wide=0):
    """A line of esp-radar, whose newest versions print 0 as the frame's length."""
    listed = esp32(values).partition('"')[2]
    cells = f"{A},-50,11,1,0,{is_wide},0,0,0,0,0,0,-97,0,11,{secondary},5000,0,{length},0,0,0"
    return f'CSI_DATA,0,5,0,unknown,{cells},{2 * len(values)},0,"{listed}'


def frame(sender=A, number=0):
    """An 802.11 header."""
    return bytes(10) + octets(sender) + bytes(6) + struct.pack("<H", number << 4)


def ten_bits(csi):
    """From [receivers, streams, subcarriers], as the Atheros cards pack it."""
    parts = (int(part) % 1024 for value in csi.T.ravel() for part in (value.imag, value.real))
    bits = "".join(f"{part:010b}"[::-1] for part in parts)
    return int(bits[::-1], 2).to_bytes(len(bits) // 8, "little")


def atheros(csi, micros=0, sender=A, megahertz=2437, order="<", rssi=45):
    """From [receivers, streams, subcarriers], or None for a frame without CSI."""
    body, payload = b"" if csi is None else ten_bits(csi), frame(sender)
    receivers, streams, count = (0, 0, 0) if csi is None else csi.shape
    cells = (micros, len(body), megahertz, 0, 0, 0x80, count > 56, count, receivers, streams, rssi)
    header = struct.pack(f"{order}QHH8B3xH", *cells, len(payload))
    return struct.pack(f"{order}H", len(header + body + payload)) + header + body + payload


def picoscenes(csi, micros=1, device=0x2000, versions=(1, 3, 4), sender=A, body=None):
    """From [receivers, streams, subcarriers]; versions of the frame, RxSBasic and CSI."""

    def segment(name, version, content):
        content = bytes([len(name) + 1]) + name + b"\0" + struct.pack("<H", version) + content
        return struct.pack("<I", len(content)) + content

    outer, basic, inner = versions
    receivers, streams, count = csi.shape
    if body is None and device == 0x9300:
        body = ten_bits(csi)
    elif body is None:
        body = np.stack([csi.imag, csi.real], axis=-1).astype("<i2").tobytes()
    rx = struct.pack("<HQ", device, micros)
    rx += struct.pack("<Q", 1_700_000_000 * 10**9 + 1000 * micros) * (basic >= 4)
    rx += bytes({1: 11, 2: 13, 3: 17, 4: 17}.get(basic, 19))
    rx += struct.pack("<ff" if basic == 6 else "<bb", -90, 40 if basic < 3 else -50) + bytes(3)
    head = struct.pack("<H", device) + b"\x43" * (inner >= 4)
    head += struct.pack("<bHQ", 1, 20, 2_437_000_000) + bytes(9 * (inner >= 5))
    head += struct.pack("<QIHBBB", 20_000_000, 312_500, count, streams, receivers, 0)
    head += b"\1\0" * (inner >= 3) + b"\0" + bytes(2 * (inner >= 2)) + struct.pack("<I", len(body))
    content = struct.pack("<IHB", 0x20150315, outer, 3) + b"\1\0" * (outer >= 2)
    content += segment(b"RxSBasic", basic, rx) + segment(b"Later", 9, b"abc")
    content += segment(b"CSI", inner, head + body)
    content += struct.pack("<I", 24) * (outer >= 2) + frame(sender)
    return struct.pack("<I", len(content)) + content


def assert_alike(csi, wanted, atol=1e-5):
    """But for one positive factor for each sample."""
    csi, wanted = (np.reshape(h, (len(wanted), -1)) for h in (csi, wanted))
    csi, wanted = (h / np.linalg.norm(h, axis=1, keepdims=True) for h in (csi, wanted))
    np.testing.assert_allclose(csi, wanted, atol=atol)


def dbm(survey):
    return 10 * np.log10((abs(survey.csi) ** 2).mean(axis=2).sum(axis=1))
