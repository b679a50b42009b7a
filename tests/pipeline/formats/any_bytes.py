"""What must hold for any input at all. The property tests and the fuzzer share it."""

import json
from contextlib import suppress

import numpy as np

from regimewatch.pipeline.autoconfig.sample import sample_file
from regimewatch.pipeline.formats.files.reader import read_file
from regimewatch.pipeline.formats.records.decoder import Records
from regimewatch.schemas.errors import InputError
from tests.pipeline.formats.files import exports
from tests.support import plan_of

_HEAD = '[streams.s]\ntime = "time"\nwindow = "1m"\n'
STREAMS = [
    plan_of(_HEAD + 'kind = "sensors"\nchannels = ["heat", "damp"]').stream,
    plan_of(
        _HEAD
        + 'kind = "events"\nkey = ["method", "path"]\nattributes = ["status"]\nbins.status = [400]\n'
        + 'where.method = "GET"'
    ).stream,
]
_POINTS = [[1, "2.5"], [61, "NaN"]]
SEEDS = [
    *(
        "\n".join(make().split("\n")[:12]).encode()
        for make in (exports.inverter, exports.toa5, exports.influx, exports.zeek, exports.w3c, exports.json_log)
    ),
    exports.access_log()[:400].encode(),
    b'time,heat,damp\n1700000000,"1,5",2\n01/02/2024 3:04 pm,1,2\n',
    b'climate,room=a\\ b heat=1.5,damp=3i,on=t,s="x" 1700000000000000000\n',
    *(
        json.dumps(each).encode()
        for each in (
            {"data": {"resultType": "matrix", "result": [{"metric": {"__name__": "heat"}, "values": _POINTS}]}},
            {"links": [{"a": 1}], "a": {"b": [{"time": 1, "heat": 2}], "c": {"time": [1, 2], "damp": [3, 4]}}},
            {"series": [{"tags": {"a": "b"}, "columns": ["time", "heat"], "values": _POINTS}]},
            [{"bn": "urn:a:", "bt": 1.7e9, "n": "heat", "v": 1}, {"n": "damp", "t": 1, "vs": "2"}],
            {"specversion": "1.0", "time": "2024-01-01T00:00:00Z", "data": {"heat": 1}},
            {"schema": {"type": "struct", "fields": [{"field": "heat", "type": "bytes"}]}, "payload": {"heat": "AQ=="}},
        )
    ),
]


def as_file(data, folder):
    (path := folder / "input").write_bytes(data)
    with suppress(InputError):
        assert len(set(map(len, sample_file(path, None).columns.values()))) == 1
    for stream in STREAMS:
        with suppress(InputError):
            for chunk in read_file(path, stream):
                assert_accounted_for(chunk.decoded, chunk.lines)
                assert len(chunk.records()) == len(chunk.lines)


def as_record(data):
    for decoder in _DECODERS:
        fast, plain = (decode([data], np.arange(1)) for decode in (decoder.decode, decoder.decode_plainly))
        assert_accounted_for(fast, np.arange(1))
        assert fast.batch.time.tolist() == plain.batch.time.tolist()
        np.testing.assert_array_equal(fast.batch.numbers, plain.batch.numbers)


def assert_accounted_for(decoded, lines):
    assert {*decoded.batch.origin.tolist(), *(reject.origin for reject in decoded.rejects)} == set(lines.tolist())


_DECODERS = list(map(Records, STREAMS))
