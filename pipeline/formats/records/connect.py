"""Kafka Connect's JSON with a schema: the logical types, of Connect and of Debezium, become plain values."""

from base64 import b64decode
from datetime import date, timedelta
from decimal import Decimal
from typing import Any

_DAYS = {"org.apache.kafka.connect.data.Date", "io.debezium.time.Date"}
_MAX_DECIMAL_CHARACTERS = 256
"""Of base64. A longer value stays as it is."""


def plain(value: Any, schema: Any) -> Any:
    """Timestamps stay as they are, since their size tells their unit. So does a value that belies its schema."""
    if value is None or not isinstance(schema, dict):
        return value
    try:
        name = schema.get("name")
        if name == "org.apache.kafka.connect.data.Decimal" and isinstance(value, str):
            return _decimal(value, schema["parameters"]["scale"])
        if name == "io.debezium.data.VariableScaleDecimal":
            return _decimal(value["value"], value["scale"])
        if name in _DAYS:
            return (date(1970, 1, 1) + timedelta(days=value)).isoformat()
        if schema.get("type") == "struct":
            schemas = {field["field"]: field for field in schema["fields"]}
            return {field: plain(inner, schemas.get(field)) for field, inner in value.items()}
        if schema.get("type") == "array" and isinstance(value, list):
            return [plain(item, schema["items"]) for item in value]
    except (KeyError, TypeError, ValueError, AttributeError, ArithmeticError):
        pass
    return value


def _decimal(text: str, scale: str | int) -> float:
    """Base64 of a big-endian two's complement integer."""
    if len(text) > _MAX_DECIMAL_CHARACTERS:
        raise ValueError(text)
    return float(Decimal(f"{int.from_bytes(b64decode(text, validate=True), signed=True)}e{-int(scale)}"))
