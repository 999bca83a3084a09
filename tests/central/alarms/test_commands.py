import json
import subprocess
import time

import pytest

from central.alarms.sending import load_services
from central.store.database import CentralStore
from config.errors import InputError
from tests.central.alarms.receivers import SECRET, mail_server, webhook
from tests.central.collecting.senders import NOW, Sender, deliver
from tests.support.processes import N2OGW, n2ogw, running, wait_for

pytestmark = pytest.mark.slow

MARKUP = "<b>bold</b>\r\nBcc: x@example.org"


def settings(folder, urls, database="central.db"):
    (folder / "urls").write_text("# who is notified\n" + "\n".join(urls))
    text = f'[central]\ndatabase = "{database}"\n[alarms]\nurls_file = "urls"\nevery_seconds = 0.1\n'
    (folder / "central.toml").write_text(text + 'view_url = "https://n2o.example.org/"')
    return folder / "central.toml"


def test_mail_and_webhook_arrive_from_the_running_service(tmp_path, database_url):
    sender = Sender()
    sender.hour((time.time() - NOW) // 3600)
    with CentralStore(database_url) as store, mail_server() as box, webhook() as hook:
        deliver(store, sender)
        hook.is_away = True
        command = [
            *N2OGW,
            "central",
            "alarms",
            "run",
            "-c",
            settings(tmp_path, [box.url, hook.url], database_url),
        ]
        with running(command, stderr=subprocess.PIPE, text=True) as service:
            wait_for((tmp_path / "alarms.json").exists)
            sender.event("problem", key=f"device.{MARKUP}", level="failure", text=MARKUP)
            deliver(store, sender)
            log = ""
            while "tried again" not in log and service.poll() is None:
                log += service.stderr.readline()
            hook.is_away = False
            wait_for(lambda: hook.messages)
            service.terminate()
            log += service.stderr.read()
    assert service.returncode == 0
    assert SECRET not in log
    [mail], [message] = box.mails, hook.messages
    assert mail["Subject"].startswith("ALARM plant1: failure of device")
    assert (mail["To"], mail["Bcc"]) == ("carbon@example.org", None)
    assert (mail.get_content_type(), "<b>bold</b>" in mail.get_content()) == ("text/plain", True)
    assert message["message"].endswith(
        "<b>bold</b>  Bcc: x@example.org\nhttps://n2o.example.org/gateway/plant1"
    )


def test_the_test_command_names_the_service_that_fails(tmp_path):
    with mail_server() as box, webhook() as hook:
        hook.is_away = True
        result = n2ogw(
            "central", "alarms", "test", "--json", "-c", settings(tmp_path, [box.url, hook.url]), expect=1
        )
    assert json.loads(result.stdout) == [
        {"service": "line 2 (mailto)", "sent": True},
        {"service": "line 3 (json)", "sent": False},
    ]
    assert [mail["Subject"] for mail in box.mails] == ["TEST n2ogw: alarms reach you"]
    assert SECRET not in result.stdout + result.stderr


@pytest.mark.parametrize("line", [SECRET, f"nosuch://{SECRET}@127.0.0.1", f"mailto://:{SECRET}@"])
def test_a_wrong_url_is_named_by_its_line_and_never_quoted(tmp_path, line):
    (tmp_path / "urls").write_text(f"json://127.0.0.1\n{line}\n")
    with pytest.raises(InputError, match="line 2 is not") as caught:
        load_services(tmp_path / "urls")
    assert SECRET not in str(caught.value)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_urls_may_be_saved_by_notepad(tmp_path, encoding):
    (tmp_path / "urls").write_bytes("json://127.0.0.1 \r\n\r\njson://127.0.0.1\r\n".encode(encoding))
    assert len(load_services(tmp_path / "urls")) == 1
