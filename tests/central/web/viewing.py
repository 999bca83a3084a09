"""A small store to look at, and ways to look at it."""

import json
import re
from html import unescape

from central.alarms.settings import AlarmSettings
from central.summary.plants import PlantFiles
from central.web.app import make_app
from central.web.fleet import Fleet
from central.web.settings import WebSettings
from tests.central.collecting.senders import NOW, Sender, channel, gateway_messages
from tests.support.rig import VALIDATION, Rig, site_text

MARKUP = '<img src=x onerror="document.title=1"><a href="/x">%{y}</a>'
PLANT = '[plant]\nname = "Works"\n[column.stack_flow]\nname = "flow"\n[eu_ets]\nflow = "stack"\n'
# 300 ppm in 45,000 Nm3/h, at 44.013 g/mol and 22.414 l/mol
HOUR_KG = 300 * 44.013 / 22.414 * 45_000 / 1e6


def real_morning(folder):
    """The real gateway from 10:00 to 12:00 on 1 March 2026, with a check at 11:10."""
    rig = Rig(folder, site_text(VALIDATION, n2o="permitted = { max = 350 }"))
    return gateway_messages(rig.run(7210).stop())


def steady(hours, gateway="plant2", seed=2, first=0, **n2o_by_hour):
    """10 kg an hour. `h5=channel(...)` replaces the N2O of hour 5."""
    sender = Sender(gateway, seed=seed)
    for hour in range(first, first + hours):
        n2o = n2o_by_hour.get(f"h{hour}", channel(200.0, min=190.0, max=210.0))
        sender.hour(hour, n2o=n2o, stack_flow=channel(50_000.0, "Nm3/h"))
    return sender


def client_of(store, now_s=NOW, plants=None, **settings):
    clock = now_s if callable(now_s) else lambda: now_s
    fleet = Fleet(store, PlantFiles(plants or {}), AlarmSettings(), clock)
    return make_app(fleet, WebSettings(**settings)).test_client()


def text_of(response, status=200):
    assert response.status_code == status, response.text
    return " ".join(unescape(re.sub(r"(?s)<script.*?</script>|<[^>]*>", " ", response.text)).split())


def traces_of(response):
    figure = json.loads(re.search(r'application/json">(.*?)</script>', response.text)[1])
    return {trace["name"]: trace for trace in figure["data"]}
