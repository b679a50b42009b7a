import pytest

from regimewatch.schemas import config
from regimewatch.schemas.connections import reveal
from regimewatch.schemas.durations import DAY, SECOND, Duration, spell
from regimewatch.schemas.errors import ConfigError, UsageError
from tests.support import PUMPS, SHOP, plan_of


def test_defaults(monkeypatch):
    monkeypatch.delenv("REGIMEWATCH_BROKERS", raising=False)
    settings = config.parse(SHOP.replace('slot = "10s"', ""))
    stream = settings.streams["shop"]
    assert (settings.name, settings.kafka.brokers, settings.source("shop")) == ("regimewatch", "localhost:9092", "shop")
    assert (stream.slot, stream.grace) == (60 * SECOND, 6 * SECOND)


def test_the_environment_overrides_and_its_password_stays_out_of_repr(monkeypatch):
    monkeypatch.setenv("REGIMEWATCH_BROKERS", "b:1")
    monkeypatch.setenv("REGIMEWATCH_DATABASE_URL", "postgresql://u:hunter2@h/d")
    settings = config.parse('[kafka]\nbrokers = "a:1"' + SHOP)
    assert (settings.kafka.brokers, settings.postgres.url) == ("b:1", "postgresql://u:hunter2@h/d")
    assert "hunter2" not in repr(settings)


@pytest.mark.parametrize(
    ("text", "length"), [("1ms", 1000), ("1.5s", 1_500_000), ("1d 12h", 1.5 * DAY), ("2w", 14 * DAY)]
)
def test_durations(text, length):
    assert Duration.parse(text) == length == Duration.parse(spell(int(length)))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SHOP.replace("window", "windwo"), "streams.shop.windwo.*Did you mean 'window'"),
        (SHOP.replace("streams", "stream"), "Did you mean 'streams'"),
        ('[kafka]\nbroker = "x"' + SHOP, "kafka.broker.*Did you mean 'brokers'"),
        (SHOP.replace('"1m"', "60"), "streams.shop.window: 60 is not a duration"),
        (SHOP.replace('"10s"', '"7s"'), "not a whole number of 7s slots"),
        (SHOP.replace('"1m"', '"0s"'), "1ms or longer"),
        (SHOP.replace('"events"', '"event"'), "Did you mean 'events'"),
        (SHOP.replace('kind = "events"', ""), "`kind` is missing"),
        (SHOP.replace('["page", "status"]', "[]"), "`attributes` is missing"),
        (SHOP.replace('"page"', '"status"'), "listed twice"),
        (SHOP + 'timezone = "America/NewYork"', "Did you mean 'America/New_York'"),
        (SHOP + "[streams.shop.detectors.compblst]", "Did you mean 'compblast'"),
        (SHOP + "[streams.shop.detectors.compblast]\ncomponent = 4", "Did you mean 'components'"),
        (SHOP + "mute = [{from = 2024-01-02, until = 2024-01-01}]", "`until` is not after `from`"),
        (SHOP + "mute = [{from = 2024-01-02, untill = 2024-01-03}]", "Did you mean 'until'"),
        (PUMPS + 'counters = ["flwo"]', "`counters` has 'flwo', which is not in `channels`.*Did you mean 'flow'"),
        (PUMPS + 'angles = ["flow", "flow"]', "listed twice in `angles`"),
        (PUMPS + 'counters = ["flow"]\nangles = ["flow"]', "in both `counters` and `angles`"),
        (SHOP + 'angles = ["page"]', "`angles` is for sensors"),
        (PUMPS + "missing = { flwo = [85] }", "`missing` has 'flwo'.*Did you mean 'flow'"),
        ('name = "a b"' + SHOP, "cannot name a topic"),
        ("[streams", "not valid TOML"),
        ("", "there is no stream"),
    ],
)
def test_a_wrong_configuration_names_the_cause(text, message):
    with pytest.raises(ConfigError, match=message):
        plan_of(text)


def test_several_streams_need_a_choice():
    settings = config.parse(SHOP + SHOP.replace("shop", "other"))
    assert list(settings.only("other").streams) == ["other"]
    with pytest.raises(UsageError, match="--stream with one of: shop, other"):
        settings.pick(None)


def test_secrets_come_from_the_environment_or_files(monkeypatch, tmp_path):
    (tmp_path / "password").write_text("hunter2\n")
    sasl = 'sasl_mechanism = "PLAIN"\nsasl_username = { env = "WHO" }\n'
    sasl += f'sasl_password = {{ file = "{tmp_path}/password" }}'
    monkeypatch.delenv("REGIMEWATCH_DATABASE_URL", raising=False)
    monkeypatch.setenv("REGIMEWATCH_DATABASE_URL_FILE", str(tmp_path / "password"))
    settings = config.parse(f"[kafka]\ntls = true\n{sasl}" + SHOP)
    assert reveal(settings.postgres.url, "") == "hunter2"
    with pytest.raises(ConfigError, match="variable WHO, which is not set"):
        settings.kafka.client_settings()
    monkeypatch.setenv("WHO", "me")
    wanted = {"security.protocol": "sasl_ssl", "sasl.username": "me", "sasl.password": "hunter2"}
    assert wanted.items() <= settings.kafka.client_settings().items()
