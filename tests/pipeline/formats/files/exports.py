"""Made-up exports in the shapes that real systems write. Those of readings all hold READINGS."""

import json
from datetime import timedelta

import numpy as np

from tests.support import START

ROWS = 90
TIMES = [START + timedelta(minutes=at) for at in range(ROWS)]
_RANDOM = np.random.default_rng(0)
READINGS = {
    (room, name): _RANDOM.normal(level, 1, ROWS).round(2).tolist()
    for room in ("lab", "hall")
    for name, level in (("heat", 20), ("damp", 60))
}
HEAT, DAMP = READINGS["lab", "heat"], READINGS["lab", "damp"]
LAB = list(zip(TIMES, HEAT, DAMP, strict=True))


def rows(head, form):
    return "\n".join([*head, *(form.format(*row, number=at) for at, row in enumerate(LAB))]) + "\n"


def inverter():
    head = ["sep=;", "Plant export", "", ";Unit 7;Unit 7", ";heat;damp", ";Analog;Analog", "DD.MM.YYYY hh:mm;[°C];[%]"]
    return rows(head, "{0:%d.%m.%Y %H:%M};{1};{2}")


def toa5():
    head = ['"TOA5","Mast","CR300","7","Std.10","CPU:a.CR300","5","Met"', '"TIMESTAMP","RECORD","heat","damp"']
    return rows([*head, '"TS","RN","°C","%"', '"","","Avg","Smp"'], '"{0:%Y-%m-%d %H:%M:%S}",{number},{1},{2}')


def influx(*, annotated=True):
    """A table for each field. The one of text has a column more."""
    lines = []
    for name in ("heat", "damp", "mood"):
        extra = [",string", ",who", ",Ada"] if name == "mood" else [""] * 3
        kinds = f"#datatype,string,long,dateTime:RFC3339,double,string,string,string{extra[0]}"
        lines += [kinds, "#default,_result,,,,,climate," + "," * bool(extra[0])] * annotated
        lines.append(f",result,table,_time,_value,_field,_measurement,room{extra[1]}")
        for room in ("lab", "hall"):
            values = READINGS.get((room, name), ["calm"] * ROWS)
            measurement = "" if annotated else "climate"
            lines += [
                f",,0,{t:%FT%TZ},{v},{name},{measurement},{room}{extra[2]}" for t, v in zip(TIMES, values, strict=True)
            ]
        lines.append("")
    return "\r\n".join(lines)


def prometheus():
    result = [
        {
            "metric": {"__name__": name, "room": room},
            "values": [[time.timestamp(), str(value)] for time, value in zip(TIMES, values, strict=True)],
        }
        for (room, name), values in READINGS.items()
    ]
    return json.dumps({"status": "success", "data": {"resultType": "matrix", "result": result}})


def nested():
    readings = [{"date": f"{time:%F %T}", "heat": heat, "damp": damp} for time, heat, damp in LAB]
    return json.dumps({"links": [{"rel": "self"}], "answer": {"site": {"unit": "-", "list": readings}}}, indent=1)


def columns():
    return json.dumps({"zone": "UTC", "hourly": {"time": [f"{t:%FT%H:%M}" for t in TIMES], "heat": HEAT, "damp": DAMP}})


def influx_1():
    def series(room):
        values = zip((f"{t:%FT%TZ}" for t in TIMES), READINGS[room, "heat"], READINGS[room, "damp"], strict=True)
        return {"name": "climate", "tags": {"room": room}, "columns": ["time", "heat", "damp"], "values": list(values)}

    return json.dumps({"results": [{"statement_id": 0, "series": [series("lab"), series("hall")]}]})


def requests(count=600):
    """Time, method, path and status."""
    random = np.random.default_rng(1)
    times = (START + timedelta(seconds=int(each)) for each in np.cumsum(random.exponential(3, count)))
    choices = (random.choice(each, count).tolist() for each in (["GET", "POST"], ["/a", "/b", "/c"], [200, 200, 404]))
    return list(zip(times, *choices, strict=True))


def access_log(form='192.0.2.1 - - [{0:%d/%b/%Y:%T %z}] "{1} {2}?id={number} HTTP/1.1" {3} - "-" "curl/8"'):
    return "".join(form.format(*each, number=at) + "\n" for at, each in enumerate(requests()))


def zeek():
    head = "#separator \\x09\n#unset_field\t-\n#path\thttp\n#fields\tts\tuid\tmethod\tpath\tstatus\treferer\n"
    lines = (f"{t.timestamp():.6f}\tC{at}\t{m}\t{p}\t{s}\t-\n" for at, (t, m, p, s) in enumerate(requests()))
    return f"{head}#types\ttime\tstring\tstring\tstring\tcount\tstring\n{''.join(lines)}#close\t2024\n"


def w3c():
    return "#Software: IIS\n#Fields: date time method path status user\n" + access_log("{0:%F %T} {1} {2} {3} -")


def json_log():
    random = np.random.default_rng(2)
    events = (
        {"time": t.isoformat(), "request_id": f"r{at}", "method": m, "path": p, "status": s}
        | {
            "bytes": int(random.lognormal(7, 1)),
            "duration_ms": round(random.lognormal(3, 1), 1),
            "cpu": random.random(),
        }
        for at, (t, m, p, s) in enumerate(requests())
    )
    return "\n".join(map(json.dumps, events))
