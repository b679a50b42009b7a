"""Records written by confluent-kafka's own serialisers, against its in-memory registry."""

import json
from datetime import UTC, datetime

import numpy as np
import pytest
from confluent_kafka import KafkaException
from confluent_kafka.schema_registry import (
    SchemaRegistryClient,
    header_schema_id_serializer,
    topic_subject_name_strategy,
)
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.error import SchemaRegistryError
from confluent_kafka.schema_registry.json_schema import JSONSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import MessageField, SerializationContext
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory, text_format, timestamp_pb2

from regimewatch.agents.kafka.registry import Frames, open_registry
from regimewatch.deploy.ports import free_port
from regimewatch.pipeline.formats.records.decoder import Records
from regimewatch.schemas.connections import Kafka
from tests.pipeline.formats.records.test_formats import CHANNELS, READINGS, STREAM, Carried, of_records, tensors

PROTO = """
name: "pump.proto" package: "plant" syntax: "proto3" dependency: "google/protobuf/timestamp.proto"
message_type { name: "Other" }
message_type {
  name: "Reading"
  field { name: "time" number: 1 type: TYPE_MESSAGE type_name: ".google.protobuf.Timestamp" }
  field { name: "device" number: 2 type: TYPE_STRING }
  field { name: "pressure" number: 3 type: TYPE_DOUBLE }
  field { name: "current" number: 4 type: TYPE_FLOAT }
  field { name: "flow" number: 5 type: TYPE_INT64 }
}"""


def avro(client, settings):
    fields = [
        {"name": "time", "type": {"type": "long", "logicalType": "timestamp-millis"}},
        {"name": "device", "type": "string"},
    ]
    schema = {
        "type": "record",
        "name": "Reading",
        "fields": fields + [{"name": name, "type": ["null", "double"]} for name in CHANNELS],
    }
    return AvroSerializer(
        client, json.dumps(schema), conf=settings
    ), lambda each: each | {"time": datetime.fromtimestamp(each["time"], UTC)}


def json_schema(client, settings):
    return JSONSerializer(json.dumps({"title": "Reading", "type": "object"}), client, conf=settings), dict


def protobuf(client, settings):
    pool = descriptor_pool.DescriptorPool()
    pool.AddSerializedFile(timestamp_pb2.DESCRIPTOR.serialized_pb)
    pool.AddSerializedFile(text_format.Parse(PROTO, descriptor_pb2.FileDescriptorProto()).SerializeToString())
    kind = message_factory.GetMessageClass(pool.FindMessageTypeByName("plant.Reading"))
    return ProtobufSerializer(kind, client, settings), lambda each: kind(**each | {"time": {"seconds": each["time"]}})


def in_memory_registry():
    """Its code for a missing schema is 40400, which no real registry has."""

    def get_schema(*args, **options):
        try:
            return look_up(*args, **options)
        except SchemaRegistryError:
            raise SchemaRegistryError(404, 40403, "Schema not found") from None

    client = SchemaRegistryClient.new_client({"url": "mock://"})
    look_up, client.get_schema = client.get_schema, get_schema
    return client


@pytest.mark.parametrize("codec", [avro, json_schema, protobuf])
@pytest.mark.parametrize("frame", ["id", "guid", "header"])
def test_the_same_readings(codec, frame):
    client = in_memory_registry()
    settings = {"subject.name.strategy": topic_subject_name_strategy}
    serialise, shape = codec(
        client, settings | ({} if frame == "id" else {"schema.id.serializer": header_schema_id_serializer})
    )
    records = []
    for reading in READINGS:
        context = SerializationContext("pumps", MessageField.VALUE, [])
        value = serialise(shape(reading), context)
        records.append(
            Carried(context.headers[0][1] + value) if frame == "guid" else Carried(value, None, context.headers)
        )
    records += [Carried(b"\0\0\0\3\7x"), Carried(records[0].value[:-3], None, records[0].header_list), Carried(b"\1x")]

    decoded = Records(STREAM, Frames(client)).decode([each.value for each in records], np.arange(len(records)), records)
    assert tensors([decoded.batch]) == of_records(READINGS)
    assert [reject.cause for reject in decoded.rejects] == [
        "unknown_schema",
        "bad_json" if codec is json_schema else "bad_frame",
        "bad_frame",
    ]


def test_an_outage_is_not_a_bad_record():
    frames = open_registry(Kafka(schema_registry=f"http://me:hunter2@127.0.0.1:{free_port()}"))
    with pytest.raises(KafkaException, match="Schema Registry failed") as caught:
        frames(b"\0\0\0\0\1x", [])
    assert "hunter2" not in str(caught.value)
