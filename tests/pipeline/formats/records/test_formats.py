"""The same readings in every format."""

import base64
import gzip
import io
import json
import zipfile
from dataclasses import dataclass, field
from datetime import UTC, datetime

import numpy as np
import openpyxl
import polars
import pytest

from regimewatch.pipeline.core.batch import Batch
from regimewatch.pipeline.formats.files.reader import read_file
from regimewatch.pipeline.formats.records.decoder import Records
from regimewatch.pipeline.windows.windower import Windower
from tests.support import PUMPS, encode, plan_of

STREAM = plan_of(PUMPS).stream
CHANNELS = STREAM.channels
READINGS = [
    {
        "time": 1_704_153_595 + second,
        "device": device,
        "pressure": 1000.25 + second,
        "current": -0.5,
        "flow": 7 * second,
    }
    for second in range(0, 50, 3)
    for device in ("pömp 1", "p2")
]


@dataclass
class Carried:
    value: object
    record_key: bytes | None = None
    header_list: list = field(default_factory=list)
    stamp: int = 1_800_000_000_000

    def key(self):
        return self.record_key

    def headers(self):
        return self.header_list or None

    def timestamp(self):
        return 1, self.stamp


def tensors(batches, stream=STREAM):
    """Detectors see nothing else, so equal tensors give equal messages."""
    windower = Windower(stream)
    assert windower.add(Batch.concat(batches), 0) == []
    return sorted((key, run.starts.tolist(), run.values.tobytes()) for key, run in windower.tensors(windower.flush()))


def of_records(records, stream=STREAM):
    carried = [each if isinstance(each, Carried) else Carried(each) for each in records]
    decoded = Records(stream).decode(encode([each.value for each in carried]), np.arange(len(carried)), carried)
    assert decoded.rejects == []
    return tensors([decoded.batch], stream)


def values(reading):
    return {name: reading[name] for name in CHANNELS}


def moment(reading):
    return datetime.fromtimestamp(reading["time"], UTC)


def telegraf(reading):
    return {
        "name": "pump",
        "tags": {"device": reading["device"]},
        "fields": values(reading),
        "timestamp": reading["time"],
    }


def line(reading):
    device, fields = (
        reading["device"].replace(" ", r"\ "),
        "pressure={pressure},current={current},flow={flow}i".format(**reading),
    )
    return rf'pump\,s,device={device} {fields},note="a \"b\", c=d",on=t {reading["time"]}000000000'.encode()


def senml(reading):
    first, *rest = [{"n": name, "v": value} for name, value in values(reading).items()]
    return [first | {"bn": reading["device"] + ":", "bt": reading["time"]}, *rest]


def connect(reading):
    scaled = base64.b64encode(int(reading["current"] * 100).to_bytes(2, signed=True)).decode()
    decimal = {
        "field": "current",
        "type": "bytes",
        "name": "org.apache.kafka.connect.data.Decimal",
        "parameters": {"scale": "2"},
    }
    return {
        "schema": {"type": "struct", "fields": [decimal]},
        "payload": reading | {"current": scaled, "time": reading["time"] * 10**6},
    }


def debezium(reading):
    row = connect(reading)
    del row["payload"]["time"]
    change = {
        "before": None,
        "after": row["payload"],
        "op": "c",
        "source": {"ts_ms": reading["time"] * 1000},
        "ts_ms": 5,
    }
    return {"schema": {"type": "struct", "fields": [row["schema"] | {"field": "after"}]}, "payload": change}


def cloud(reading, **data):
    return {"specversion": "1.0", "id": "1", "source": "/s", "type": "t", "time": moment(reading).isoformat(), **data}


def untimed(reading):
    return {name: value for name, value in reading.items() if name != "time"}


def long(reading):
    return [
        {"time": reading["time"], "device": reading["device"], "sensor": name, "value": reading[name]}
        for name in CHANNELS
    ]


RECORDS = {
    "numbers as text": lambda each: [{name: str(value) for name, value in each.items()}],
    "a batch": lambda each: [{"device": each["device"], "readings": [values(each) | {"time": each["time"]}]}],
    "telegraf": lambda each: [telegraf(each)],
    "telegraf batch": lambda each: [{"metrics": [telegraf(each)]}],
    "line protocol": lambda each: [b"# a comment\n" + line(each) + b"\n"],
    "senml": lambda each: [senml(each)],
    "one reading a record": long,
    "connect": lambda each: [connect(each)],
    "debezium": lambda each: [debezium(each)],
    "cloudevents": lambda each: [cloud(each, data=untimed(each))],
    "cloudevents in base64": lambda each: [
        cloud(each, data_base64=base64.b64encode(json.dumps(untimed(each)).encode()).decode())
    ],
}
LIVE_ONLY = {
    "cloudevents in headers": lambda each: [
        Carried(untimed(each), None, [(f"ce_{name}", text.encode()) for name, text in cloud(each).items()])
    ],
    "senml relative to now": lambda each: [
        Carried([senml(each)[0] | {"bt": -5}, *senml(each)[1:]], stamp=each["time"] * 1000 + 5000)
    ],
}


@pytest.mark.parametrize("name", RECORDS | LIVE_ONLY)
def test_records(name):
    write = (RECORDS | LIVE_ONLY)[name]
    assert of_records([record for reading in READINGS for record in write(reading)]) == of_records(READINGS)


@pytest.mark.parametrize("key", ["@key", "@header.unit"])
def test_kafka_gives_the_key_and_the_time(key):
    records = [
        Carried(values(each), name := each["device"].encode(), [("unit", name)], each["time"] * 1000)
        for each in READINGS
    ]
    assert of_records(records, STREAM.replace(key=key, time=None)) == of_records(READINGS)


def test_a_format_can_be_forced():
    decoded = Records(STREAM.replace(format="json")).decode(
        encode([telegraf(READINGS[0]), line(READINGS[0])]), np.arange(2)
    )
    assert [reject.cause for reject in decoded.rejects] == ["missing_key", "bad_json"]


def test_a_deletion_and_its_tombstone_are_set_aside():
    deletion = {"before": READINGS[0], "after": None, "op": "d", "source": {}}
    records = [deletion, None, telegraf(READINGS[0]) | {"fields": {}}, b"\0\0\0\0\1x", b"a=1"]
    causes = [reject.cause for reject in Records(STREAM).decode(encode(records), np.arange(5)).rejects]
    assert causes == ["deleted", "tombstone", "no_reading", "no_registry", "bad_line"]


def table(
    separator=",", number=str, time=lambda at: at.isoformat(), header=("time", "device", *CHANNELS), quote="", tail=""
):
    rows = [header, *([time(moment(each)), each["device"], *map(number, values(each).values())] for each in READINGS)]
    return "".join(separator.join(quote + cell + quote for cell in row) + tail + "\n" for row in rows)


def comma(value):
    return f"{value:,}".translate(str.maketrans(",.", ".,"))


def workbook():
    book, out = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["About this file"])
    sheet = book.create_sheet()
    for row in (
        ["Pumps"],
        [],
        [None, *READINGS[0]],
        *([None, moment(each).replace(tzinfo=None), *untimed(each).values()] for each in READINGS),
    ):
        sheet.append(row)
    book.save(out)
    return out.getvalue()


def parquet():
    polars.DataFrame([each | {"time": moment(each)} for each in READINGS]).write_parquet(out := io.BytesIO())
    return out.getvalue()


def zipped():
    with zipfile.ZipFile(out := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("data/pumps.csv", table())
        archive.writestr("__MACOSX/._pumps.csv", "x")
    return out.getvalue()


FILES = {
    **{
        name: lambda write=write: b"\n".join(encode([record for each in READINGS for record in write(each)]))
        for name, write in RECORDS.items()
    },
    "array": lambda: json.dumps(READINGS),
    "indented array": lambda: json.dumps(READINGS, indent=2).encode("utf-16"),
    "indented objects": lambda: "\n".join(json.dumps(each, indent=1) for each in READINGS),
    "one senml pack": lambda: json.dumps([record for each in READINGS for record in senml(each)], indent=1),
    "tabs": lambda: table("\t").encode("utf-16-le"),
    "windows": lambda: table(";", comma, tail=";;").replace("\n", "\r\n").encode("cp1252"),
    "old mac": lambda: table().replace("\n", "\r"),
    "quoted thousands": lambda: table(number="{:,}".format, quote='"').encode("utf-8-sig"),
    "quoted decimal commas": lambda: table(number=comma, quote='"'),
    "title and empty rows": lambda: "sep=,\nPump report, March\n\n" + table().replace("\n", "\n,,,,\n\n", 3),
    "headers as typed": lambda: table(header=(" Time", "DEVICE ", "Pressure", "Current", "FLOW")),
    "month names": lambda: table(";", time=lambda at: at.strftime("%a, %d %b %Y %I:%M:%S %p")),
    "dots": lambda: table(time=lambda at: at.strftime("%d.%m.%Y %H.%M.%S")),
    "one reading a row": lambda: (
        "time,device,sensor,value\n"
        + "".join(",".join(map(str, row.values())) + "\n" for each in READINGS for row in long(each))
    ),
    "serial dates": lambda: table(time=lambda at: repr(at.timestamp() / 86400 + 25569)),
    "json in a code page": lambda: "\n".join(json.dumps(each, ensure_ascii=False) for each in READINGS).encode(
        "cp1252"
    ),
    "separate accents": lambda: table().replace("ö", "o\u0308"),
    "gzip": lambda: gzip.compress(table().encode()),
    "zip": zipped,
    "workbook": workbook,
    "parquet": parquet,
}


@pytest.mark.parametrize("name", FILES)
def test_files_and_what_send_makes_of_them(name, tmp_path):
    content = FILES[name]()
    (tmp_path / "data").write_bytes(content.encode() if isinstance(content, str) else content)
    chunks = list(read_file(tmp_path / "data", STREAM))
    assert [reject for chunk in chunks for reject in chunk.decoded.rejects] == []
    assert tensors([chunk.decoded.batch for chunk in chunks]) == of_records(READINGS)
    assert of_records([record for chunk in chunks for record in chunk.records()]) == of_records(READINGS)
